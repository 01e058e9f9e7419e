"""Whether a discrete problem is well posed: something fixes the level of u, and no flow leaks."""

import warnings

import numpy as np

from cem_dolfinx.errors import AccuracyWarning, InputError
from cem_dolfinx.parallel import Indices, total
from cem_dolfinx.problem.discrete import DiscreteProblem


def check_problem(discrete: DiscreteProblem, bodies: Indices) -> None:
    """Refuse a steady linear problem without a unique solution, and warn of leaks.

    Args:
        discrete: The problem.
        bodies: For each subdomain, the connected body that it belongs to.
    """
    _warn_of_leaks(discrete)
    if discrete.problem.time is None and discrete.problem.reaction is None:
        _require_unique(discrete, bodies)


def _require_unique(discrete: DiscreteProblem, bodies: Indices) -> None:
    """Raise unless the steady problem has one solution.

    A body needs a Dirichlet node, or else nodes whose total flux depends on u and nodes whose
    diffusive flux does.
    """
    broken, problem = discrete.broken, discrete.problem
    area = broken.matrix(discrete.forms.surface(problem.conditions.natural)).diagonal()
    noise = 1e-10 * problem.velocity.top_speed * area
    exchange = discrete.exchange.matrix.diagonal()
    throughflow = discrete.throughflow.matrix.diagonal()
    marks = broken.fixed, abs(exchange) > noise, abs(exchange - throughflow) > noise
    fixed, total_flux, diffusive_flux = (
        np.bincount(bodies, broken.of_all(broken.subdomain_sums(mark))) > 0 for mark in marks
    )
    if not (fixed | (total_flux & diffusive_flux)).all():
        where = "a part of the mesh that touches no other" if len(fixed) > 1 else "it"
        raise InputError(
            f"boundary: the steady problem has no unique solution, as nothing fixes the level of u "
            f"in {where}. Add a dirichlet condition, or a robin one with a positive coefficient."
        )


def _warn_of_leaks(discrete: DiscreteProblem) -> None:
    """Warn if the velocity leaves through facets that no condition names."""
    broken, problem, domain = discrete.broken, discrete.problem, discrete.grid.domain
    speed, closed = problem.velocity.top_speed, problem.conditions.closed
    if not speed or not total(discrete.comm, len(closed)):
        return
    leak, passing = (
        broken.gather.add(broken.matrix(discrete.forms.throughflow(facets)).sum(axis=1))
        for facets in (closed, domain.exterior)
    )
    # A Darcy velocity keeps off the walls only weakly, ∫β·∇v = 0, and that is enough.
    leak = np.minimum(leak, broken.gather.add(discrete.convection.matrix.sum(axis=0)))
    leak, passing = total(discrete.comm, [leak.clip(min=0).sum(), passing.clip(min=0).sum()])
    noise = 1e-4 * speed * np.min(domain.upper - domain.lower) ** (domain.dim - 1)
    if leak > max(0.01 * passing, noise):
        warnings.warn(
            f"Flow leaves through closed facets (∫β·ν = {leak:.3g}), which no boundary "
            'condition names: u piles up there. Give them the type "outflow" to let it out.',
            AccuracyWarning,
            stacklevel=2,
        )
