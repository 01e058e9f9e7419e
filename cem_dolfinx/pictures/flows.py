"""The panels of a tracer in a Darcy flow: pressure with streamlines, and breakthrough curves."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_dolfinx.kernels.forms import compile_form
from cem_dolfinx.parallel import joined, total
from cem_dolfinx.pictures.gathered import gather
from cem_dolfinx.pictures.panel import Chart, Panel
from cem_dolfinx.problem.darcy_velocity import Flow
from cem_dolfinx.problem.problem import Problem

#: The quantiles of the pressure that the colours span. The peaks at the wells would take them all.
QUANTILES = 0.01, 0.99
#: An outlet's discharge q is above this share of the largest |q|, as its curve is flux / q.
LEAST_DISCHARGE = 1e-6


def pressure_panel(problem: Problem, flow: Flow) -> Panel:
    """The pressure and the streamlines; in 3-D, in the middle layer."""
    domain = problem.domain
    velocities = joined(problem.comm, problem.velocity.cells[: domain.owned_cells])
    pressure = gather(flow.pressure)
    low, high = np.quantile(pressure.values, QUANTILES) if len(pressure.values) else (0, 0)
    title = "Pressure and streamlines" + ", middle layer" * (domain.dim == 3)
    panel = Panel(title, pressure, colours="cividis", limits=(low, high), velocities=velocities)
    return replace(panel, normal=2) if domain.dim == 3 else panel


def breakthrough(problem: Problem, times: ArrayLike, fluxes: Mapping[str, ArrayLike]) -> Chart:
    """The mean u of the outflow, flux / discharge, at each outlet among the names of ``fluxes``."""
    discharges = {name: _discharge(problem, name) for name in fluxes}
    least = LEAST_DISCHARGE * max(map(abs, discharges.values()), default=0)
    curves = {name: np.asarray(fluxes[name]) / q for name, q in discharges.items() if q > least}
    return Chart("Breakthrough: $u$ of the outflow", np.asarray(times), curves)


def _discharge(problem: Problem, name: str) -> float:
    """The volume of fluid that leaves in unit time by a well, or by a boundary: ∫ β·ν ds."""
    if (well := problem.wells.get(name)) is not None:
        return float(total(problem.comm, well.drawn.amounts.sum()))
    if name in problem.exchanges:  # a tracer's own exchange moves no fluid
        return 0.0
    grid, labelled = problem.grid, problem.conditions.labelled
    facets = labelled[name] if name in labelled else grid.domain.facets(name)
    ds = grid.ds(np.intersect1d(facets, grid.domain.exterior))
    form = compile_form(ufl.dot(problem.velocity.expression, ufl.FacetNormal(grid.mesh)) * ds)
    return float(total(problem.comm, fem.assemble_scalar(form)))
