"""The options that may go with the file of a field or of a series, checked."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from cem_dolfinx.errors import InputError, choice
from cem_dolfinx.readers.common.stored_field import Request
from cem_dolfinx.readers.tables.dates import ORDERS

#: The seconds in each unit of time. A year is the Julian one.
UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}
UNITS["years"] = 36525 * 864
_SHORT = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "yr": "years"}
_COLUMN = "a name, or the number of a column counted from 1"
_LARGEST = 1e308  #: The largest size of an option's number, so that it fits in a float.

#: For each option a test of its value, and in words what passes it.
type _Rules = dict[str, tuple[Callable[[Any], bool], str]]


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
        _check(self, _FIELD_RULES)

    def request(self, mesh: Sequence[int] | None) -> Request:
        """What to ask of the file, in the order of its own axes. ``mesh`` is a box's cells."""
        step = -1 if self.transpose else 1
        shape, box = (n if n is None else tuple(map(int, n[::step])) for n in (self.shape, mesh))
        variable = self.variable if isinstance(self.variable, str | None) else int(self.variable)
        return Request(variable, shape, box, self.dtype)


@dataclass(kw_only=True)
class SeriesOptions:
    """How to read a table in time. See `read_series`. `time` and `nodata` become lists."""

    variable: Any = None
    unit: str | None = None
    dates: str | None = None
    time: Any = None
    skip: int | None = None
    nodata: Any = None
    site: Any = None

    def __post_init__(self) -> None:
        self.unit = None if self.unit is None else time_unit("`unit`", self.unit)
        self.dates = None if self.dates is None else choice("`dates`", self.dates, ORDERS)
        _check(self, _SERIES_RULES)
        self.variable = (
            self.variable if isinstance(self.variable, str | None) else int(self.variable)
        )
        if self.time is not None:
            self.time = [c if isinstance(c, str) else int(c) for c in _listed(self.time)]
        if self.nodata is not None:
            self.nodata = list(map(_mark, _listed(self.nodata)))


def time_unit(key: str, value: object) -> str:
    """The one of `UNITS` that a word names, also in the singular or by its symbol."""
    word = str(value).strip().lower()
    return choice(key, _SHORT.get(word, f"{word}s" if f"{word}s" in UNITS else value), UNITS)


def _check(options: object, rules: _Rules) -> None:
    for name, (is_valid, wanted) in rules.items():
        value = getattr(options, name)
        left_out = value is None and getattr(type(options), name) is None
        if not (left_out or is_valid(value)):
            raise InputError(f"`{name}` must be {wanted}, not {value!r}")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _mark(value: Any) -> float | str:
    if isinstance(value, str):
        is_plain = re.fullmatch(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", value)
        return float(value) if is_plain else value.strip()
    return "nan" if value != value else float(value)


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_finite(value: Any) -> bool:
    """Whether a value is a number that fits in a float."""
    return _is_real(value) and -_LARGEST <= value <= _LARGEST


def _is_count(value: Any, least: int = 1) -> bool:
    return isinstance(value, Integral) and is_finite(value) and int(value) >= least


def _is_label(value: Any, least: int = 1) -> bool:
    return _is_count(value, least) or (isinstance(value, str) and value != "")


def _is_list(value: Any, is_item: Callable[[Any], bool]) -> bool:
    listed = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return listed and all(map(is_item, value))


def _is_type(value: Any) -> bool:
    try:
        return np.dtype(value).kind in "biuf"
    except (TypeError, ValueError, SyntaxError):
        return False


_SERIES_RULES: _Rules = {
    "variable": (_is_label, _COLUMN),
    "site": (lambda value: _is_label(value, 0), "a name"),
    "time": (lambda value: all(map(_is_label, _listed(value) or [None])), _COLUMN),
    "skip": (lambda value: _is_count(value, 0), "a number of lines"),
    "nodata": (
        lambda value: all(isinstance(mark, str) or _is_real(mark) for mark in _listed(value)),
        "a number, a word or a list of them",
    ),
}
_FIELD_RULES: _Rules = {
    "levels": (lambda value: _is_list(value, is_finite), "a list of finite numbers"),
    "scale": (is_finite, "a finite number"),
    "variable": (_is_label, _COLUMN),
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
    "floor": (is_finite, "a finite number"),
    "dtype": (_is_type, 'a type of numbers such as "uint8", "float32" or, big-endian, ">f4"'),
}
