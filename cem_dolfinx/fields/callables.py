"""What the signature of a user's callable says about the time."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import ufl

#: The names by which an argument that has a default is known to be the time.
TIME_NAMES = ("t", "time")


def takes_time(function: Callable[..., Any]) -> bool:
    """Whether a callable needs a second argument, the time."""
    second = _parameters(function)[1:2]
    return any(p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in second)


def with_time(value: Any) -> Any:
    """``f(x, t)`` for a callable that accepts the time without needing it; else the value itself.

    ``def f(x, t=0.0)`` qualifies; ``lambda x, i=i: ...`` and ``partial(f, t=0.5)`` do not.
    """
    if not callable(value) or isinstance(value, ufl.core.expr.Expr) or takes_time(value):
        return value
    bound = getattr(inspect.unwrap(value), "keywords", {})
    times = [p for p in _parameters(value)[1:] if p.name in TIME_NAMES and p.name not in bound]
    if not times:
        return value
    if times[0].kind is inspect.Parameter.POSITIONAL_ONLY:
        return lambda x, t: value(x, t)
    return lambda x, t: value(x, **{times[0].name: t})


def component(function: Callable[..., Any], index: int) -> Callable[..., Any]:
    """One entry of a vector-valued callable, with the same signature."""

    @wraps(function, updated=())
    def entry(*args: Any, **keywords: Any) -> Any:
        return function(*args, **keywords)[index]

    return entry


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
