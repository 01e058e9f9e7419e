"""Separation of variables: a formula as a short sum of shapes in space times weights in time.

Data of this kind needs one corrector a shape, and not one a time step. The formula is expanded
into products of factors that are each free of ``t`` or in ``t`` alone, and like terms are merged.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

MAX_TERMS = 32  #: The most terms in a split, as each costs a corrector.
MAX_UNMERGED = 8 * MAX_TERMS  #: The most terms before merging, which stops a runaway expansion.
MAX_CANCELLATION = 1e4  #: How far the terms may exceed the formula: at most 4 digits are lost.
RTOL, ATOL = 1e-9, 1e-200  #: A split may err by RTOL Σ |terms| + ATOL, for rounding and underflow.
POINTS, TIMES = 200, 65  #: A split is checked at so many random points, and (an odd number) times.

#: A number, a variable, or the name of an operation followed by its operands.
type Tree = float | str | tuple[Any, ...]
#: Factors and their powers, in a fixed order so that equal products compare equal.
type _Product = tuple[tuple[Tree, float], ...]
#: The coefficient of each pair (shape, weight).
type _Sum = dict[tuple[_Product, _Product], float]
type _Function = Callable[..., np.ndarray]

_ONE: _Sum = {((), ()): 1.0}


class InseparableError(Exception):
    """No short split was found."""


def subtrees(tree: Tree) -> Iterator[Tree]:
    """A tree and all the trees inside it, down to its numbers and variables, from left to right."""
    waiting = [tree]
    while waiting:
        yield (part := waiting.pop())
        if isinstance(part, tuple):
            waiting += reversed(part[1:])


def variables(tree: Tree) -> frozenset[str]:
    """The variables that occur in a tree."""
    return frozenset(part for part in subtrees(tree) if isinstance(part, str))


def separate(tree: Tree) -> list[tuple[Tree, Tree]]:
    """The pairs (shape, weight) whose products add up to the tree.

    Raises:
        InseparableError: If there is no rule for a part of the tree, or the terms are too many.
    """
    terms = _merge(_expand(tree))
    if len(terms) > MAX_TERMS:
        raise InseparableError
    return terms or [(0.0, 1.0)]


def is_accurate(
    whole: _Function,
    terms: Sequence[tuple[_Function, _Function]],
    bounds: Mapping[str, tuple[float, float]],
) -> bool:
    """Whether the terms add up to the whole within the bounds, without overflow or cancellation.

    The samples are the corners and the centre of the box, and fixed points inside it.
    """
    names = sorted(bounds.keys() - {"t"})
    lattice = np.array(list(product((0.0, 0.5, 1.0), repeat=len(names))))
    unit = np.vstack([lattice, np.random.default_rng(0).random((POINTS, len(names)))])
    space = {name: np.interp(unit[:, [i]], (0, 1), bounds[name]) for i, name in enumerate(names)}
    t = np.linspace(*bounds["t"], TIMES)[np.newaxis]
    t[:, 1::2] += (t[:, 2::2] - t[:, 1::2]) / np.pi  # not all on the zeros of a periodic weight
    exact = whole(**space, t=t)
    defined = np.isfinite(exact)
    with np.errstate(all="ignore"):
        parts = np.array([np.where(defined, f(**space) * g(t=t), 0.0) for f, g in terms])
        exact = np.where(defined, exact, 0.0)
        size = np.abs(parts).sum(axis=0).max(axis=0)
        error = np.abs(parts.sum(axis=0) - exact).max(axis=0)
        return bool(
            size.max() / MAX_CANCELLATION <= np.abs(exact).max()
            and np.all(error <= RTOL * size + ATOL)
        )


def _by_structure(item: object) -> tuple[str, str]:
    """A sort key in which numbers only break ties, so that other numbers give like shapes."""
    return re.sub(r"-?\d[\d.e+-]*", "0", text := repr(item)), text


def _is_pure(tree: Tree) -> bool:
    names = variables(tree)
    return "t" not in names or names == {"t"}


def _expand(tree: Tree) -> _Sum:
    """Expand no further than it takes to part space from time and to bring out coefficients."""
    match tree:
        case ("*", a, b):
            return _multiply(_expand(a), _expand(b))
        case ("/", a, b):
            return _multiply(_expand(a), _power(_expand(b), -1.0))
        case ("**", str(name), float(exponent)) if exponent.is_integer():
            return _power(_factor(name), exponent)
        case _ if _is_pure(tree):
            return _factor(tree)
        case ("+", a, b):
            return _add(_expand(a), _expand(b))
        case ("-", a, b):
            return _add(_expand(a), _multiply(_factor(-1.0), _expand(b)))
        case ("**", a, float(exponent)):
            return _power(_expand(a), exponent)
        case ("**", float(base), a) if base > 0:
            return _multiply(*(_factor(("**", base, part)) for part in _summands(a)))
        case ("exp", a):
            return _multiply(*(_factor(("exp", part)) for part in _summands(a)))
        case ("sqrt" | "abs" | "sign" as name, a):
            return _multiply(*(_factor((name, part)) for part in _factors(_expand(a))))
        case ("sin", a):
            p, q = _summands(a)
            return _expand(("+", ("*", ("sin", p), ("cos", q)), ("*", ("cos", p), ("sin", q))))
        case ("cos", a):
            p, q = _summands(a)
            return _expand(("-", ("*", ("cos", p), ("cos", q)), ("*", ("sin", p), ("sin", q))))
        case ("where", condition, a, b):
            return _select(condition, _expand(a), _expand(b))
        case ("and" | "or" | "not", *_):
            return _select(tree, _ONE, {})
    raise InseparableError


def _factor(tree: Tree) -> _Sum:
    """A tree that is free of ``t`` or in ``t`` alone, as a sum of one term."""
    if isinstance(tree, float):
        return {((), ()): tree} if tree else {}
    factor = ((tree, 1.0),)
    return {((), factor) if "t" in variables(tree) else (factor, ()): 1.0}


def _collect[Key](items: Iterable[tuple[Key, float]]) -> dict[Key, float]:
    """Add up the numbers of equal keys, and drop the zeros."""
    totals: dict[Key, float] = {}
    for key, number in items:
        totals[key] = totals.get(key, 0.0) + number
        if len(totals) > MAX_UNMERGED:
            raise InseparableError
    return {key: total for key, total in totals.items() if total}


def _add(*sums: _Sum) -> _Sum:
    return _collect(term for terms in sums for term in terms.items())


def _multiply(a: _Sum, b: _Sum) -> _Sum:
    def join(p: _Product, q: _Product) -> _Product:
        return tuple(sorted(_collect(p + q).items(), key=_by_structure))

    return _collect(((join(p[0], q[0]), join(p[1], q[1])), a[p] * b[q]) for p, q in product(a, b))


def _power(base: _Sum, exponent: float) -> _Sum:
    if exponent.is_integer() and len(base) == 1:
        [((shape, weight), coefficient)] = base.items()
        with np.errstate(all="ignore"):
            coefficient = float(np.power(coefficient, exponent))
        shape, weight = (tuple((f, n * exponent) for f, n in p) for p in (shape, weight))
        return _collect([((shape, weight), coefficient)])
    if exponent.is_integer() and 0 <= exponent < MAX_TERMS and len(_merge(base)) != 1:
        return reduce(_multiply, [base] * int(exponent), _ONE)
    return _multiply(*(_factor(("**", part, exponent)) for part in _factors(base)))


def _select(condition: Tree, a: _Sum, b: _Sum) -> _Sum:
    """Expand ``where(condition, a, b)``. A branch may be NaN, so it is masked, not scaled by 0."""
    if _is_pure(condition):
        return _add(_mask(condition, a), _mask(("not", condition), b))
    match condition:
        case ("and", p, q):
            return _select(p, _select(q, a, b), b)
        case ("or", p, q):
            return _select(p, a, _select(q, a, b))
        case ("not", p):
            return _select(p, b, a)
    raise InseparableError


def _mask(condition: Tree, terms: _Sum) -> _Sum:
    def masked(factors: _Product) -> _Product:
        return ((("where", condition, _tree([(factors, 1.0)]), 0.0), 1.0),)

    if "t" in variables(condition):
        return {(shape, masked(weight)): c for (shape, weight), c in terms.items()}
    return {(masked(shape), weight): c for (shape, weight), c in terms.items()}


def _summands(tree: Tree) -> tuple[Tree, Tree]:
    """The parts p and q of a tree that is p(x) + q(t)."""
    terms = _expand(tree).items()
    if any(shape and weight for (shape, weight), _ in terms):
        raise InseparableError
    # A constant goes with the time, as in exp(-x - (t - 1000)).
    return (
        _tree((shape, c) for (shape, _), c in terms if shape),
        _tree((weight, c) for (shape, weight), c in terms if not shape),
    )


def _factors(terms: _Sum) -> tuple[Tree, Tree]:
    """The parts p and q of a sum that is p(x) * q(t)."""
    merged = _merge(terms)
    if len(merged) != 1:
        raise InseparableError
    return merged[0]


def _merge(terms: _Sum) -> list[tuple[Tree, Tree]]:
    """Merge terms by their shapes or by their weights first, whichever leaves fewer."""
    by_shape = _merge_by_first(terms)
    by_weight = _merge_by_first({(weight, shape): c for (shape, weight), c in terms.items()})
    return min([(shape, weight) for weight, shape in by_weight], by_shape, key=len)


def _merge_by_first(terms: _Sum) -> list[tuple[Tree, Tree]]:
    """Add up the partners of each first factor; then the factors with proportional partners."""
    partners: dict[_Product, list[tuple[_Product, float]]] = {}
    for (first, second), coefficient in sorted(terms.items(), key=_by_structure):
        partners.setdefault(first, []).append((second, coefficient))
    groups: dict[Tree, list[tuple[_Product, float]]] = {}
    for first, seconds in partners.items():
        scale = seconds[0][1]
        groups.setdefault(_tree((p, c / scale) for p, c in seconds), []).append((first, scale))
    return [(_tree(firsts), second) for second, firsts in groups.items()]


def _tree(terms: Iterable[tuple[_Product, float]]) -> Tree:
    """The tree of a linear combination of products."""

    def chain(name: str, operands: list[Tree], empty: float) -> Tree:
        return reduce(lambda a, b: (name, a, b), operands) if operands else empty

    def term(factors: _Product, coefficient: float) -> Tree:
        powers: list[Tree] = [f if n == 1 else ("**", f, n) for f, n in factors]
        return chain("*", powers if coefficient == 1 else [coefficient, *powers], 1.0)

    return chain("+", [term(*item) for item in terms], 0.0)
