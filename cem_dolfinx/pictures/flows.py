"""The panels of a tracer in a Darcy flow: pressure with streamlines, and breakthrough curves."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_dolfinx.parallel import joined, total
from cem_dolfinx.pictures.gathered import gather
from cem_dolfinx.pictures.panel import Chart, Panel
from cem_dolfinx.problem.darcy_velocity import Flow
from cem_dolfinx.problem.problem import Problem


def pressure_panel(problem: Problem, flow: Flow) -> Panel:
    """The pressure and the streamlines; in 3-D, in the middle layer."""
    domain = problem.domain
    velocities = joined(problem.comm, problem.velocity.cells[: domain.owned_cells])
    pressure = gather(flow.pressure)
    # The peaks at the wells would take all the colours.
    low, high = np.quantile(pressure.values, [0.01, 0.99]) if len(pressure.values) else (0, 0)
    return Panel(
        "Pressure and streamlines" + ", middle layer" * (domain.dim == 3),
        pressure,
        colours="cividis",
        limits=(low, high),
        normal=2 if domain.dim == 3 else None,
        velocities=velocities,
    )


def breakthrough(problem: Problem, times: ArrayLike, fluxes: Mapping[str, ArrayLike]) -> Chart:
    """The mean u of the fluid that leaves by each outlet among some wells and boundaries."""
    discharges = {name: _discharge(problem, name) for name in fluxes}
    least = 1e-6 * max(map(abs, discharges.values()), default=0)
    curves = {name: np.asarray(fluxes[name]) / q for name, q in discharges.items() if q > least}
    return Chart("Breakthrough: $u$ of the outflow", np.asarray(times), curves)


def _discharge(problem: Problem, name: str) -> float:
    """The fluid that leaves in unit time."""
    if (well := problem.wells.get(name)) is not None:
        return float(total(problem.comm, well.drawn.amounts.sum()))
    grid, labelled = problem.grid, problem.conditions.labelled
    facets = labelled[name] if name in labelled else grid.domain.facets(name)
    ds = grid.ds(np.intersect1d(facets, grid.domain.exterior))
    form = fem.form(ufl.dot(problem.velocity.expression, ufl.FacetNormal(grid.mesh)) * ds)
    return float(total(problem.comm, fem.assemble_scalar(form)))
