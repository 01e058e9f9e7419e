"""The observations of a calibration, from long tables, wide tables and a file for each site."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx.errors import InputError, naming, positive, warn
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.readers.common.numerals import is_number
from cem_dolfinx.readers.observation_tables import (
    Places,
    Point,
    Readings,
    read_all,
    read_one,
    read_sites,
)
from cem_dolfinx.readers.options import SeriesOptions, is_finite, time_unit
from cem_dolfinx.readers.sheet import Sheet, opened
from cem_dolfinx.readers.tables.dates import Dates, parse_dates
from cem_dolfinx.readers.tables.in_memory import as_text

_COMMON = ("unit", "dates", "nodata")  #: The options of the table that serve single sites too.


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


@dataclass
class SiteSeries(SeriesOptions):
    """One site and its own file, or its column or its rows of a larger one.

    Attributes:
        name: The name of the site or the flux.
        series: The file.
        at: The point. Without it the point comes from the table of sites, or else it is a flux.
        sigma: The deviation of the noise in the scaled values, where a row gives none.
        scale: A factor on the values in the file. Its size multiplies the file's deviations.
    """

    name: str
    series: Path | str
    at: Sequence[float] | None = None
    sigma: float | None = None
    scale: float = 1.0


def read_observations(
    table: Any = None,
    series: Sequence[SiteSeries] = (),
    *,
    sites: Path | str | Mapping[Any, Sequence[float]] | None = None,
    start: str | date | None = None,
    **options: Any,
) -> Observations:
    """Read the observations in a table and in the files of single sites, in the order of the rows.

    The function does not communicate.

    Args:
        table: A long or a wide table: a path, a mapping from names to columns, a DataFrame, a
            structured array or a list of dicts. `Observations` are returned as they are.
        series: Sites with their own files. Their `unit`, `dates` and `nodata` default to
            ``options``, and so do `time` and `skip` if there is no table.
        sites: A table of names and coordinates, or a mapping from names to points.
        start: The date that is t = 0. Without it the earliest date is taken, with a warning.
        **options: `unit`, `dates`, `time`, `skip` and `nodata`, as in `read_series`.

    Raises:
        InputError: If a table or an option is not valid, or no reading is found.
    """
    if isinstance(table, Observations):
        if series:
            raise InputError("`series` cannot be added to observations that are already read")
        return table
    places, sources, checked = _places(sites), [], SeriesOptions(**options)
    if table is not None:
        with opened(table, checked, "the observations", places) as rows:
            sources.append(read_all(rows, places, checked))
    for each in series:
        keys = options if table is None else _COMMON
        common: Any = {key: options.get(key) for key in keys if getattr(each, key) is None}
        with naming(f"the observation {each.name!r}"):
            sources.append(_read_series(replace(each, **common), places))
    sheets = [source.sheet for source in sources]
    observations = _joined(sources, _origin(sheets, start, checked.dates), places)
    for sheet in sheets:
        sheet.warn()
    _warn_of_units(sheets)
    return observations


def _point(key: str, value: Any) -> Point:
    point = list(value) if np.iterable(value) else []
    if len(point) not in (2, 3) or not all(map(is_finite, point)):
        raise InputError(f"{key}: must be a point of 2 or 3 finite numbers, not {value!r}")
    return tuple(map(float, point))


def _point_text(point: Point) -> str:
    """A point as in ``(0.5, 2)``, with all the digits that tell it from any other."""
    return f"({', '.join(as_text(coordinate + 0.0) for coordinate in point)})"  # + 0.0: no -0


def _place(places: Places, name: str, point: Point, origin: str) -> None:
    """Give a name its point, unless it has another one already."""
    known, where = places.setdefault(name, (point, origin))
    if known != point:
        raise InputError(
            f"{name!r} is at {_point_text(point)} in {origin}, but at {_point_text(known)} in "
            f"{where}; give each name one point"
        )


def _places(sites: Any) -> Places:
    if sites is None:
        return {}
    if isinstance(sites, Mapping):
        points = {as_text(name): _point(f"`sites`: {name}", at) for name, at in sites.items()}
        return {name: (point, "`sites`") for name, point in points.items()}
    with opened(sites, SeriesOptions(), "`sites`") as table:
        return read_sites(table)


def _read_series(site: SiteSeries, places: Places) -> Readings:
    """Read the file of one site, and note its point."""
    if not (name := as_text(site.name)):
        raise InputError("`name`: must not be empty")
    if not is_finite(site.scale) or site.scale == 0:
        raise InputError(f"`scale`: must be a finite number other than 0, not {site.scale!r}")
    if site.at is not None:
        _place(places, name, _point("`at`", site.at), "its `at`")
    sigma = math.nan if site.sigma is None else positive("`sigma`", site.sigma)
    with opened(site.series, site, "`series`", () if is_number(name) else (name,)) as table:
        readings = read_one(table, name, site)
    sigmas = np.nan_to_num(abs(site.scale) * readings.sigmas, nan=sigma)
    return replace(readings, sigmas=sigmas, scale=site.scale)


def _origin(sheets: Sequence[Sheet], start: object, order: str | None) -> datetime | None:
    """The date that is t = 0. All dates must agree in their unit, and in having a zone or none."""
    dated = [
        (s.table.source, s.times, s.options.unit) for s in sheets if isinstance(s.times, Dates)
    ]
    if len(units := {unit: label for label, _, unit in dated if unit}) > 1:
        found = " and ".join(f"in {unit} in {label}" for unit, label in units.items())
        raise InputError(f"dates would count {found}; `unit` is the one unit of time of the case")
    zones = {dates.zoned: label for label, dates, _ in dated}
    if start is not None:
        try:
            given = parse_dates([as_text(start)], np.array([1]), order)
        except InputError as error:
            cause = str(error).replace("a number, or a date like the others", "a date")
            raise InputError(f"`start`: {cause.removeprefix('line 1: ')}") from None
        zones.setdefault(given.zoned, "`start`")
    if len(zones) > 1:
        raise InputError(
            f"{zones[False]} has no time zone, but {zones[True]} has one; give all dates a zone, "
            "as in 2024-01-31 13:45+01:00, or none"
        )
    if start is not None:
        return given.moments[0]
    if not dated:
        return None
    moment, cell, label = min((*min(zip(d.moments, d.cells, strict=True)), n) for n, d, _ in dated)
    if units:  # or else the lack of a unit is refused
        warn(
            f"the dates of the observations count from the earliest, {cell} in {label}; give "
            "`start`, the date that is t = 0 of the case"
        )
    return moment


def _warn_of_units(sheets: Sequence[Sheet]) -> None:
    """Warn if the headers of times that are numbers name different units."""
    units: dict[str, str] = {}
    for sheet in (each for each in sheets if not isinstance(each.times, Dates)):
        for word in re.findall(r"[a-z]+", sheet.time_label.lower()):
            with suppress(InputError):
                units.setdefault(time_unit("", word), sheet.table.source)
    if len(set(units.values())) > 1:
        found = " and ".join(f"in {unit} in {label}" for unit, label in units.items())
        warn(f"the times are {found}, but numbers are taken as they are; convert them to one unit")


def _joined(sources: Sequence[Readings], origin: datetime | None, places: Places) -> Observations:
    """The readings of all tables less their gaps, with dates counted from an origin."""
    names, origins, notes, numbers = [], list[str](), [], []
    for readings in sources:
        sheet, table, sites = readings.sheet, readings.sheet.table, []
        for row, (site, point) in enumerate(readings.sites):
            site = site or f"u{_point_text(point or ())}"
            sites.append([name or site for name in readings.names])
            if point is not None:
                _place(places, sites[-1][0], point, table.where(row))
        rows, columns = np.nonzero(~np.isnan(sheet.values))
        with naming(table.source):
            times = sheet.since(origin, "`start`")[rows]
        values = readings.scale * sheet.values[rows, columns]
        numbers.append(np.array([times, values, readings.sigmas[rows]]))
        names += (read := [sites[row][column] for row, column in zip(rows, columns, strict=True)])
        origins += map(table.where, rows.tolist())
        dropped = {site for row in sites for site in row} - {*read, "u()"}
        notes.append(f"{table.source}: {_note(readings, {*read}, dropped, numbers[-1])}")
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


def _note(readings: Readings, read: set[str], dropped: set[str], numbers: Floats) -> str:
    """What a table held, given its sites with and without readings, and their times and values."""
    sheet = readings.sheet
    counts = {"row": len(sheet.values), "site": len(read), "gap": np.isnan(sheet.values).sum()}
    parts = [", ".join(f"{n} {word}{'s' * int(n != 1)}" for word, n in counts.items()) + " skipped"]
    time = sheet.time_label if sheet.table.names else "time"
    for label, row in ((time, numbers[0]), ("values", numbers[1])):
        if np.isfinite(row).any():
            parts.append(f"{label} from {row.min():g} to {row.max():g}")
    if dropped:
        parts.append(f"dropped, as no reading is left: {', '.join(sorted(dropped))}")
    if readings.ignored:
        parts.append(f"columns not read: {', '.join(readings.ignored)}")
    return "; ".join(parts)
