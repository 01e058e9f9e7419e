"""The options that may go with a field's file, checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.stored_field import Request

_LARGEST = 1e308  #: The largest size of an option's number, so that it fits in a float.


@dataclass(frozen=True)
class FieldOptions:
    """How to read a field. `read_field` explains each option."""

    levels: Sequence[float] | None = None
    scale: float = 1.0
    variable: str | int | None = None
    shape: Sequence[int] | None = None
    transpose: bool = False
    flip: Sequence[str] | None = None
    nodata: float | None = None
    floor: float | None = None
    dtype: str | None = None

    def __post_init__(self) -> None:
        for name, (is_valid, wanted) in _RULES.items():
            value = getattr(self, name)
            left_out = value is None and getattr(FieldOptions, name) is None
            if not (left_out or is_valid(value)):
                raise InputError(f"`{name}` must be {wanted}, not {value!r}")

    def request(self, mesh: Sequence[int] | None) -> Request:
        """What to ask of the file, in the order of its own axes. ``mesh`` is a box's cells."""
        step = -1 if self.transpose else 1
        shape, box = (n if n is None else tuple(map(int, n[::step])) for n in (self.shape, mesh))
        variable = self.variable if isinstance(self.variable, str | None) else int(self.variable)
        return Request(variable, shape, box, self.dtype)


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_number(value: Any) -> bool:
    return _is_real(value) and -_LARGEST <= value <= _LARGEST


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and _is_number(value) and int(value) > 0


def _is_list(value: Any, is_item: Callable[[Any], bool]) -> bool:
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return listed and all(map(is_item, value))


def _is_type(value: Any) -> bool:
    try:
        return np.dtype(value).kind in "biuf"
    except (TypeError, ValueError, SyntaxError):
        return False


_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "levels": (lambda value: _is_list(value, _is_number), "a list of finite numbers"),
    "scale": (_is_number, "a finite number"),
    "variable": (
        lambda value: _is_count(value) or (isinstance(value, str) and value != ""),
        "a name, or the number of a column counted from 1",
    ),
    "shape": (
        lambda value: _is_list(value, _is_count) and len(value) in (2, 3),
        "a list of 2 or 3 positive whole numbers",
    ),
    "transpose": (lambda value: isinstance(value, bool), "true or false"),
    "flip": (
        lambda value: _is_list(value, ("x", "y", "z").__contains__) and len({*value}) == len(value),
        'a list of different axes, such as ["y"]',
    ),
    "nodata": (_is_real, "a number"),
    "floor": (_is_number, "a finite number"),
    "dtype": (_is_type, 'a type of numbers such as "uint8", "float32" or, big-endian, ">f4"'),
}
