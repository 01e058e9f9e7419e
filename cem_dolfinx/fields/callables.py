"""What the signature of a user's callable says about the time."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import ufl

from cem_dolfinx.parallel import Floats

#: The names by which an argument that has a default is known to be the time.
TIME_NAMES = ("t", "time")


def takes_time(function: Callable[..., Any]) -> bool:
    """Whether a callable needs a second argument, the time."""
    positional = [
        p for p in _parameters(function) if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]
    return len(positional) > 1 and positional[1].default is inspect.Parameter.empty


def with_time(value: Any) -> Any:
    """``f(x, t)`` for a callable that accepts the time without needing it; else the value itself.

    That is ``f(x, t=0.0)``, but neither ``lambda x, i=i: ...`` nor ``partial(f, t=0.5)``.
    """
    if not callable(value) or isinstance(value, ufl.core.expr.Expr) or takes_time(value):
        return value
    bound = getattr(inspect.unwrap(value), "keywords", {})
    for parameter in _parameters(value)[1:]:
        if parameter.name in TIME_NAMES and parameter.name not in bound:
            return _timed(value, parameter)
    return value


def component(function: Callable[..., Any], index: int) -> Callable[..., Any]:
    """One entry of a vector-valued callable, with the same signature."""

    @wraps(function, updated=())
    def entry(*args: Any, **keywords: Any) -> Any:
        return function(*args, **keywords)[index]

    return entry


def _timed(function: Callable[..., Any], time: inspect.Parameter) -> Callable[[Floats, float], Any]:
    if time.kind is time.POSITIONAL_ONLY:
        return lambda x, t: function(x, t)
    return lambda x, t: function(x, **{time.name: t})


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
