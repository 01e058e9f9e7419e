"""A value in time, from a table."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.options import SeriesOptions
from cem_dolfinx.readers.sheet import opened, site_sheet
from cem_dolfinx.readers.tables.cells import GAPS
from cem_dolfinx.readers.tables.dates import Dates


def read_series(
    path: Path | str,
    *,
    variable: str | int | None = None,
    unit: str | None = None,
    dates: str | None = None,
    time: str | int | Collection[str | int] | None = None,
    skip: int | None = None,
    nodata: float | str | Collection[float | str] | None = None,
    site: str | int | None = None,
) -> tuple[Floats, Floats]:
    """Read the times and the values in delimited text. The function does not communicate.

    Args:
        path: The file.
        variable: The name of the column of values, or its number from 1, if there are several.
        unit: The unit in which dates count from the first one: ``"seconds"``, ``"minutes"``,
            ``"hours"``, ``"days"``, ``"weeks"`` or ``"years"``. Times that are numbers have none.
        dates: ``"day-first"``, ``"month-first"`` or ``"year-first"``, if the dates do not tell.
        time: The column of the time, or a list of its columns, if names and contents do not tell.
        skip: The number of lines before the header, if that is not found.
        nodata: The marks of rows to leave out: numbers or words. ``""`` stands for all usual gaps.
        site: The site whose rows to read, if the table has several.

    Returns:
        The times, which rise, and a finite value for each.

    Raises:
        InputError: If the file or an option is not valid.
    """
    options = SeriesOptions(
        variable=variable, unit=unit, dates=dates, time=time, skip=skip, nodata=nodata, site=site
    )
    return described_series(Path(path), options)[:2]


def described_series(path: Path, options: SeriesOptions) -> tuple[Floats, Floats, str]:
    """`read_series`, and in words the columns that were read and the rows that were left out."""
    with opened(path, options) as table:
        sheet = site_sheet(table, options)
        table, (column,), kept = sheet.table, sheet.columns, ~np.isnan(sheet.values[:, 0])
        if not any(str(mark).lower() in GAPS for mark in options.nodata or ()):
            for row in np.flatnonzero(~table.filled(column)):
                cell = table.cells[row, column]
                fault = f"{cell!r} is not a number" if cell else "a value is missing"
                remedy = f'fill it in, or give `nodata = "{cell}"` to leave such rows out'
                raise InputError(f"line {table.lines[row]}: {fault}; {remedy}")
        if not kept.any():
            raise InputError("`nodata` leaves none of its rows")
        note = f"{'column ' * (not table.names)}{table.label(column)} against {sheet.time_label}"
        origin = sheet.times.moments[0] if isinstance(sheet.times, Dates) else None
        if origin:
            note += f", t = 0 at {origin:%Y-%m-%d %H:%M:%S}"
        elif options.unit or options.dates:
            raise InputError(
                f"`{'unit' if options.unit else 'dates'}` is for dates, but its times are numbers, "
                "which are taken as they are; leave it out, or name the columns of a date as `time`"
            )
        times = sheet.since(origin, "the first one")[kept]
        for row in np.flatnonzero(np.diff(times) <= 0):
            before, line = table.lines[kept][row : row + 2]
            raise InputError(
                "; ".join(sheet.doubts)
                or f"line {line}: its time is not after that of line {before}; the times must "
                "rise, so sort the rows and keep one for each time, or give `time` or `site`"
            )
    sheet.warn()
    return times, sheet.values[kept, 0], note + f", {(~kept).sum():,} left out" * (not kept.all())
