"""Steady flows between closed walls, whose data balances and whose level is that of mean zero."""

import numpy as np

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.errors import InputError
from cem_dolfinx.fields.scalar import is_number_zero
from cem_dolfinx.parallel import Floats, Mask
from cem_dolfinx.problem.problem import Problem

#: In a closed piece, what leaves may differ from what enters by this share of the latter.
BALANCED = 1e-6
NO_LEVEL = "boundary: the steady problem has no unique solution, as nothing fixes the level of u"
ADD_A_LEVEL = "Add a dirichlet condition, a robin one with a positive coefficient, or an exchange"


def anchors(problem: Problem) -> Mask:
    """Which local nodes are held at 0: one in each closed piece of a flow that something drives.

    A piece is driven by a well in it or, if it is the whole mesh, by any data.
    """
    grid, conditions, domain = problem.grid, problem.conditions, problem.domain
    is_flow = not (problem.time or problem.velocity.top_speed) and problem.reaction is None
    if not (is_flow and problem.decay.is_zero):
        return np.zeros(len(grid.points), bool)
    levelling = [p.facets for p in conditions.parts if p.type == "dirichlet" or p.coefficient]
    wells = [well.fed.cells for well in problem.wells.values()]
    pieces, none = domain.pieces, domain.cells[:0]
    behind = domain.cells_behind(np.concatenate([none, *levelling]))
    is_open = pieces.holding(
        np.concatenate([behind, *(x.cells for x in problem.exchanges.values())])
    )
    data = problem.load.source, *problem.boundary_values(problem.load)
    has_data = any(x is not None and not is_number_zero(x) for x in data)
    is_driven = pieces.holding(np.concatenate([none, *wells])) | (pieces.count == 1 and has_data)
    if not (is_closed := is_driven & ~is_open).any():
        return np.zeros(len(grid.points), bool)
    last = pieces.last(grid.node_pieces, grid.node_keys, is_closed)
    return grid.shared_sum(np.flatnonzero(last)) > 0


def require_balance(broken: BrokenSpace, anchored: Mask, load: Floats) -> None:
    """Raise unless a broken load sums to zero over each piece with an anchor."""
    enters, leaves, is_closed = broken.piece_sums(load.clip(min=0), -load.clip(max=0), anchored)
    if (wrong := (is_closed > 0) & (np.abs(enters - leaves) > BALANCED * enters)).any():
        where = "it" if len(wrong) == 1 else "a piece of the mesh"
        gap = (enters - leaves)[wrong][0]
        raise InputError(
            f"{NO_LEVEL} in {where}, and its wells and sources do not balance: they sum to "
            f"{gap:.6g}, where {enters[wrong][0]:.6g} enters. {ADD_A_LEVEL}; or make them "
            "sum to 0."
        )


def means(broken: BrokenSpace, anchored: Mask, volumes: Floats, u: Floats) -> Floats:
    """The mean of a broken function over each piece with an anchor, and 0 elsewhere."""
    integral, volume, is_closed = broken.piece_sums(volumes * u, volumes, anchored)
    return np.where(is_closed > 0, integral / volume, 0.0)[broken.pieces]
