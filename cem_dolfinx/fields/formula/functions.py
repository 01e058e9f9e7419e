"""The functions and operators of formulas, in NumPy and in UFL."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl
from ufl.classes import Condition, Expr

MAX_EXPONENT = 1000  #: The largest magnitude of a constant exponent that a formula may have.


class Operation(NamedTuple):
    """One function or operator of the language, in NumPy and, where it exists, in UFL."""

    arity: int
    numpy: Callable[..., Any]
    ufl: Callable[..., Any] | None


def ufl_condition(value: Any) -> Condition:
    """A number as a condition: true unless it is 0."""
    return value if isinstance(value, Condition) else ufl.ne(value, 0)


def ufl_number(value: Any) -> Any:
    """A condition as 1 or 0."""
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else value


def is_whole(exponent: Any) -> bool:
    """Whether an exponent is a whole number that a formula may have."""
    return isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= MAX_EXPONENT


def _ufl_power(base: Any, exponent: Any) -> Expr:
    """Keep whole exponents whole, so that UFL sees a polynomial's degree."""
    return ufl.as_ufl(base) ** (int(exponent) if is_whole(exponent) else exponent)


FUNCTIONS = {
    "sin": Operation(1, np.sin, ufl.sin),
    "cos": Operation(1, np.cos, ufl.cos),
    "tan": Operation(1, np.tan, ufl.tan),
    "asin": Operation(1, np.arcsin, ufl.asin),
    "acos": Operation(1, np.arccos, ufl.acos),
    "atan": Operation(1, np.arctan, ufl.atan),
    "atan2": Operation(2, np.arctan2, ufl.atan2),
    "sinh": Operation(1, np.sinh, ufl.sinh),
    "cosh": Operation(1, np.cosh, ufl.cosh),
    "tanh": Operation(1, np.tanh, ufl.tanh),
    "exp": Operation(1, np.exp, ufl.exp),
    "log": Operation(1, np.log, ufl.ln),
    "log10": Operation(1, np.log10, lambda a: ufl.ln(a) / float(np.log(10))),
    "sqrt": Operation(1, np.sqrt, ufl.sqrt),
    "abs": Operation(1, np.abs, abs),
    "sign": Operation(1, np.sign, ufl.sign),
    "min": Operation(2, np.minimum, ufl.min_value),
    "max": Operation(2, np.maximum, ufl.max_value),
    "hypot": Operation(2, np.hypot, lambda a, b: ufl.sqrt(a * a + b * b)),
    "erf": Operation(1, scipy.special.erf, ufl.erf),
    "erfc": Operation(1, scipy.special.erfc, None),  # 1 - erf has no digits left in the tail
    "floor": Operation(1, np.floor, None),
    "ceil": Operation(1, np.ceil, None),
    "where": Operation(3, np.where, ufl.conditional),
}
OPERATIONS = FUNCTIONS | {
    "+": Operation(2, np.add, operator.add),
    "-": Operation(2, np.subtract, operator.sub),
    "*": Operation(2, np.multiply, operator.mul),
    "/": Operation(2, np.divide, operator.truediv),
    "**": Operation(2, np.power, _ufl_power),
    "%": Operation(2, np.mod, None),
    "<": Operation(2, np.less, ufl.lt),
    "<=": Operation(2, np.less_equal, ufl.le),
    ">": Operation(2, np.greater, ufl.gt),
    ">=": Operation(2, np.greater_equal, ufl.ge),
    "==": Operation(2, np.equal, ufl.eq),
    "!=": Operation(2, np.not_equal, ufl.ne),
    "and": Operation(2, np.logical_and, ufl.And),
    "or": Operation(2, np.logical_or, ufl.Or),
    "not": Operation(1, np.logical_not, ufl.Not),
}
LEADING_CONDITIONS = {"and": 2, "or": 2, "not": 1, "where": 1}  #: Operands that are conditions.
STEPS = {"<", "<=", ">", ">=", "==", "!=", "%", "floor", "ceil", "sign"}  #: Operations that jump.
REPEATABLE = {"min", "max", "hypot", "and", "or"}  #: Operations that take 2 or more operands.
