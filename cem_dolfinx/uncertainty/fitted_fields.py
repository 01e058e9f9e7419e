"""The fields of a fit: multipliers, their uncertainty, and coefficients that a case can read."""

import io
from collections.abc import Iterator, Mapping
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from mpi4py import MPI

from cem_dolfinx.calibration.fit import Calibration
from cem_dolfinx.case.writer import rendering
from cem_dolfinx.family.family import Family
from cem_dolfinx.family.members.parameter import FIELDS
from cem_dolfinx.family.members.placement import PlacedParameter, multiplier_on_cells
from cem_dolfinx.fields.scalar import Field, Separable, as_field
from cem_dolfinx.fields.time_series import Series
from cem_dolfinx.parallel import Floats, joined, total
from cem_dolfinx.pictures import fits
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.uncertainty.job import Job

#: The cells of a box that are one to a pixel of an array.
BOX_CELLS = ("quadrilateral", "hexahedron")


def write_fitted(job: Job, family: Family, fit: Calibration) -> dict[str, dict[str, str]]:
    """Write the fields of a fit. Return how a case reads each coefficient, from the same folder."""
    members, grid = family._members, job.problem.grid
    varied = filter(members.of, (*FIELDS, *members.base.exchanges))
    things = {_stem(members.base, thing): thing for thing in varied}
    if not things:
        return {}
    arrays, coefficients = {}, []
    for stem, thing in things.items():
        multiplier = multiplier_on_cells(members.of(thing), fit.values)
        for name, field in _parts(members.base, thing):
            arrays[name] = multiplier * field.at_cells()[: len(multiplier)]
            coefficients.append(name)
        arrays[f"{stem}_multiplier"] = multiplier
        arrays[f"{stem}_deviation"] = _deviation(members.of(thing), fit)
    functions = {name: grid.cell_function(values, name) for name, values in arrays.items()}
    job.write_fields("fitted", functions)
    varying = {s: t for s, t in things.items() if any(len(p.names) > 1 for p in members.of(t))}
    if job.draws and varying:
        maps = {
            t: (functions[f"{s}_multiplier"], functions[f"{s}_deviation"])
            for s, t in varying.items()
        }
        sites = [point for point in fit.observations.points if point]
        with rendering(job.journal, "png"):
            fits.maps(job.folder.draft / "multiplier.png", maps, sites, job.case.labels)

    is_raster = bool(job.case.cells) and grid.mesh.topology.cell_name() in BOX_CELLS
    _write_arrays(job, arrays, coefficients if is_raster else [])
    if is_raster:
        return {name: {"file": f"fitted-{name}.npy"} for name in coefficients}
    return {name: {"nearest": "fitted.npz", "variable": name} for name in coefficients}


def uniform_coefficients(family: Family) -> Floats:
    """For each multiplier, the number that it alone multiplies; NaN if there is no such number.

    That is a well's constant rate, or a scalar coefficient that is uniform in the zone.
    """
    members, numbers = family._members, np.full(family.size, np.nan)
    base = members.base
    for each in members.parameters:
        if len(members.of(each.of)) > 1 or each.axes is not None:
            continue
        if each.of in base.wells:
            rate = (base.load.wells or {})[each.of]
            numbers[each.places] = float(rate) if isinstance(rate, Real) else np.nan
        elif field := dict(_parts(base, each.of)).get(_stem(base, each.of)):
            everywhere = np.arange(base.domain.owned_cells)
            cells = base.exchanges[each.of].cells if each.of in base.exchanges else everywhere
            zones, ends = each.numbers[cells, 0], np.full((2, family.size), -np.inf)
            for end, sign in zip(ends, (1, -1), strict=True):
                np.maximum.at(end, zones, sign * field.at_cells()[cells])
            high, minus_low = total(base.comm, ends, MPI.MAX)[:, each.places]
            numbers[each.places] = np.where(high == -minus_low, high, np.nan)
    return numbers


def _stem(problem: Problem, thing: str) -> str:
    """How arrays and files name a coefficient. An exchange's own name may not suit a file."""
    if thing in problem.exchanges:
        return f"conductance_{problem.exchanges[thing].key.removeprefix('exchange[')[:-1]}"
    return thing


def _parts(problem: Problem, thing: str) -> Iterator[tuple[str, Field]]:
    """A coefficient by its name, or a tensor's entries that are not 0; none if it varies in t."""
    if thing == "source":
        if not isinstance(source := problem.load.source, Series | Separable):
            field = as_field(problem.grid, "equation.source", source)
            yield from [] if field.varies_in_time else [(thing, field)]
    elif thing in problem.exchanges:
        if conductance := problem.exchanges[thing].conductance:
            yield _stem(problem, thing), conductance
    elif thing != "diffusion":
        yield thing, getattr(problem, thing)
    elif len(rows := problem._given.diffusion) == 1:
        yield thing, rows[0][0]
    else:
        for i, j in product(range(len(rows)), repeat=2):
            if not rows[i][j].is_zero:
                yield f"diffusion_{'xyz'[i]}{'xyz'[j]}", rows[i][j]


def _deviation(factors: list[PlacedParameter], fit: Calibration) -> Floats:
    """On each owned cell, the deviation √(gᵀCg) of the multiplier's logarithm, g = ∂ln m/∂ln θ."""
    places = np.hstack([each.numbers for each in factors]).T
    shares = [each.weights / each.on_cells(fit.values)[:, None] for each in factors]
    slopes = np.hstack(shares).T * fit.values[places]
    pairs = product(zip(places, slopes, strict=True), repeat=2)
    return np.sqrt(np.maximum(sum(g * h * fit.covariance[i, j] for (i, g), (j, h) in pairs), 0))


def _write_arrays(job: Job, arrays: Mapping[str, Floats], rasters: list[str]) -> None:
    """Write all arrays beside the cells' midpoints, and some as rasters of the case's box."""
    domain, case = job.problem.domain, job.case
    points = joined(job.comm, domain.midpoints[: domain.owned_cells, : domain.dim])
    whole = {name: joined(job.comm, values) for name, values in arrays.items()}

    def files() -> dict[str, bytes]:
        order = np.lexsort(points.T.astype(np.float32))  # so that rounding has no say
        ordered = {name: array[order] for name, array in ({"points": points} | whole).items()}
        written = {"fitted.npz": _saved(np.savez, **ordered)}
        for name in rasters:
            counts = np.array(case.cells)
            lines = case.grid_lines or map(np.linspace, domain.lower, domain.upper, counts + 1)
            pixels = [np.searchsorted(line, x) - 1 for line, x in zip(lines, points.T, strict=True)]
            raster = np.full(counts[::-1], np.nan)  # inactive cells have no data
            raster[tuple(pixels[::-1])] = whole[name]
            written[f"fitted-{name}.npy"] = _saved(np.save, raster)
        return written

    job.folder.write(files)


def _saved(save: Any, *array: Floats, **arrays: Floats) -> bytes:
    save(stream := io.BytesIO(), *array, **arrays)
    return stream.getvalue()
