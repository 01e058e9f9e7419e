"""Whether a discrete problem is well posed: something fixes the level of u, and no flow leaks."""

import numpy as np

from cem_dolfinx.discrete.checks.mass_leaks import warn_of_leaks
from cem_dolfinx.discrete.closed_flows import ADD_A_LEVEL, NO_LEVEL
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.upwinding import warn_of_smearing
from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.mesh.point_location import Candidates
from cem_dolfinx.parallel import Mask, scrambled, total

#: Contact between pieces is tested at about so many facets at most, as each rank gets them all.
SEARCHED = 20_000
#: Contact is tested just outside a facet, by this share of the way from its cell's midpoint to it.
_OUTSIDE = 0.02
#: An exchange or a flow through the boundary below this share of the top speed is rounding.
_NOISE = 1e-10


def check_problem(discrete: DiscreteProblem) -> None:
    """Refuse a steady linear problem without a unique solution, and warn of leaks and gaps."""
    _warn_of_unjoined_pieces(discrete.grid)
    warn_of_leaks(discrete)
    if discrete.problem.is_upwind:
        own = discrete.diffusion.matrix - discrete.upwinding.matrix
        warn_of_smearing(discrete.broken, discrete.problem, own, discrete.gram.matrix)
    if discrete.problem.time is None and discrete.problem.reaction is None:
        _require_unique(discrete)


def floating_pieces(discrete: DiscreteProblem, absorbs: Mask) -> Mask:
    """The pieces of the mesh in which nothing fixes the level of a steady u.

    A piece needs a fixed node, or one of the copies that ``absorbs`` marks; or else nodes whose
    total flux depends on u and nodes whose diffusive flux does.
    """
    broken, problem = discrete.broken, discrete.problem
    area = broken.matrix(discrete.forms.surface(problem.conditions.natural)).diagonal()
    noise = _NOISE * problem.velocity.top_speed * area
    exchange = discrete.exchange.matrix.diagonal()
    throughflow = discrete.throughflow.matrix.diagonal()
    marks = broken.fixed | absorbs, abs(exchange) > noise, abs(exchange - throughflow) > noise
    fixed, total_flux, diffusive_flux = broken.piece_sums(*marks) > 0
    return ~(fixed | (total_flux & diffusive_flux))


def _require_unique(discrete: DiscreteProblem) -> None:
    """Raise unless something fixes the level of a steady u in every piece of the mesh."""
    grid = discrete.grid
    floating = floating_pieces(discrete, discrete.absorption.matrix.diagonal() != 0)
    if floating.all():
        raise InputError(f"{NO_LEVEL} in it. {ADD_A_LEVEL}.")
    if floating.any():
        grid.require(
            ~floating[grid.domain.pieces.labels],
            grid.domain.midpoints,
            None,
            f"{NO_LEVEL} in {floating.sum()} of the {len(floating)} pieces of the mesh, which "
            "share no node. One lies",
            f"{ADD_A_LEVEL}; or join the pieces, or leave these out with mesh.active",
        )


def _warn_of_unjoined_pieces(grid: Grid) -> None:
    """Warn if just outside a facet of one piece lies a cell of another."""
    domain, comm = grid.domain, grid.comm
    if (pieces := domain.pieces).count == 1:
        return
    facets = domain.facets("all") if domain.is_restricted else domain.exterior
    cells, x = domain.cells_behind(facets), domain.facet_midpoints(facets)
    outside = (x + _OUTSIDE * (x - domain.midpoints[cells]))[:, : grid.dim]
    within = ((outside > domain.lower) & (outside < domain.upper)).all(axis=1)
    chosen = within & (scrambled(grid.keys(x)) * total(comm, within.sum()) < SEARCHED)
    points, own = (
        np.concatenate(comm.allgather(a[chosen])) for a in (outside, pieces.labels[cells])
    )
    near = Candidates.of(domain, points)
    meets = (near.excess <= 0) & (pieces.labels[near.cells] != own[near.points])
    if found := comm.allreduce(sorted(points[near.points[meets]].tolist())[:1]):
        position = ", ".join(f"{x:.6g}" for x in min(found))
        warn(
            f"The mesh has {pieces.count} pieces, and near ({position}) two of them touch but "
            "share no node, so nothing passes between them. If they are meant to be one, fuse "
            "them: in Gmsh, with BooleanFragments or Coherence."
        )
