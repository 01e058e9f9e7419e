"""The readings in one table of observations, long or wide, and the table of the sites."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.readers.common.checks import bare_name, reading
from cem_dolfinx.readers.common.encoding import read_text
from cem_dolfinx.readers.common.numerals import plain
from cem_dolfinx.readers.formats.detect import refuse_by_name
from cem_dolfinx.readers.tables.dates import Dates
from cem_dolfinx.readers.tables.in_memory import as_text, table_of
from cem_dolfinx.readers.tables.observation_columns import Columns, role_of
from cem_dolfinx.readers.tables.records import read_records
from cem_dolfinx.readers.tables.table import GAPS, Table
from cem_dolfinx.readers.tables.time_column import is_clock, read_times

type Point = tuple[float, ...]


@dataclass(frozen=True)
class Sheet:
    """The cells of one table that should hold readings, row by row, gaps included.

    Attributes:
        table: The rows.
        rows: The row of each cell, counted from 0.
        names: The name of each cell's site; empty if it has none.
        points: The point that each cell's row gives, if any.
        values: The number in each cell; NaN for a gap.
        sigmas: The deviation that each cell's row gives, or NaN.
        times: The times of the rows that have one; None without a column of times.
        timed: The rows that have a time.
        time_label: The name of the column of times.
        ignored: The names of the columns that are not read.
    """

    table: Table
    rows: Indices
    names: list[str]
    points: list[Point | None]
    values: Floats
    sigmas: Floats
    times: Floats | Dates | None
    timed: Indices
    time_label: str
    ignored: list[str]


@contextmanager
def opened(source: Any, label: str, names: Collection[str] = ()) -> Iterator[Table]:
    """Yield the table in a file or in memory, and put its path or its `label` before any error.

    `names` are those of the sites, which help to find the header of a wide table.
    """
    if isinstance(source, str | PathLike):
        with reading(path := Path(source)):
            refuse_by_name(path, "a table", "save it as .csv")
            text = plain(read_text(path, numeric=True))
            yield read_records(text, lambda cell: cell in names or role_of(cell) is not None)
        return
    try:
        yield table_of(source)
    except InputError as error:
        message = re.sub(r"^line(?= \d)", "row", str(error))
        raise InputError(f"{label}: {message.partition(', or make the line')[0]}") from None


def read_sites(table: Table) -> dict[str, tuple[Point, int]]:
    """The point and the line of each name in a table of names and coordinates."""
    columns = Columns.of(table)
    name, axes = columns.name(), columns.axes()
    if not axes:
        raise columns.missing("coordinates", "`x` and one `y`")
    if name is None:
        raise columns.missing("names of the sites", "`name`")
    sites: dict[str, tuple[Point, int]] = {}
    rows = zip(table.cells[:, name], _points(table, axes), table.lines, strict=True)
    for site, point, line in rows:
        if not site or point is None:
            raise InputError(f"line {line}: a site needs a name and its coordinates")
        if site in sites:
            raise InputError(f"line {line}: {site!r} is already in line {sites[site][1]}; keep one")
        sites[site] = point, line
    return sites


def read_sheet(
    table: Table, sites: Collection[str], order: str | None, nodata: float | None
) -> Sheet:
    """Read a long table, with a reading in each row, or a wide one, with a column for each site."""
    columns = Columns.of(table, sites)
    values = columns.having("value", "flux")
    # In a wide table, "east" and "north" name the fluxes through two sides.
    axes = [c for c in columns.having("x", "y") if not _is_side(table.names[c])]
    if not table.names:
        raise columns.missing("values", "`value`, beside `x` and `y` or `name`")
    if axes or columns.having("name") or (columns.having("value") and columns.axes()):
        if (value := columns.only(values, "value")) is None:
            raise columns.missing("values", "`value`")
        return _sheet(columns, {value: ""}, columns.time(), order, nodata, long=True)
    if columns.having("value"):
        raise columns.missing("site of each value", "`name`, or two `x` and `y`")
    time = columns.time()
    if time[0] is None and len(table.lines) > 1:
        raise columns.missing("times of its rows", "`time`, or else one `name` and one `value`")
    return _sheet(columns, _wide_columns(columns, time, sites), time, order, nodata, long=False)


def read_site_sheet(
    table: Table, name: str, variable: str | int | None, order: str | None, nodata: float | None
) -> Sheet:
    """Read one site: its own file, its column of a wide table, or its rows of a long one."""
    roles = Columns.of(table)
    is_series = len(table.lines) > 1 and not roles.having("sigma", "x", "y")
    if is_series and table.in_comment and table.width == 2 and not roles.having("time"):
        table = replace(table, names=())  # a title, such as "# well W1"
    own = [c for c, label in enumerate(table.names) if label == name]
    own = own or [c for c, label in enumerate(table.names) if bare_name(label) == name.lower()]
    columns = Columns.of(table, [table.names[column] for column in own])
    if not own and (named := columns.name()) is not None:
        found = list(dict.fromkeys(table.cells[:, named]))
        if name in found:
            table = table.rows(table.cells[:, named] == name)
            columns = Columns(table, columns.roles)
        elif len(found) > 1 and not (named == 0 and table.has_index):
            raise InputError(f"no row has {name!r} in the column {table.label(named)!r}")
    time, clock = columns.time()
    if time is None and table.width > 1:
        if own and is_series and (own == [0] or columns.roles[0] is not None):
            raise columns.missing("times of its rows", "`time`")
        if columns.roles[0] is None and (is_series or not own):
            time = 0  # as in any series
    if variable is not None:
        value: int | None = table.choose(variable)
    elif own:
        value = columns.only(own, f"values of {name!r}")
    else:
        free = [c for c in columns.having(None, "value", "flux") if c not in (time, clock)]
        free = [c for c in free if columns.roles[c] or _has_numbers(table, c)] or free
        if len(free) > 1:
            labels = ", ".join(map(table.label, free))
            raise InputError(f"no column is called {name!r}; set `variable` to one of: {labels}")
        value = free[0] if free else None
    if value is None:
        raise columns.missing("values", f"`value` or {name!r}")
    if value in (time, clock):
        raise InputError(f"`variable` names the column {table.label(value)!r}, which is the time")
    long = not own and columns.roles[value] in ("value", "flux")
    return _sheet(columns, {value: name}, (time, clock), order, nodata, long=long)


def _is_side(name: str) -> bool:
    return re.match(r"(?:east|north)(?!ing)", name.lower()) is not None


def _has_numbers(table: Table, column: int) -> bool:
    """Whether a column has cells meant as numbers, also such as <0.1 and (2.5), but no clocks."""
    cells = table.cells[:, column]
    return any(re.match(r"\W*\d", cell) and not is_clock(cell) for cell in cells)


def _wide_columns(
    columns: Columns, time: tuple[int | None, int | None], sites: Collection[str]
) -> dict[int, str]:
    """The site or flux of each column of a wide table. Columns of remarks are left out."""
    table, found = columns.table, dict[int, str]()
    for column in columns.having(None, "flux", "x", "y", "z"):
        label = table.names[column]
        name = label if label in sites else re.sub(r"\s*[(\[].*[)\]]$", "", label)
        is_text = table.filled(column).any() and not _has_numbers(table, column)
        if column in time or (is_text and name not in sites):
            continue
        if name:
            columns.only([*(c for c in found if found[c] == name), column], f"values of {name!r}")
            found[column] = name
        elif column and table.filled(column).any():  # a first one numbers the rows
            raise InputError(f"column {column + 1} has values but no name; give it its site's")
    if not found:
        raise columns.missing("values", "`value`, or by the name of its site")
    return found


def _points(table: Table, axes: list[int]) -> list[Point | None]:
    """The point of each row, or None where all its coordinates are gaps."""
    if not axes:
        return [None] * len(table.lines)
    points = np.column_stack([table.column_with_gaps(axis) for axis in axes])
    gaps = np.isnan(points)
    for row, axis in np.argwhere(gaps & ~gaps.all(axis=1, keepdims=True)):
        raise InputError(f"line {table.lines[row]}: its point has no {table.label(axes[axis])}")
    return [None if np.isnan(point[0]) else tuple(point) for point in points.tolist()]


def _sheet(
    columns: Columns,
    sites: Mapping[int, str],
    time_columns: tuple[int | None, int | None],
    order: str | None,
    nodata: float | None,
    *,
    long: bool,
) -> Sheet:
    """Read the columns of values, each with its site's name or "" if the rows give the site."""
    table, (time, clock), sigma = columns.table, time_columns, columns.sigma()
    name, axes = (columns.name(), columns.axes()) if long else (None, [])
    values = np.column_stack([table.column_with_gaps(column) for column in sites])
    sigmas = np.full(len(values), np.nan) if sigma is None else table.column_with_gaps(sigma)
    if nodata is not None:
        values[values == nodata] = sigmas[sigmas == nodata] = np.nan
    used = ~np.isnan(values).all(axis=1)
    for row in np.flatnonzero(used & (sigmas <= 0)):
        raise InputError(f"line {table.lines[row]}: sigma must be above 0, not {sigmas[row]:g}")
    points = _points(table, axes)
    cells = [""] * len(values) if name is None else table.cells[:, name].tolist()
    cells = [
        "" if point and cell.lower() in GAPS else cell
        for cell, point in zip(cells, points, strict=True)
    ]
    names = [site or cell for cell in cells for site in sites.values()]
    for row in np.flatnonzero(used) if "" in sites.values() else ():
        if not names[row] and points[row] is None:
            raise InputError(f"line {table.lines[row]}: its value has neither a name nor a point")
    times, timed = None, np.empty(0, int)
    if time is not None:
        for row in np.flatnonzero(used & ~table.filled(time)):
            raise InputError(
                f"line {table.lines[row]} has a value but no time, and others have one"
            )
        for row in np.flatnonzero(used & ~table.filled(clock)) if clock is not None else ():
            raise InputError(f"line {table.lines[row]} has no time of day, but others have one")
        timed = np.flatnonzero(table.filled(time))
        times = read_times(table.rows(timed), time, order, clock) if timed.size else None
        if clock is not None and not isinstance(times, Dates):
            columns.only([time, clock], "time")
    read = {*sites, *axes, name, time, clock, sigma}
    rows = np.repeat(np.arange(len(values)), len(sites))
    return Sheet(
        table=table,
        rows=rows,
        names=names,
        points=[points[row] for row in rows],
        values=values.ravel(),
        sigmas=sigmas[rows],
        times=times,
        timed=timed,
        time_label=table.names[time] if time is not None and table.names else "",
        ignored=[label for c, label in enumerate(table.names) if label and c not in read],
    )


def point_text(point: Point) -> str:
    """A point as in ``(0.5, 2)``, with all the digits that tell it from any other."""
    return f"({', '.join(as_text(coordinate + 0.0) for coordinate in point)})"  # + 0.0: no -0
