"""The panels of a tracer in a Darcy flow: the head, the wells, the plume and its breakthrough."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_dolfinx.kernels.forms import compile_form
from cem_dolfinx.mesh.shared import function_space, zero_function
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.parallel import total
from cem_dolfinx.pictures.gathered import gather
from cem_dolfinx.pictures.labels import Labels
from cem_dolfinx.pictures.panel import Chart, Panel, WellMark
from cem_dolfinx.problem.darcy_velocity import Flow
from cem_dolfinx.problem.problem import Problem

#: The quantiles of the head that the colours span. The peaks at the wells would take them all.
QUANTILES = 0.01, 0.99
CONTOURS = 18  #: The most contours of the head.
#: A plume counts as in the domain while that holds this share of the most that it has held.
INSIDE = 0.9
#: An outlet's discharge q is above this share of the largest |q|, as its curve is flux / q.
LEAST_DISCHARGE = 1e-6


class Plume:
    """Picks the step of a run that shows a tracer best: the last before much of it has left.

    Attributes:
        solution: The latest step that held `INSIDE` of the most tracer that any has held.
    """

    def __init__(self) -> None:
        self.solution: Solution | None = None
        self._most = 0.0

    def offer(self, solution: Solution) -> None:
        """Consider the next step. Time 0 does not count, as nothing has moved."""
        if solution.step:
            held = abs(solution.budget().held)
            self._most = max(self._most, held)
            if held >= INSIDE * self._most:
                self.solution = solution


def head_panel(problem: Problem, flow: Flow, labels: Labels) -> Panel:
    """The head with its contours, and the streamlines; in 3-D, in the middle layer."""
    from matplotlib.ticker import MaxNLocator

    head, is_solid = gather(flow.pressure), problem.domain.dim == 3
    low, high = np.quantile(head.values, QUANTILES) if len(head.values) else (0, 0)
    levels = MaxNLocator(CONTOURS, steps=[1, 2, 5, 10]).tick_values(low, high)
    space, components = function_space(problem.grid.mesh, ("DG", 1)), []
    if (velocity := problem.velocity.expression) is not None:
        values = problem.grid.sampled(velocity, space.element.interpolation_points)
        for axis in (0, 1):
            component = zero_function(space)
            component.x.array[space.dofmap.list] = values[..., axis]
            components.append(gather(component))
    return Panel(
        labels.title("u", "head or pressure")
        + (", middle layer" if is_solid else " and streamlines"),
        head,
        colours="coolwarm",
        limits=(low, high),
        normal=2 if is_solid else None,
        levels=[level for level in levels if low < level < high],
        velocity=components,
    )


def well_marks(problem: Problem) -> list[WellMark]:
    """Each well of a problem and of its flow that is not idle, at the middle of its cells."""
    marks, midpoints = [], problem.domain.midpoints[:, :2]
    for name, well in problem.wells.items():
        for injects, (cells, amounts) in {True: well.fed, False: well.drawn}.items():
            *moments, rate = total(problem.comm, [*amounts @ midpoints[cells], amounts.sum()])
            if rate and not well.is_exchange:
                marks.append(WellMark(name, np.array(moments) / rate, injects))
    return marks


def breakthrough(
    problem: Problem, times: ArrayLike, fluxes: Mapping[str, ArrayLike], labels: Labels
) -> Chart:
    """The mean u of the outflow, flux / discharge, at each outlet among the names of ``fluxes``."""
    discharges = {name: _discharge(problem, name) for name in fluxes}
    least = LEAST_DISCHARGE * max(map(abs, discharges.values()), default=0)
    curves = {name: np.asarray(fluxes[name]) / q for name, q in discharges.items() if q > least}
    return Chart(labels.title("u", "$u$", "Breakthrough: {}"), np.asarray(times), curves)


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
