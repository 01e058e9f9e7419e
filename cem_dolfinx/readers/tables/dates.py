"""Dates and times of day, as loggers and spreadsheets write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Indices

#: Where the year, the month and the day stand in a date.
ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
#: The hours by which zones are ahead of UTC. Names with several meanings have the North American.
_ZONES = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "AST": -4},
    **{"ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8},
    **{"PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
}
_OFFSET = r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?"
ZONE = re.compile(rf"{'|'.join(_ZONES)}|{_OFFSET}|(?-i:[A-Z][a-z]+/[A-Z][\w/]+)", re.IGNORECASE)
#: A date in digits alone, of the years 1800 to 2199, perhaps with an hour, a minute and a second.
COMPACT = re.compile(r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[012])(?:0[1-9]|[12]\d|3[01])(?:\d\d){0,3}")
_MOST_SHORT_YEARS = 75  #: Years of two digits that span more have probably crossed from 68 to 69.

_MONTHS = "january february march april may june july august september october november december"
_DIGITS = re.compile(r"^(\d{8}|\d{4}-\d\d-\d\d(?=[T ]))[T _]?(\d\d):?(\d\d)?:?(\d\d)?(?![\d:])")
_CLOCK = re.compile(
    r"(?:^|[T\s,]+)(?P<hours>\d\d?):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    rf"(?:\s*(?P<half>[AP])\.?M\.?)?\s*(?P<zone>{ZONE.pattern})?$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Dates:
    """A column of dates.

    Attributes:
        cells: The dates as they are written.
        moments: The dates in UTC. Without a zone they are taken to be in UTC already.
        zoned: Whether they name their time zone.
    """

    cells: Sequence[str]
    moments: Sequence[datetime]
    zoned: bool


def parse_dates(cells: Sequence[str], lines: Indices, order: str | None) -> Dates:
    """Read a column of dates, which must all be written in one order.

    Args:
        cells: The dates, each perhaps with a time of day.
        lines: The line of each date in the file.
        order: One of `ORDERS`. Without it, the dates must allow just one reading.
    """
    spelt = [_DIGITS.sub(lambda m: "{} {}:{}:{}".format(*m.groups("00")), cell) for cell in cells]
    clocks = list(map(_CLOCK.search, spelt))
    days = [c[: clock.start()] if clock else c for c, clock in zip(spelt, clocks, strict=True)]
    readings = {name: [_day(day, name) for day in days] for name in ([order] if order else ORDERS)}
    whole = {name: found for name, found in readings.items() if None not in found}
    if not whole:
        row = max(found.index(None) for found in readings.values())
        kind = f"a {order} date" if order else "a number, or a date like the others"
        raise InputError(
            f"line {lines[row]}: {cells[row]!r} is not {kind}; write dates as 2024-01-31 13:45"
        )
    first, *others = whole.values()
    for other in others:
        if other != first:
            row = next(row for row, day in enumerate(other) if day != first[row])
            options = " or ".join(f'`dates = "{name}"`' for name in whole)
            raise InputError(
                f"line {lines[row]}: {days[row]!r} may be {first[row]:%d %B %Y} or "
                f"{other[row]:%d %B %Y}; give {options}"
            )
    zoned = [bool(clock and clock["zone"]) for clock in clocks]
    if any(zoned) and not all(zoned):
        raise InputError(f"line {lines[zoned.index(False)]} has no time zone, but others have one")
    starts = [day for day in first if day is not None]
    if max(starts).year - min(starts).year > _MOST_SHORT_YEARS and not re.search(r"\d{4}", days[0]):
        raise InputError(
            f"its years have two digits, and would run from {min(starts).year} to "
            f"{max(starts).year}; write each year with four"
        )
    moments = [_moment(*row) for row in zip(starts, clocks, lines, strict=True)]
    return Dates(cells, moments, any(zoned))


@lru_cache(maxsize=16)  # a logger has many rows for each day
def _day(text: str, order: str) -> datetime | None:
    """The start of a day, or None if a text is no date in some order. A month starts on its 1st."""
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    parts = list(compact.groups()) if compact else re.findall(r"\d+|[^-/.,\s\d]+", text.lower())
    named = [index for index, part in enumerate(parts) if part.isalpha()]
    if len(parts) == 2 and 4 in map(len, parts):  # such as 2024-01 and Jan 2024
        parts = [*sorted(parts, key=lambda part: not (len(part) == 4 and part.isdecimal())), "1"]
        named = []
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "year-first"
    elif named:
        order = "month-first" if named == [0] else "day-first"
    year, month, day = (parts[place] for place in ORDERS[order])
    months = [i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)]
    month = str(months[0]) if len(month) >= 3 and months else month
    try:
        pattern = "%y %m %d" if len(year) == 2 else "%Y %m %d"
        return datetime.strptime(f"{year} {month} {day}", pattern).replace(tzinfo=UTC)
    except ValueError:
        return None


def _moment(day: datetime, clock: re.Match[str] | None, line: int) -> datetime:
    """A time of day on a day, in UTC."""
    if clock is None:
        return day
    hours, half = int(clock["hours"]), (clock["half"] or "").upper()
    if hours > (12 if half else 24):
        raise InputError(f"line {line}: {clock[0].strip(' T,')!r} is no time of day")
    time = timedelta(
        hours=hours % 12 + 12 * (half == "P") if half else hours,
        minutes=int(clock["minutes"]),
        seconds=float((clock["seconds"] or "0").replace(",", ".")),
    )
    try:
        return (day + time).replace(tzinfo=_zone(clock["zone"] or "Z")).astimezone(UTC)
    except (KeyError, ValueError):
        raise InputError(f"line {line}: {clock['zone']!r} is no time zone; write +01:00") from None


def _zone(name: str) -> tzinfo:
    if offset := re.fullmatch(_OFFSET, name.upper()):
        sign, hours, minutes = offset.groups("0")
        return timezone(int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes)))
    return ZoneInfo(name) if "/" in name else timezone(timedelta(hours=_ZONES[name.upper()]))
