"""Formulas such as ``"where(x < 0.5, sin(pi*t), 0)"``, parsed and never run as Python."""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.classes import Expr

from cem_dolfinx.errors import InputError
from cem_dolfinx.fields.formula import functions, separation
from cem_dolfinx.fields.formula.functions import FUNCTIONS, MAX_EXPONENT, OPERATIONS, STEPS
from cem_dolfinx.fields.formula.separation import Tree

MAX_LENGTH = 4000  #: The most characters in a formula, which bounds the work of parsing it.
MAX_DEPTH = 100  #: The most nested operations, which bounds recursion. A sum of n terms is n deep.
_SHOWN = 80  #: The most characters of a formula that a message quotes.
_TRIAL_ENDS = (1.0, 100.0)  #: A variable without bounds is tried from 0 to each of these.

_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_CONSTANTS = {"pi": np.pi, "e": np.e}
_SYMBOLS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "and", ast.Or: "or"},
}


class Formula:
    """A scalar function given as text.

    The language has numbers, ``pi``, ``e``, ``+ - * / %``, ``**`` or ``^``, comparisons (chained
    too), ``and``, ``or``, ``not``, ``where(condition, a, b)`` and the usual functions, in any
    letter case. A condition is worth 1 or 0, and a number other than 0 is true.

    Args:
        text: The formula.
        names: The variables that the formula may use.

    Attributes:
        text: The formula as given.
        uses: The variables that occur in the formula.
        numbers: The constants that occur in the formula.
        has_ufl: False if the formula needs ``floor``, ``ceil``, ``erfc`` or ``%``, which UFL lacks.

    Raises:
        InputError: If the text is not in the language or is beyond the limits of this module.
    """

    def __init__(self, text: str, names: Collection[str] = ("x", "y", "z", "t")) -> None:
        self.text = text
        try:
            self._tree = _Parser(names).parse(text)
        except InputError as error:
            raise self._error(str(error)) from None
        self.uses, parts = separation.variables(self._tree), list(separation.subtrees(self._tree))
        self.numbers = [part for part in parts if isinstance(part, float)]
        self._operations = [part for part in parts if isinstance(part, tuple)]
        self.has_ufl = all(OPERATIONS[name].ufl for name, *_ in self._operations)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __call__(self, **values: ArrayLike) -> np.ndarray:
        """Evaluate in float64, broadcasting the variables in `uses`; others are ignored.

        Where the formula is undefined the result is NaN or infinite, without a warning.
        """
        arrays = {name: np.array(value, dtype=float) for name, value in self._used(values).items()}
        return _evaluate(self._tree, arrays)

    def ufl(self, **values: Any) -> Expr:
        """The formula in UFL, given a UFL expression or a number for each variable.

        Raises:
            InputError: If `has_ufl` is false, or a part is undefined for the numbers given.
        """
        return self._in_ufl(self._tree, values, float)

    def ufl_on(self, mesh: Mesh, **values: Any) -> Expr:
        """As `ufl`, with the numbers as entries of a constant on a mesh, but for whole exponents.

        Formulas that differ only in those numbers thus share their compiled forms.
        """
        tree = _with_factor(self._tree)
        # One constant for all: UFL orders several by their serial numbers as texts, 10 before 9.
        leaves = sum(not isinstance(part, tuple) for part in separation.subtrees(tree))
        constant, places = fem.Constant(mesh, np.zeros(leaves)), iter(range(leaves))

        def entry(number: float) -> Expr:
            constant.value[place := next(places)] = number
            return constant[place]

        return self._in_ufl(tree, values, entry)

    def _in_ufl(self, tree: Tree, values: Mapping[str, Any], hold: Callable[[float], Any]) -> Expr:
        if not self.has_ufl:
            raise self._error("floor, ceil, erfc and % cannot be used here")
        used = {k: v if isinstance(v, Expr) else float(v) for k, v in self._used(values).items()}
        try:
            result = functions.ufl_number(_to_ufl(tree, used, hold))
            return ufl.as_ufl(hold(result) if isinstance(result, float) else result)
        except (ArithmeticError, ValueError) as error:
            raise self._error(f"it is undefined ({error})") from None

    def may_jump_in(self, names: Collection[str]) -> bool:
        """Whether a comparison, ``%``, floor, ceil or sign acts on any of some variables."""
        steps = (tree for tree in self._operations if tree[0] in STEPS)
        return any(separation.variables(step).intersection(names) for step in steps)

    def separate(self, **bounds: tuple[float, float]) -> list[tuple["Formula", "Formula"]] | None:
        """Write the formula as a short sum of (shape without ``t``) * (weight in ``t`` alone).

        A split that is exact on paper can overflow or cancel, as that of ``exp(1000*(x - t))``
        does, so it is compared with the formula over the range of the variables.

        Args:
            bounds: The lowest and highest value of each variable. Those not given are tried on
                (0, 1) and on (0, 100).

        Returns:
            The pairs (shape, weight), or None if no short and accurate split is found.
        """
        if "t" not in self.uses:
            return [(self, Formula("1"))]
        try:
            terms = [
                (Formula(_to_text(shape), self.uses), Formula(_to_text(weight), self.uses))
                for shape, weight in separation.separate(self._tree)
            ]
        except (separation.InseparableError, InputError):
            return None
        boxes = [{name: bounds.get(name, (0.0, end)) for name in self.uses} for end in _TRIAL_ENDS]
        return terms if all(separation.is_accurate(self, terms, box) for box in boxes) else None

    def _used(self, values: Mapping[str, Any]) -> dict[str, Any]:
        if missing := self.uses - values.keys():
            raise self._error(f"{', '.join(sorted(missing))} has no value here")
        return {name: values[name] for name in self.uses}

    def _error(self, cause: str) -> InputError:
        shown = self.text if len(self.text) <= _SHOWN else self.text[: _SHOWN - 3] + "..."
        return InputError(f"in the formula {shown!r}: {cause}")


class _Parser:
    """Turns text into a tree of the allowed operations, with constants worked out."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = names
        self.nodes = 0

    def parse(self, text: str) -> Tree:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it has {len(text)} characters; the limit is {MAX_LENGTH}")
        if not text.strip():
            raise InputError("it is empty")
        if stray := re.search(r"[^A-Za-z0-9_\s.,()+\-*/^%<>=!]", text):
            hint = "; write 'and' or 'or'" if stray[0] in "&|" else ""
            raise InputError(f"{stray[0]!r} at position {stray.end()} is not allowed{hint}")
        self.source = re.sub(r"\s", " ", text).strip().replace("^", "**")
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.convert(ast.parse(self.source, mode="eval").body, depth=1)
        except SyntaxError as error:
            if "too many nested" not in error.msg:
                raise InputError(_syntax_error(text, error)) from None
        except (RecursionError, MemoryError):  # how Python's parser reports deep nesting
            pass
        raise InputError(f"it is nested too deeply; the limit is {MAX_DEPTH}")

    def convert(self, node: ast.expr, depth: int) -> Tree:
        self.nodes += 1  # a chained comparison repeats its middle, so the text does not bound this
        if depth > MAX_DEPTH or self.nodes > 2 * MAX_LENGTH:
            raise InputError(f"it is nested too deeply; the limit is {MAX_DEPTH}")

        def apply(name: str, *operands: ast.expr) -> Tree:
            below = depth + max(1, len(operands) - 2)
            return _apply(name, *[self.convert(operand, below) for operand in operands])

        match node:
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                if number > float(np.finfo(float).max):
                    raise InputError("a number is too large")
                return float(number)
            case ast.Name(name):
                return self.variable(name)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return apply("*", ast.Constant(-1 if isinstance(sign, ast.USub) else 1), operand)
            case ast.UnaryOp(ast.Not(), operand):
                return apply("not", operand)
            case ast.BinOp(left, symbol, right) if type(symbol) in _SYMBOLS:
                return apply(_SYMBOLS[type(symbol)], left, right)
            case ast.BoolOp(symbol, operands):
                return apply(_SYMBOLS[type(symbol)], *operands)
            case ast.Compare(left, [symbol], [right]) if type(symbol) in _SYMBOLS:
                return apply(_SYMBOLS[type(symbol)], left, right)
            case ast.Compare(left, symbols, rest) if all(type(s) in _SYMBOLS for s in symbols):
                links = zip([left, *rest], symbols, rest, strict=False)
                return apply("and", *[ast.Compare(a, [symbol], [b]) for a, symbol, b in links])
            case ast.Call(ast.Name(name), operands, []):
                return apply(self.function(name, len(operands)), *operands)
        hints: dict[type, str] = {
            ast.IfExp: "; write where(condition, a, b)",
            ast.Tuple: "; a formula has one value, and decimals take a point",
        }
        part = ast.get_source_segment(self.source, node)
        raise InputError(f"{part!r:.60} is not allowed{hints.get(type(node), '')}")

    def variable(self, name: str) -> Tree:
        if name in self.names:
            return name
        if name.lower() in _CONSTANTS:
            return _CONSTANTS[name.lower()]
        if name.lower() in FUNCTIONS | _ALIASES:
            raise InputError(f"{name!r} is a function; write {name}(...)")
        raise _unknown("name", name, [*self.names, *_CONSTANTS])

    def function(self, written: str, count: int) -> str:
        name = _ALIASES.get(written.lower(), written.lower())
        if written in self.names or name in _CONSTANTS:
            raise InputError(f"{written!r} is not a function; for a product write {written}*(...)")
        if name not in FUNCTIONS:
            raise _unknown("function", written, [*FUNCTIONS, *_ALIASES])
        arity, more = FUNCTIONS[name].arity, name in functions.REPEATABLE
        if count < arity or (count > arity and not more):
            expected = f"{arity}{' or more' * more} argument{'s' * (arity > 1)}"
            raise InputError(f"{written} takes {expected}, not {count}")
        return name


def _unknown(kind: str, name: str, known: list[str]) -> InputError:
    nearest = get_close_matches(name.lower(), known, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"known are {', '.join(known)}"
    return InputError(f"unknown {kind} {name!r:.40}; {hint}")


def _syntax_error(text: str, error: SyntaxError) -> str:
    """Describe the error with its position in the text as the user wrote it."""
    start = len(text) - len(text.lstrip())
    origins = [i for i in range(start, len(text)) for _ in range(1 + (text[i] == "^"))]
    position = origins[min(error.offset or len(origins), len(origins)) - 1] + 1
    if "decimal literal" in error.msg or "forgot a comma" in error.msg:
        return f"invalid syntax at position {position}; is an operator such as * missing?"
    return f"{re.split('[.;] ', error.msg)[0]} at position {position}"


def _apply(name: str, *operands: Tree) -> Tree:
    """One node of the tree, or its value if all operands are numbers."""
    if len(operands) > OPERATIONS[name].arity:
        return reduce(lambda a, b: _apply(name, a, b), operands)
    if name == "**" and isinstance(operands[1], float) and abs(operands[1]) > MAX_EXPONENT:
        raise InputError(f"the exponent {operands[1]:g} is too large; the limit is {MAX_EXPONENT}")
    tree = (name, *operands)
    if not all(isinstance(operand, float) for operand in operands):
        return tree
    if not np.isfinite(value := float(_evaluate(tree, {}))):
        raise InputError(f"{_to_text(tree)} is not a finite number")
    return value


def _evaluate(tree: Tree, values: Mapping[str, np.ndarray]) -> np.ndarray:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else np.array(tree)
    operands = [_evaluate(operand, values) for operand in tree[1:]]
    with np.errstate(all="ignore"):
        return np.asarray(OPERATIONS[tree[0]].numpy(*operands), dtype=float)


def _with_factor(tree: Tree, sign: float = 1.0) -> Tree:
    """``sign * tree`` as a product that starts with a number, so x, -x and 2*x look alike."""
    match tree:
        case float():
            return sign * tree
        case ("*" | "/" as name, a, b):
            return name, _with_factor(a, sign), _with_factors_inside(b)
    return "*", sign, _with_factors_inside(tree)


def _with_factors_inside(tree: Tree) -> Tree:
    """An equal tree whose summands and arguments start with a number, and which never subtracts."""
    match tree:
        case ("+" | "-" as name, a, b):
            is_sum = isinstance(a, tuple) and a[0] in ("+", "-")
            first = _with_factors_inside(a) if is_sum else _with_factor(a)
            return "+", first, _with_factor(b, 1.0 if name == "+" else -1.0)
        case (name, *operands):
            count = functions.LEADING_CONDITIONS.get(name, 0)
            conditions = map(_with_factors_inside, operands[:count])
            return name, *conditions, *map(_with_factor, operands[count:])
    return tree


def _to_ufl(tree: Tree, values: Mapping[str, Any], hold: Callable[[float], Any]) -> Any:
    """A tree in UFL, as a condition or a number; as a float if it is constant.

    ``hold`` gives what stands for a number in UFL. Whole exponents stay as they are.
    """
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    name, first = tree[0], _to_ufl(tree[1], values, hold)
    if name == "where" and isinstance(first, float):  # the other branch may be undefined
        return _to_ufl(tree[2] if first else tree[3], values, hold)
    operands = [first, *(_to_ufl(operand, values, hold) for operand in tree[2:])]
    if all(isinstance(operand, float) for operand in operands):
        return _apply(name, *operands)
    if not (name == "**" and functions.is_whole(operands[1])):
        operands = [hold(each) if isinstance(each, float) else each for each in operands]
    count, build = functions.LEADING_CONDITIONS.get(name, 0), OPERATIONS[name].ufl
    assert build is not None
    conditions = map(functions.ufl_condition, operands[:count])
    return build(*conditions, *map(functions.ufl_number, operands[count:]))


def _to_text(tree: Tree) -> str:
    if not isinstance(tree, tuple):
        text = str(tree).removesuffix(".0") if isinstance(tree, float) else tree
        return f"({text})" if text.startswith("-") else text
    name, operands = tree[0], [_to_text(operand) for operand in tree[1:]]
    if name in FUNCTIONS:
        return f"{name}({', '.join(operands)})"
    return f"(not {operands[0]})" if name == "not" else f"({operands[0]} {name} {operands[1]})"
