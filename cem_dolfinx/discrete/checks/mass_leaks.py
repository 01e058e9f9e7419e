"""Warnings of a velocity that makes or loses mass: by its divergence, or through closed walls."""

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.errors import warn
from cem_dolfinx.parallel import Floats, Indices, total

#: A leak or a divergence draws a warning above this share of the flow across the domain.
MATTERS = 0.01
#: In a run, a leak must also move this share of ∫ capacity by the final time to draw a warning.
MOVES = 1e-3
_DARCY = (
    "For a Darcy flow, take solution.darcy_velocity(), or { darcy = ... } in a case, and not −k∇p."
)


def warn_of_leaks(discrete: DiscreteProblem) -> None:
    """Warn if the velocity crosses facets that no condition names, or has a divergence.

    Both are tested with each nodal function v, as the equations are. The divergence is
    ∫_∂Ω (β·ν) v − ∫ β·∇v, which sees a jump of the normal component too.
    """
    broken, problem, domain = discrete.broken, discrete.problem, discrete.grid.domain
    if not problem.velocity.top_speed:
        return

    def outflow(facets: Indices) -> Floats:
        return broken.gather.add(broken.matrix(discrete.forms.throughflow(facets)).sum(axis=1))

    # The flow across the domain is ∫|β| over the domain's length along the flow.
    rates = np.abs(problem.velocity.cells[: domain.owned_cells]) / (domain.upper - domain.lower)
    densities = np.linalg.norm(rates, axis=1), problem.capacity.at_cells()[: domain.owned_cells]
    crossing, held = total(discrete.comm, [domain.volumes @ each for each in densities]).tolist()
    limit = max(MATTERS * crossing, MOVES * held / problem.time.end if problem.time else 0.0)
    leak = outflow(problem.conditions.closed)
    leaves, enters = total(discrete.comm, [leak.clip(min=0).sum(), -leak.clip(max=0).sum()])
    is_darcy = problem.velocity.flow is not None
    hint = "" if is_darcy else f" {_DARCY}"
    if leaves > limit:
        warn(
            f"Flow leaves through closed facets (∫β·ν = {leaves:.3g}), which no boundary condition "
            f'names: u piles up there. Give them the type "outflow" to let it out.{hint}'
        )
    if enters > limit:
        warn(
            f"Flow enters through closed facets (∫β·ν = {-enters:.3g}), which no boundary "
            'condition names: it dilutes u. If it is meant to, give them the type "neumann".'
            f"{hint}"
        )
    if not is_darcy:
        carried = broken.gather.add(discrete.convection.matrix.sum(axis=0))
        size = float(total(discrete.comm, np.abs(outflow(domain.exterior) - carried).sum()))
        if size > limit:
            warn(
                f"The velocity has a divergence (∫|∇·β| = {size:.3g}, "
                f"{100 * size / crossing:.3g} % of the flow across the domain), so u "
                "is not conserved, and no flux shows what is lost. Give a velocity without one, "
                f"on a mesh that resolves it. {_DARCY}"
            )
