"""The readings in one table of observations, long or wide, and the table of the sites."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.options import SeriesOptions
from cem_dolfinx.readers.sheet import Sheet, is_kind, mixture, site_sheet, time_of
from cem_dolfinx.readers.tables.cells import GAPS
from cem_dolfinx.readers.tables.roles import Columns
from cem_dolfinx.readers.tables.table import Table

_SIDE = re.compile(r"(?:east|north)(?!ing)", re.IGNORECASE)
#: The names of the rows in which a spreadsheet sums up the others.
_SUMMARY = re.compile(r"(?:grand |sub)?totals?|sum|mean|average|median", re.IGNORECASE)

type Point = tuple[float, ...]
type Places = dict[str, tuple[Point, str]]  #: The point of each name, and where it was given.


@dataclass(frozen=True)
class Readings:
    """The values in one table, with their sites.

    Attributes:
        sheet: The values and their times.
        names: The site of each column of values; "" where the rows give it.
        sites: The name and the point that each row gives, if any.
        sigmas: The deviation that each row gives, or NaN.
        ignored: The names of the columns that are not read.
        scale: A factor on the values, which the deviations already have.
    """

    sheet: Sheet
    names: list[str]
    sites: list[tuple[str, Point | None]]
    sigmas: Floats
    ignored: list[str]
    scale: float = 1.0


def read_sites(table: Table) -> Places:
    """Read a table of names and coordinates."""
    columns = Columns.of(table)
    name, axes = columns.name(), columns.axes()
    if not axes:
        raise columns.missing("coordinates", "`x` and one `y`")
    if name is None:
        raise columns.missing("names of the sites", "`name`")
    sites: Places = {}
    names = table.cells[:, name].tolist()
    for row, (site, point) in enumerate(zip(names, _points(table, axes), strict=True)):
        if not site or point is None:
            raise InputError(f"line {table.lines[row]}: a site needs a name and its coordinates")
        if site in sites:
            first, line = table.lines[[names.index(site), row]]
            raise InputError(f"line {line}: {site!r} is already in line {first}; keep one")
        sites[site] = point, table.where(row)
    return sites


def read_all(table: Table, sites: Collection[str], options: SeriesOptions) -> Readings:
    """Read a long table, with a reading in each row, or a wide one, with a column for each site."""
    if not table.names and table.width > 2 and table.kind(0) == "word":  # PEST's bore samples
        table = replace(table, names=["name", "date", *["time"] * (table.width - 3), "value"])
    columns = Columns.of(table, sites)
    if not table.names:
        raise columns.missing("values", "`value`, beside `x` and `y` or `name`")
    apart = [column for column, name in enumerate(table.names) if name in sites]
    time = time_of(table, options, apart, is_series=False)
    if time and time.rivals:
        raise InputError(time.doubt(table))
    # In a wide table, "east" and "north" name the fluxes through two sides.
    axes = [c for c in columns.having("x", "y") if not _SIDE.match(table.names[c])]
    if axes or columns.having("name") or (columns.having("value") and columns.axes()):
        if (value := columns.only(columns.having("value", "flux"), "value")) is None:
            raise columns.missing("values", "`value`")
        found = _readings(Sheet.of(table, options, [value], time), columns, [""], long=True)
        kinds = [c for c in range(table.width) if is_kind(table, c)]
        rows = {c: zip(found.sites, table.cells[:, c], strict=True) for c in kinds}
        mixed = [c for c in kinds if len(set(rows[c])) > len(set(found.sites))]
        doubts = [mixture(table, column, "keep one for each site") for column in mixed]
        doubts += [
            f"the row {name!r} is taken for a site; remove it if it sums up the others, or else "
            "rename it or list it in `sites`"
            for name in dict.fromkeys(name for name, point in found.sites if point)
            if name not in sites and _SUMMARY.fullmatch(name)
        ]
        return replace(found, sheet=replace(found.sheet, doubts=doubts))
    if columns.having("value"):
        raise columns.missing("site of each value", "`name`, or two `x` and `y`")
    if time is None and len(table.lines) > 1:
        raise columns.missing("times of its rows", "`time`, or else one `name` and one `value`")
    wide = _wide_columns(columns, time.columns if time else [], sites)
    return _readings(Sheet.of(table, options, [*wide], time), columns, [*wide.values()], long=False)


def read_one(table: Table, name: str, options: SeriesOptions) -> Readings:
    """Read one site: its own file, its column of a wide table, or its rows of a long one."""
    sheet = site_sheet(table, options, name)
    columns = Columns.of(sheet.table, [name])
    long = columns.roles[sheet.columns[0]] in ("value", "flux")
    return _readings(sheet, columns, [name], long=long)


def _wide_columns(columns: Columns, time: list[int], sites: Collection[str]) -> dict[int, str]:
    """The site or flux of each column of a wide table. Columns of remarks are left out."""
    table, found = columns.table, dict[int, str]()
    for column in columns.having(None, "flux", "x", "y", "z"):
        label = table.names[column]
        name = label if label in sites else re.sub(r"\s*[(\[].*[)\]]$", "", label)
        is_text = table.filled(column).any() and not columns.has_numbers(column)
        if column in time or (
            name not in sites and (is_text or (not column and table.is_counter(0)))
        ):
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


def _readings(sheet: Sheet, columns: Columns, names: list[str], *, long: bool) -> Readings:
    """Add to the values their deviations and, in a long table, the site of each row."""
    table, sigma, used = sheet.table, columns.sigma(), ~np.isnan(sheet.values).all(axis=1)
    name, axes = (columns.name(), columns.axes()) if long else (None, [])
    marks, sigmas = sheet.options.nodata or (), np.full(len(used), np.nan)
    sigmas = sigmas if sigma is None else table.column_with_gaps(sigma, marks)
    for row in np.flatnonzero(used & (sigmas <= 0)):
        raise InputError(f"line {table.lines[row]}: sigma must be above 0, not {sigmas[row]:g}")
    cells = [""] * len(used) if name is None else table.cells[:, name].tolist()
    rows = zip(cells, _points(table, axes), strict=True)
    sites = [("" if point and cell.lower() in GAPS else cell, point) for cell, point in rows]
    for row in np.flatnonzero(used) if "" in names else ():
        if sites[row] == ("", None):
            raise InputError(f"line {table.lines[row]}: its value has neither a name nor a point")
    read = {*sheet.columns, *axes, name, sigma, *(sheet.time.columns if sheet.time else ())}
    ignored = [label for c, label in enumerate(table.names) if label and c not in read]
    return Readings(sheet, names, sites, sigmas, ignored)
