"""The observations of a calibration, from long tables, wide tables and a file for each site."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx.errors import InputError, choice, naming, positive, warn
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.readers import observation_tables as tables
from cem_dolfinx.readers.common.numerals import is_number
from cem_dolfinx.readers.field_options import FieldOptions
from cem_dolfinx.readers.observation_tables import Point, point_text
from cem_dolfinx.readers.observation_times import Source, common_times
from cem_dolfinx.readers.tables.dates import ORDERS
from cem_dolfinx.readers.tables.in_memory import as_text
from cem_dolfinx.readers.time_series import time_unit

#: What loggers, well logs and MODFLOW write for a missing value.
_USUAL_MARKS = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, 9999, 1e30, -1e30)

type _Places = dict[str, tuple[Point, str]]  #: The point of each name, and where it was given.


@dataclass(frozen=True, eq=False)
class Observations:
    """Readings of u at points, and of fluxes.

    Attributes:
        names: The name of each site. A point without a name gets one like ``"u(0.5, 2)"``.
        points: The point of each site. None: the name has no point, so it must be that of a flux.
        site: For each reading, the index of its site.
        times: The time of each reading, or None if the tables have no time.
        values: The value of each reading.
        sigmas: The deviation of each reading's noise; NaN where none is given.
        origins: Where each reading stands, for messages: ``"heads.csv, line 7"``.
        notes: A line for each file: its rows, sites, gaps skipped, first and last time, and range.
    """

    names: tuple[str, ...]
    points: tuple[tuple[float, ...] | None, ...]
    site: Indices
    times: Floats | None
    values: Floats
    sigmas: Floats
    origins: tuple[str, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class SiteSeries:
    """One site and its own file, or its column of a wide one.

    Attributes:
        name: The name of the site or the flux.
        series: The file.
        at: The point. Without it the point comes from the table of sites, or else it is a flux.
        sigma: The deviation of the noise in the scaled values, where a row gives none.
        variable: The name of the column of values, or its number from 1. By default the column
            called `name` if there is one, or else the only column of values.
        scale: A factor on the values in the file. Its size multiplies the file's deviations.
        unit: The unit of time of the case, in which dates count.
        dates: ``"day-first"``, ``"month-first"`` or ``"year-first"``, if the dates do not tell.
        nodata: The mark of a missing value, as it stands in the file.
    """

    name: str
    series: Path | str
    at: Sequence[float] | None = None
    sigma: float | None = None
    variable: str | int | None = None
    scale: float = 1.0
    unit: str | None = None
    dates: str | None = None
    nodata: float | None = None


def read_observations(
    table: Any = None,
    series: Sequence[SiteSeries] = (),
    *,
    sites: Path | str | Mapping[Any, Sequence[float]] | None = None,
    unit: str | None = None,
    dates: str | None = None,
    start: str | date | None = None,
    nodata: float | None = None,
) -> Observations:
    """Read the observations in a table and in the files of single sites, in the order of the rows.

    The function does not communicate.

    Args:
        table: A long or a wide table: a path, a mapping from names to columns, a DataFrame, a
            structured array or a list of dicts. `Observations` are returned as they are.
        series: Sites with their own files. Their `unit`, `dates` and `nodata` default to these.
        sites: A table of names and coordinates, or a mapping from names to points.
        unit: The unit of time of the case, in which dates count. Numbers are taken as they are.
        dates: ``"day-first"``, ``"month-first"`` or ``"year-first"``, if the dates do not tell.
        start: The date that is t = 0. Without it the earliest date is taken, with a warning.
        nodata: The mark of a missing value.

    Raises:
        InputError: If a table or an option is not valid, or no reading is found.
    """
    if isinstance(table, Observations):
        if series:
            raise InputError("`series` cannot be added to observations that are already read")
        return table
    unit, dates, nodata = _options(unit, dates, nodata)
    places, sources = _places(sites), []
    if table is not None:
        label, row_word = _label(table, "the observations")
        with tables.opened(table, label, places) as rows:
            sheet = tables.read_sheet(rows, places, dates, nodata)
        sources.append(Source(label, row_word, sheet, unit))
    doubts = [doubt for source in sources for doubt in _unnamed_marks(source)]
    for each in series:
        with naming(f"the observation {each.name!r}"):
            source = _read_series(each, places, unit, dates, nodata)
            doubts += _unnamed_marks(source)
            sources.append(_scaled(source, each))
    times, doubts_about_times = common_times(sources, start, dates)
    observations = _joined(sources, times, places)
    for message in doubts + doubts_about_times:
        warn(message)
    return observations


def _label(source: object, otherwise: str) -> tuple[str, str]:
    """What messages call a table and a row of it."""
    return (str(source), "line") if isinstance(source, str | PathLike) else (otherwise, "row")


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _options(unit: Any, dates: Any, nodata: Any) -> tuple[str | None, str | None, float | None]:
    """The options `unit`, `dates` and `nodata`, checked and in their usual spelling."""
    if not (nodata is None or isinstance(nodata, float) or _is_finite(nodata)):
        raise InputError(f"`nodata`: must be a number, not {nodata!r}")
    return (
        None if unit is None else time_unit("`unit`", unit),
        None if dates is None else choice("`dates`", dates, ORDERS),
        nodata,
    )


def _point(key: str, value: Any) -> Point:
    point = list(value) if np.iterable(value) else []
    if len(point) not in (2, 3) or not all(map(_is_finite, point)):
        raise InputError(f"{key}: must be a point of 2 or 3 finite numbers, not {value!r}")
    return tuple(map(float, point))


def _place(places: _Places, name: str, point: Point, origin: str) -> None:
    """Give a name its point, unless it has another one already."""
    known, where = places.setdefault(name, (point, origin))
    if known != point:
        raise InputError(
            f"{name!r} is at {point_text(point)} in {origin}, but at {point_text(known)} in "
            f"{where}; give each name one point"
        )


def _places(sites: Any) -> _Places:
    if sites is None:
        return {}
    if isinstance(sites, Mapping):
        points = {as_text(name): _point(f"`sites`: {name}", at) for name, at in sites.items()}
        return {name: (point, "`sites`") for name, point in points.items()}
    label, row_word = _label(sites, "`sites`")
    with tables.opened(sites, label) as table:
        found = tables.read_sites(table)
    return {name: (point, f"{label}, {row_word} {line}") for name, (point, line) in found.items()}


def _read_series(
    site: SiteSeries, places: _Places, unit: str | None, dates: str | None, nodata: float | None
) -> Source:
    """Read the file of one site, by its own options before the common ones, and note its point."""
    if not (name := as_text(site.name)):
        raise InputError("`name`: must not be empty")
    nodata = nodata if site.nodata is None else site.nodata
    unit, dates, nodata = _options(site.unit or unit, site.dates or dates, nodata)
    variable = FieldOptions(variable=site.variable).request(None).variable
    if site.at is not None:
        _place(places, name, _point("`at`", site.at), "its `at`")
    label, row_word = _label(site.series, "`series`")
    with tables.opened(site.series, label, () if is_number(name) else (name,)) as table:
        sheet = tables.read_site_sheet(table, name, variable, dates, nodata)
    return Source(label, row_word, sheet, unit)


def _scaled(source: Source, site: SiteSeries) -> Source:
    """Apply the `scale` of a site, and its `sigma` where the rows give none."""
    if not _is_finite(site.scale) or site.scale == 0:
        raise InputError(f"`scale`: must be a finite number other than 0, not {site.scale!r}")
    sigmas = abs(site.scale) * source.sheet.sigmas
    if site.sigma is not None:
        sigmas[np.isnan(sigmas)] = positive("`sigma`", site.sigma)
    values = site.scale * source.sheet.values
    return replace(source, sheet=replace(source.sheet, values=values, sigmas=sigmas))


def _unnamed_marks(source: Source) -> list[str]:
    """A warning for each of the usual marks of a missing value that is among the values."""
    sheet = source.sheet
    return [
        f"{source.origin(sheet.rows[cells[0]])}: {mark:g} is taken as a reading ({cells.size} in "
        f"all), but often marks a missing value; if it does, give `nodata = {mark:g}`"
        for mark in _USUAL_MARKS
        if (cells := np.flatnonzero(sheet.values == mark)).size
    ]


def _joined(sources: Sequence[Source], times: Sequence[Floats], places: _Places) -> Observations:
    """The readings of all tables less their gaps, given the time of each row of each table."""
    names, origins, notes, numbers = [], [], [], []
    for source, row_times in zip(sources, times, strict=True):
        sheet = source.sheet
        sites = list(sheet.names)
        for cell, point in enumerate(sheet.points):
            if point is not None:
                sites[cell] = sites[cell] or f"u{point_text(point)}"
                _place(places, sites[cell], point, source.origin(sheet.rows[cell]))
        kept = np.flatnonzero(~np.isnan(sheet.values))
        names += [sites[cell] for cell in kept]
        origins += [source.origin(row) for row in sheet.rows[kept]]
        numbers.append(np.array([row_times[sheet.rows], sheet.values, sheet.sigmas])[:, kept])
        notes.append(_note(source, sites, kept, numbers[-1][0]))
    if not names:
        raise InputError(f"there is no reading: {'; '.join(notes) or 'give a table or a series'}")
    all_times, values, sigmas = np.hstack(numbers)
    if (steady := np.isnan(all_times)).any() and not steady.all():
        raise InputError(
            f"{origins[steady.argmax()]} has no time, but {origins[steady.argmin()]} has one; "
            "give a time to all readings or to none"
        )
    index = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return Observations(
        names=tuple(index),
        points=tuple(places[name][0] if name in places else None for name in index),
        site=np.array([index[name] for name in names]),
        times=None if steady.all() else all_times,
        values=values,
        sigmas=sigmas,
        origins=tuple(origins),
        notes=tuple(notes),
    )


def _note(source: Source, sites: Sequence[str], kept: Indices, times: Floats) -> str:
    """What a table held, given the site of each cell, the cells with readings and their times."""
    sheet, read = source.sheet, {sites[cell] for cell in kept}
    counts = {"row": len(sheet.table.lines), "site": len(read), "gap": len(sites) - len(kept)}
    parts = [", ".join(f"{n} {word}{'s' * (n != 1)}" for word, n in counts.items()) + " skipped"]
    for label, numbers in ((sheet.time_label or "time", times), ("values", sheet.values[kept])):
        if np.isfinite(numbers).any():
            parts.append(f"{label} from {numbers.min():g} to {numbers.max():g}")
    if dropped := [site for site in dict.fromkeys(sites) if site and site not in read]:
        parts.append(f"dropped, as no reading is left: {', '.join(dropped)}")
    if sheet.ignored:
        parts.append(f"columns not read: {', '.join(sheet.ignored)}")
    return f"{source.label}: {'; '.join(parts)}"
