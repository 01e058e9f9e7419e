"""Dates and times of day, as loggers and spreadsheets write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Indices

#: Where the year, the month and the day stand in a date.
ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_EARLIEST, _END = 18000101, 22000101  #: Only numbers of the years 1800 to 2199 pass as dates.

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:^|[T\s,]+)(?P<hours>\d\d?):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    r"(?:[T\s]*(?P<half>[AP])M)?\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?$",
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

    def seconds_since(self, origin: datetime) -> Floats:
        """The time from an origin to each date."""
        return np.array([(moment - origin).total_seconds() for moment in self.moments])


def parse_dates(cells: Sequence[str], lines: Indices, order: str | None) -> Dates:
    """Read a column of dates, which must all be written in one order.

    Args:
        cells: The dates, each perhaps with a time of day.
        lines: The line of each date in the file.
        order: One of `ORDERS`. Without it, the dates must allow just one reading.
    """
    clocks = [_CLOCK.search(cell) for cell in cells]
    days = [
        cell[: clock.start()] if clock else cell for cell, clock in zip(cells, clocks, strict=True)
    ]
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
    moments = [
        day + _time_of_day(clock, line)
        for day, clock, line in zip(first, clocks, lines, strict=True)
        if day is not None
    ]
    return Dates(cells, moments, any(zoned))


def is_compact_date(number: float) -> bool:
    """Whether a number such as 20240131 spells a date."""
    return _EARLIEST <= number < _END and _day(f"{number:.10g}", "year-first") is not None


def _day(text: str, order: str) -> datetime | None:
    """The start of a day, or None if a text is no date in some order. A month starts on its 1st."""
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    parts = list(compact.groups()) if compact else re.split(r"[-/.,\s]+", text.strip(" .").lower())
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


def _time_of_day(clock: re.Match[str] | None, line: int) -> timedelta:
    """The time since midnight, less the offset of its zone."""
    if clock is None:
        return timedelta()
    hours, half = int(clock["hours"]), (clock["half"] or "").upper()
    if hours > (12 if half else 24):
        raise InputError(f"line {line}: {clock[0].strip(' T,')!r} is no time of day")
    time = timedelta(
        hours=hours % 12 + 12 * (half == "P") if half else hours,
        minutes=int(clock["minutes"]),
        seconds=float((clock["seconds"] or "0").replace(",", ".")),
    )
    if zone := re.fullmatch(r"([+-])(\d\d):?(\d\d)?", clock["zone"] or ""):
        time -= int(f"{zone[1]}1") * timedelta(hours=int(zone[2]), minutes=int(zone[3] or 0))
    return time
