"""Warnings of a velocity that makes or loses mass: by its divergence, or at the boundary."""

from contextlib import suppress
from numbers import Real

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.fields.scalar import FieldLike
from cem_dolfinx.fields.time_series import Series
from cem_dolfinx.parallel import Floats, Indices, total

#: A leak or a divergence draws a warning above this share of the flow across the domain.
MATTERS = 0.01
#: In a run, a leak must also move this share of ∫ capacity by the final time to draw a warning.
MOVES = 1e-3
_DARCY = (
    "For a Darcy flow, take solution.darcy_velocity(), or { darcy = ... } in a case, and not −k∇p."
)
_OPEN = 'Use type = "open", whose value is the u of what enters.'


def warn_of_leaks(discrete: DiscreteProblem) -> None:
    """Warn if the velocity crosses facets whose condition does not suit it, or has a divergence.

    Both are tested with each nodal function v, as the equations are. The divergence is
    ∫_∂Ω (β·ν) v − ∫ β·∇v, which sees a jump of the normal component too.
    """
    broken, problem, domain = discrete.broken, discrete.problem, discrete.grid.domain
    if not problem.velocity.top_speed:
        return

    def outflow(facets: Indices) -> Floats:
        return broken.gather.add(broken.matrix(discrete.forms.throughflow(facets)).sum(axis=1))

    def passing(facets: Indices) -> list[float]:
        """The fluid that leaves through some facets, and that which enters."""
        leak = outflow(facets)
        return total(discrete.comm, [leak.clip(min=0).sum(), -leak.clip(max=0).sum()]).tolist()

    # The flow across the domain is ∫|β| over the domain's length along the flow.
    rates = np.abs(problem.velocity.cells[: domain.owned_cells]) / (domain.upper - domain.lower)
    densities = np.linalg.norm(rates, axis=1), problem.capacity.at_cells()[: domain.owned_cells]
    crossing, held = total(discrete.comm, [domain.volumes @ each for each in densities]).tolist()
    limit = max(MATTERS * crossing, MOVES * held / problem.time.end if problem.time else 0.0)
    leaves, enters = passing(problem.conditions.closed)
    is_darcy = problem.velocity.flow is not None
    hint = "" if is_darcy else f" {_DARCY}"
    if leaves > limit:
        warn(
            f"Flow leaves through closed facets (∫β·ν = {leaves:.3g}), which no boundary condition "
            f'names: u piles up there. Give them the type "outflow" or "open" to let it out.'
            f"{hint}"
        )
    if enters > limit:
        warn(
            f"Flow enters through closed facets (∫β·ν = {-enters:.3g}), which no boundary "
            'condition names: it dilutes u. If it is meant to, give them the type "open".'
            f"{hint}"
        )
    values = problem.boundary_values(problem.load)
    for part, value in zip(problem.conditions.parts, values, strict=True):
        is_given_flux = part.type in ("neumann", "robin") and not part.coefficient
        if part.type == "outflow" or (is_given_flux and _is_uniform(value)):
            leaves, enters = passing(part.facets)
            if part.type == "outflow" and enters > limit:
                warn(
                    f'{part.key}: flow enters through this "outflow" boundary (∫β·ν = '
                    f"{-enters:.3g}). It brings in the u that is there already, and flushes "
                    f"nothing. {_OPEN}"
                )
            elif is_given_flux and min(leaves, enters) > limit:
                warn(
                    f'{part.key}: flow both enters and leaves through this "{part.type}" boundary '
                    f"({enters:.3g} and {leaves:.3g}). Its total flux is given, so u piles up "
                    f"where the flow leaves. {_OPEN}"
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


def _is_uniform(value: FieldLike) -> bool:
    """Whether a boundary value is the same on all facets, so that it cannot follow the flow."""
    if isinstance(value, str):
        with suppress(InputError):  # reading the load will say what is wrong
            return not Formula(value, "t").uses - {"t"}
    return value is None or isinstance(value, Real | Series)
