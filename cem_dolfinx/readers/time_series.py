"""A value in time, from a table whose first column is the time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cem_dolfinx.errors import InputError, choice
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.common.checks import bare_name, reading
from cem_dolfinx.readers.common.encoding import read_text
from cem_dolfinx.readers.common.numerals import plain
from cem_dolfinx.readers.field_options import FieldOptions
from cem_dolfinx.readers.formats.detect import refuse_by_name
from cem_dolfinx.readers.tables.column_names import is_time
from cem_dolfinx.readers.tables.dates import ORDERS, Dates
from cem_dolfinx.readers.tables.delimited import read_table
from cem_dolfinx.readers.tables.table import Table
from cem_dolfinx.readers.tables.time_column import read_times

_DAY = 86400  #: The seconds in a day.
#: The seconds in each unit of time. A year is the Julian one.
UNITS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "years": 365.25 * _DAY,
}
_SHORT = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "yr": "years"}


def read_series(
    path: Path | str,
    *,
    variable: str | int | None = None,
    unit: str | None = None,
    dates: str | None = None,
) -> tuple[Floats, Floats]:
    """Read the times in the first column of delimited text, and the values in another.

    The function does not communicate.

    Args:
        path: The file.
        variable: The name of the column of values, or its number from 1, if there are several.
        unit: The unit in which dates count from the first one: ``"seconds"``, ``"minutes"``,
            ``"hours"``, ``"days"``, ``"weeks"`` or ``"years"``. Times that are numbers have none.
        dates: ``"day-first"``, ``"month-first"`` or ``"year-first"``, if the dates do not tell.

    Returns:
        The times, which rise, and a finite value for each.

    Raises:
        InputError: If the file or an option is not valid.
    """
    path = Path(path)
    with reading(path):
        variable = FieldOptions(variable=variable).request(None).variable
        unit = None if unit is None else time_unit("`unit`", unit)
        dates = None if dates is None else choice("`dates`", dates, ORDERS)
        refuse_by_name(path, "a series", "save it as .csv")
        table = read_table(plain(read_text(path, numeric=True)))
        if table.cells.ndim == 1:
            table.require_numbers()
        if table.width < 2:
            raise InputError("a series needs a column of times and one of values")
        if table.has_index and table.width > 2:
            table = table.without_index()
        _require_time_first(table.names)
        times = _times(table, unit, dates)
        if (column := table.choose(variable, apart=[0])) == 0:
            raise InputError("`variable` names the first column, which is the time")
        if (falls := np.flatnonzero(np.diff(times) <= 0)).size:
            before, line = table.lines[falls[0] : falls[0] + 2]
            raise InputError(
                f"line {line}: its time is not after that of line {before}; the times must rise, "
                "so sort the rows and keep one for each time"
            )
        return np.array(times), np.array(table.finite_column(column))


def time_unit(key: str, value: object) -> str:
    """The one of `UNITS` that a word names, also in the singular or by its symbol."""
    word = str(value).strip().lower()
    return choice(key, _SHORT.get(word, f"{word}s" if f"{word}s" in UNITS else value), UNITS)


def _require_time_first(names: Sequence[str]) -> None:
    """Refuse a header that puts the time elsewhere. A lone T may well be a temperature."""
    times = [name for name in names if is_time(name) and bare_name(name) != "t"]
    if times and names[0] and not is_time(names[0]):
        raise InputError(
            f"the time must be in the first column, but {names[0]} is before {times[0]}"
        )


def unit_needed(origin: str) -> InputError:
    """The error for dates without a unit of time. `origin` says in words where they count from."""
    return InputError(
        f"its times are dates, which count from {origin}; give the `unit` of "
        f"time that the case uses: {', '.join(UNITS)}"
    )


def _times(table: Table, unit: str | None, order: str | None) -> Floats:
    times = read_times(table, 0, order)
    if isinstance(times, Dates):
        if unit is None:
            raise unit_needed(f"the first one ({times.cells[0]})")
        return times.seconds_since(times.moments[0]) / UNITS[unit]
    if unit or order:
        raise InputError(
            f"`{'unit' if unit else 'dates'}` is for dates, but its times are numbers, "
            "which are taken as they are; leave it out"
        )
    return times
