"""Coarse elements from METIS, for a mesh that boxes do not suit."""

import numpy as np
import pymetis

from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.offline.partition.elements import NUDGE, contacts, unit_midpoints
from cem_dolfinx.parallel import Indices, collective, total

#: METIS sees clusters of cells in place of cells: about this many for each element, or more.
CLUSTERS = 48
#: Clusters are halved at most this often along an axis, which keeps them wider than `NUDGE`.
MOST_HALVINGS = 28


def graph_labels(grid: Grid, parts: int, cells: int) -> Indices:
    """For each owned cell, its part among ``parts``, in a mesh of so many ``cells``.

    METIS sees small clusters of cells, so no rank needs the graph of all cells.
    """
    clusters, weights = _clusters(grid, max(1, cells // (parts * CLUSTERS)))
    links = contacts(grid, clusters, len(weights))
    links.setdiag(0)
    links.eliminate_zeros()
    labels = None
    with collective(grid.comm):
        if grid.comm.rank == 0:
            graph = pymetis.CSRAdjacency(links.indptr.tolist(), links.indices.tolist())
            sizes = {"vweights": weights.tolist(), "eweights": links.data.tolist()}
            labels = np.array(pymetis.part_graph(parts, graph, recursive=True, **sizes)[1])
    return grid.comm.bcast(labels)[clusters]


def _clusters(grid: Grid, most: int) -> tuple[Indices, Indices]:
    """Halve boxes down to ``most`` cells. Return each owned cell's box, and the boxes' sizes."""
    extent = grid.domain.upper - grid.domain.lower
    unit = unit_midpoints(grid) + NUDGE
    labels = np.zeros(len(unit), int)
    sizes = total(grid.comm, np.array([len(unit)]))
    halvings = np.zeros(grid.dim, int)
    while sizes.max() > most and halvings.max() < MOST_HALVINGS:
        axis = np.argmax(extent / 2.0**halvings)
        halvings[axis] += 1
        side = (unit[:, axis] * 2.0 ** halvings[axis]).astype(int) % 2
        labels = 2 * labels + side * (sizes > most)[labels]
        sizes = total(grid.comm, np.bincount(labels, minlength=2 * len(sizes)))
        labels, sizes = (np.cumsum(sizes > 0) - 1)[labels], sizes[sizes > 0]
    return labels, sizes
