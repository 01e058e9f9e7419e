"""Coarse elements for a graded box, in which neither equal lengths nor equal counts will do.

Boxes of equal length hold wildly different numbers of cells. Boxes with as many cells along each
axis are as stretched as their cells, and need a mode for every node along their length.
"""

import numpy as np

from cem_dolfinx.mesh.named_mesh import NamedMesh
from cem_dolfinx.parallel import Floats, Indices, total

#: A box is graded if along some axis its cells differ in length by more than this factor.
GRADED = 2.0
#: No element is cut to fewer cells than this across.
THINNEST = 3
#: A rank whose grid lines cross in over this many points for each cell has no rectilinear mesh.
MOST_CROSSINGS = 30


def graded_lines(domain: NamedMesh) -> list[Floats] | None:
    """The grid lines along each axis, if the cells lie in a graded rectilinear grid."""
    comm, lines = domain.comm, [np.unique(extents) for extents in domain.extents]
    cells = domain.mesh.topology.index_map(domain.dim).size_global
    if comm.allreduce(int(np.prod([len(x) for x in lines], dtype=float) > MOST_CROSSINGS * cells)):
        return None
    lines = [np.unique(np.concatenate(comm.allgather(x))) for x in lines]
    crossed = [
        np.diff(np.searchsorted(x, ends), axis=0).max(initial=0)
        for x, ends in zip(lines, domain.extents, strict=True)
    ]
    if comm.allreduce(int(max(crossed) > 1)):
        return None
    return lines if any(np.diff(x).max() > GRADED * np.diff(x).min() for x in lines) else None


def halved_boxes(
    domain: NamedMesh, lines: list[Floats], parts: int, reach: Floats | float
) -> Indices:
    """For each owned cell, its box among about ``parts`` boxes with similar numbers of cells.

    Each box is halved by count, across the side that is longest in units of the ``reach`` of
    diffusion. So the boxes come as near to cubes as their cells allow.
    """
    midpoints = domain.midpoints[: domain.owned_cells].T
    places = np.column_stack(
        [np.searchsorted(x, m) - 1 for x, m in zip(lines, midpoints, strict=False)]
    )
    most = np.sqrt(2) * domain.mesh.topology.index_map(domain.dim).size_global / parts
    starts, stops = np.zeros((1, domain.dim), int), np.array([[len(x) - 1 for x in lines]])
    labels, cells = np.zeros(len(places), int), np.arange(len(places))
    while True:
        sides = [x[stops[:, axis]] - x[starts[:, axis]] for axis, x in enumerate(lines)]
        lengths = np.column_stack(sides) / reach * (stops - starts >= 2 * THINNEST)
        counts = total(domain.comm, np.bincount(labels, minlength=len(starts)))
        if not (is_cut := (counts > most) & lengths.any(axis=1)).any():
            return labels
        cut, axes = np.flatnonzero(is_cut), lengths.argmax(axis=1)
        middles = (starts + stops)[np.arange(len(axes)), axes] // 2
        added = len(starts) + np.cumsum(is_cut) - 1
        moves = is_cut[labels] & (places[cells, axes[labels]] >= middles[labels])
        labels = np.where(moves, added[labels], labels)
        starts, stops = np.vstack([starts, starts[cut]]), np.vstack([stops, stops[cut]])
        stops[cut, axes[cut]] = starts[added[cut], axes[cut]] = middles[cut]
