"""Which columns of a table hold its time, by their names and contents; and the times in them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import bare_name
from cem_dolfinx.readers.tables.column_names import is_time, role_of, time_part
from cem_dolfinx.readers.tables.dates import COMPACT, ZONE, Dates, parse_dates
from cem_dolfinx.readers.tables.table import Table

_ORDER = ("year", "month", "day", "hour", "minute", "second")
#: For the parts that are added to a date, their seconds and their largest value.
_SHIFTS = {"hour": (3600, 24), "minute": (60, 60), "second": (1, 60), "ms": (1e-3, 1000)}
_WEAK = re.compile(r"(?:t|min)(?:[ _/,].*)?")  #: These may be a temperature and a minimum.
_NO_CLOCK = re.compile(r"T\b|(?i:year|month|week|day|min\b|t[ _])")  #: Names beside a date.
_MIDNIGHT = re.compile(r"[T ]+(?:0?0:00(?::00)?|12:00(?::00)? ?AM)$", re.IGNORECASE)
#: A zone in a column of any name. As "est" and -120 may be a flag and a value, they are none.
_PLAIN_ZONE = re.compile(rf"(?![+-](?!\d\d:|0\d[03]0))(?:{ZONE.pattern})")
_HAS_CLOCK = re.compile(r":|T\d|\d{10}|\d{8}[ _]\d|\d{4}-\d\d-\d\d \d")

type Kinds = dict[int, str]  #: What each column holds: a `time_part`, or a `Table.kind`.


@dataclass(frozen=True)
class TimeColumns:
    """The columns that make up the time, counted from 0.

    Attributes:
        parts: The column of the "number" or the "date", or of each `time_part`, in falling order.
        rivals: Other columns that could be the time, or a part of it.
    """

    parts: dict[str, int]
    rivals: Sequence[int] = ()

    @property
    def columns(self) -> list[int]:
        """The columns of all parts."""
        return list(self.parts.values())

    def doubt(self, table: Table) -> str:
        """The message that asks which of the `rivals` belong to the time."""
        labels = " and ".join(repr(table.label(c)) for c in (self.columns[0], *self.rivals))
        return f"the columns {labels} could each be the time or a part of it; give `time`"

    def read(self, table: Table, order: str | None) -> Floats | Dates:
        """The time of each row. `order` is one of `dates.ORDERS`, if the dates do not tell."""
        for part, column in self.parts.items():
            for line in table.lines[~table.filled(column)]:
                lack = {"number": "a value but no time", "clock": "no time of day"}
                remedy = "fill it in" + ", or name only the date as `time`" * (part == "clock")
                raise InputError(f"line {line} has {lack.get(part, f'no {part}')}; {remedy}")
        if "number" in self.parts:
            return table.finite_column(self.parts["number"])
        texts = {part: table.texts(column) for part, column in self.parts.items()}
        shifts = {part: _SHIFTS[part] for part in texts if part in _SHIFTS}
        if "hour" in texts and _is_hhmm(texts["hour"], table.label(self.parts["hour"])):
            digits = 6 if max(map(len, texts["hour"])) > 4 else 4
            texts["clock"] = [":".join(re.findall("..?", c.zfill(digits))) for c in texts["hour"]]
            del shifts["hour"]
        seconds = np.zeros(len(table.lines))
        if "year" in texts and "month" not in texts:  # the day counts through the year
            shifts["day"], seconds = (86400, 366), seconds - 86400
        for part, (size, most) in shifts.items():
            numbers = table.finite_column(self.parts[part])
            for row in np.flatnonzero((numbers < (part == "day")) | (numbers > most)):
                raise InputError(f"line {table.lines[row]}: {texts[part][row]!r} is no {part}")
            seconds += size * numbers
            del texts[part]
        if "year" in texts:
            calendar = (texts.get(part, ["1"] * len(seconds)) for part in _ORDER[:3])
            texts["date"], order = list(map("-".join, zip(*calendar, strict=True))), "year-first"
        cells = texts["date"]
        if "clock" in texts:
            rows = zip(cells, texts["clock"], texts.get("half", [""] * len(cells)), strict=True)
            cells = [" ".join([_MIDNIGHT.sub("", day), *clock]).strip() for day, *clock in rows]
        for index, zone in enumerate(texts.get("zone", ())):
            cells[index] += " 00:00" * (not _HAS_CLOCK.search(cells[index]))
            cells[index] += f" +{zone}" if zone[0].isdecimal() else f" {zone}"
        dates = parse_dates(cells, table.lines, order)
        moments = [m + timedelta(seconds=s) for m, s in zip(dates.moments, seconds, strict=True)]
        return replace(dates, moments=moments)


def given_time(table: Table, wanted: Sequence[str | int]) -> TimeColumns:
    """The time in the columns that the user names. Parts without names go from year to second."""
    columns = [table.choose(column, key="time") for column in wanted]
    kinds = _kinds(table, columns, columns)
    if len(columns) == 1 and kinds[columns[0]] != "clock":
        return TimeColumns({"date" if kinds[columns[0]] == "date" else "number": columns[0]})
    left = (part for part in _ORDER[3 * ("date" in kinds.values()) :] if part not in kinds.values())
    kinds = {c: next(left, "") if kind in ("number", "time") else kind for c, kind in kinds.items()}
    if len(parts := _date_parts(table, kinds)) < len(columns):
        raise InputError(
            f"`time`: the columns {', '.join(map(table.label, columns))} do not make a date; name "
            "a date and its time of day, or a year, a month, a day and so on"
        )
    return TimeColumns(parts)


def find_time(
    table: Table, apart: Collection[int] = (), *, dated: bool, is_series: bool
) -> TimeColumns | None:
    """Find the time. Dates go before numbers, and names before the order of the columns.

    Args:
        table: The table, of texts.
        apart: Columns that hold something else.
        dated: Whether the user expects dates.
        is_series: Whether the table must have a time, be it in a column of any name.
    """
    names = dict(enumerate(table.names or [""] * table.width))
    columns = [c for c in names if c not in apart]
    named = [c for c in columns if is_time(names[c])]
    lead = next((c for c in names if not table.is_counter(c)), 0)
    unknown = [c for c in columns if not role_of(names[c]) and (c == lead or not named)]
    kinds = _kinds(table, columns, named + unknown)
    # A datum that holds no dates is the level from which heads count.
    named = [c for c in named if kinds[c] == "date" or not c or "datum" not in names[c].lower()]
    dates = [c for c in columns if kinds[c] == "date" and (is_series or c == 0 or c in named)]
    dates = [c for c in dates if c in named] or dates
    numbers = [c for c in named if kinds[c] not in ("date", "clock", "zone", "word", "")]
    if dates and lead in numbers and not dated and table.rises(lead):
        return TimeColumns({"number": lead})
    if dates[1:] and dates[0] != lead:
        raise InputError(TimeColumns({"date": dates[0]}, dates[1:]).doubt(table))
    kinds = {c: "word" if kinds[c] == "date" and c not in dates else kinds[c] for c in columns}
    clocks = [c for c in columns if kinds[c] == "clock" and not time_part(names[c])]
    # A time of day under another name, such as "sunrise", counts only beside the date.
    strays = [c for c in clocks if not (kinds.get(c - 1) in ("date", *_ORDER) or c + 1 in dates)]
    if parts := _date_parts(table, kinds | dict.fromkeys(strays, "word")):
        others = [c for c in named + strays if re.match(r"\d", "".join(table.texts(c, 1)))]
        return _with_rivals(table, parts, kinds, dates[1:], others)
    return _in_numbers(table, kinds, lead, named, numbers, is_series)


def _in_numbers(
    table: Table, kinds: Kinds, lead: int, named: list[int], numbers: list[int], is_series: bool
) -> TimeColumns | None:
    """The time of a table without dates.

    Args:
        table: The table.
        kinds: What its columns hold.
        lead: The first column that is no counter.
        named: The columns with a name of the time.
        numbers: Those of them that hold numbers.
        is_series: Whether `lead`, or else a counter, may be the time without such a name.
    """
    clocks = [c for c in kinds if kinds[c] == "clock"]
    if clocks and lead not in numbers:
        raise InputError(
            f"the column {table.label(clocks[0])!r} holds times of day, but none holds dates; add "
            "the dates, or name a column of numbers as `time`"
        )
    weak = [c for c in numbers if _WEAK.fullmatch(bare_name(table.names[c])) and c != lead]
    strong = [c for c in numbers if c not in weak]
    weak = [c for c in weak if table.names[c] != "T"]
    words = table.texts(lead) if kinds.get(lead) == "word" and not table.names else []
    lead += len(set(words)) < len(words) and table.width > 2  # the name of a site repeats
    role = role_of(table.names[lead]) if table.names else None
    if role in ("name", "remark") and not named and table.rises(lead):
        role = role if all(map(str.isdecimal, table.texts(lead))) else None  # no label has a point
    may_lead = is_series and lead in kinds and (not role or not (named or role == "name"))
    if is_series and lead == 1 == table.width - 1 and not named:
        return TimeColumns({"number": 0}, [1])
    if may_lead and (table.in_comment or not strong) and (not numbers or table.rises(lead)):
        rivals = [c for c in strong + weak if table.rises(c)]
        rivals += [0] * (lead > 0 and table.is_counter(0) and table.names[0] != "")
        if table.width > lead + 2 and kinds.get(lead + 1) == "number":
            counts = table.has_steps(lead, 1) and table.rises(lead + 1)
            rivals += [lead + 1] * (counts or table.has_steps(lead, 0))  # a counter; a year or site
        choices = [lead, *(rivals or [(lead + 1) % table.width] * (role not in (None, "x")))]
    else:
        choices = (strong if is_series else strong + weak) or weak or numbers or named
    if not (choices := [c for c in choices if kinds.get(c) != ""]):
        return None
    parts = [c for c in kinds if kinds[c] in _ORDER and kinds[choices[0]] in _ORDER]
    found = TimeColumns({"number": choices[0]}, [*dict.fromkeys(choices + clocks + parts)][1:])
    if found.rivals and choices[0] != lead:
        raise InputError(found.doubt(table))
    return found


def _kinds(table: Table, columns: Sequence[int], compact: Collection[int]) -> Kinds:
    """For each column its `time_part` or `Table.kind`. In `compact` ones 2024013122 is a date."""
    kinds: Kinds = {}
    for column in columns:
        kind, cells = table.kind(column), table.texts(column, 1000)
        part = time_part(table.label(column), after_hour="hour" in kinds.values())
        is_compact = 2 * sum(bool(COMPACT.fullmatch(cell)) for cell in cells) > len(cells)
        is_zone = all(map((ZONE if part == "zone" else _PLAIN_ZONE).fullmatch, cells))
        if column in compact and is_compact:
            kind = "date"
        elif kind == "word" and cells[0].upper() in ("AM", "PM"):
            kind = "half"
        elif cells and is_zone and role_of(table.label(column)) != "name":
            kind = "zone"
        elif kind == "number" or (part in ("month", "zone") and len({*cells}) > 1):
            kind = part if part and kind in ("number", "word") else kind
        kinds[column] = kind
    return kinds


def _date_parts(table: Table, kinds: Kinds) -> dict[str, int]:
    """The first column of each part of a date that fits the others; none if they make no date."""
    first = {kind: column for column, kind in reversed(kinds.items())}
    if "date" not in first and not ("year" in first and {"month", "day"} & set(first)):
        return {}
    parts = ["date"] if "date" in first else ["year", "month", "day"]
    if "date" in first and _has_clock(table, first["date"]):
        parts += ["ms"] * (first.get("ms") == first["date"] + 1 < table.width - 1)
    elif "clock" in first:
        parts += ["clock", "half", "ms"]
    elif "hour" in first:
        parts += ["hour", "minute", *["second", "ms"] * ("minute" in first)]
    return {part: first[part] for part in (*parts, "zone") if part in first}


def _with_rivals(
    table: Table, parts: dict[str, int], kinds: Kinds, dates: list[int], named: list[int]
) -> TimeColumns:
    """A date, with a time of day such as 0630, or else with the columns that may hold one."""
    rivals = dates + [c for c in kinds if kinds[c] == "half" and "hour" in parts]
    if {"clock", "hour"} & set(parts) or _has_clock(table, next(iter(parts.values()))):
        return TimeColumns(parts, rivals)
    for column in (c for c in kinds if kinds[c] == "time"):
        lengths = set(map(len, cells := table.texts(column)))
        has_unit = re.search(r"(?i)[(\[](?!utc|gmt|hhmm)", table.label(column))
        is_padded = lengths == {4} or (lengths == {6} and min(cells) < "1") or set(cells) == {"0"}
        is_clock = is_padded or (max(lengths) in (3, 4) and not table.rises(column))
        if has_unit or not is_clock or not all(map(str.isdecimal, cells)):
            raise InputError(TimeColumns(parts, [column]).doubt(table))
        return TimeColumns(_date_parts(table, kinds | {column: "hour"}), rivals)
    rivals += [c for c in named if c not in parts.values() and not _NO_CLOCK.match(table.label(c))]
    if (after := max(parts.values()) + 1) in kinds and after < table.width - 1:
        cells = table.texts(after)
        may_be_hour = not table.names or table.label(after).lower() in ("h", "hrs")
        may_be_hour |= any(cell < "1" and len(cell) in (2, 3, 4, 6) for cell in cells)
        if may_be_hour and all(map(str.isdecimal, cells)):
            rivals.append(after)
    return TimeColumns(parts, list(dict.fromkeys(rivals)))


def _has_clock(table: Table, column: int) -> bool:
    """Whether some date in a column has a time of day other than midnight."""
    return any(_HAS_CLOCK.search(_MIDNIGHT.sub("", cell)) for cell in table.texts(column))


def _is_hhmm(cells: Sequence[str], name: str) -> bool:
    """Whether hours come with their minutes, as 0630 does."""
    return all(map(str.isdecimal, cells)) and (max(map(len, cells)) > 2 or "mm" in name.lower())
