"""The options that may go with a table of values in time, checked."""

import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from cem_dolfinx.errors import InputError, choice
from cem_dolfinx.readers.tables.dates import ORDERS

#: The seconds in each unit of time. A year is the Julian one.
UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}
UNITS["years"] = 36525 * 864
_SHORT = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "yr": "years"}


def time_unit(key: str, value: object) -> str:
    """The one of `UNITS` that a word names, also in the singular or by its symbol."""
    word = str(value).strip().lower()
    return choice(key, _SHORT.get(word, f"{word}s" if f"{word}s" in UNITS else value), UNITS)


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
        column = "a name, or the number of a column counted from 1"
        for key, least, wanted in (("variable", 1, column), ("site", 0, "a name")):
            if (value := getattr(self, key)) is not None:
                setattr(self, key, _word_or_whole(key, value, least, wanted))
        if self.time is not None:
            self.time = [_word_or_whole("time", c, 1, column) for c in _listed(self.time) or [[]]]
        if self.skip is not None:
            _word_or_whole("skip", self.skip, 0, "a number of lines", words=False)
        if self.nodata is not None:
            self.nodata = list(map(_mark, _listed(self.nodata)))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _word_or_whole(key: str, value: Any, least: int, wanted: str, words: bool = True) -> str | int:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    if not (words and isinstance(value, str) and value):
        raise InputError(f"`{key}` must be {wanted}, not {value!r}")
    return value


def _mark(value: Any) -> float | str:
    if isinstance(value, bool) or not isinstance(value, Real | str):
        raise InputError(f"`nodata` must be a number, a word or a list of them, not {value!r}")
    if isinstance(value, str):
        is_plain = re.fullmatch(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", value)
        return float(value) if is_plain else value.strip()
    return "nan" if value != value else float(value)
