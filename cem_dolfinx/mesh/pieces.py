"""The pieces of a mesh: the sets of cells that shared vertices connect."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components

from cem_dolfinx.parallel import Gather, Indices, Mask, offset, total


@dataclass(frozen=True)
class Pieces:
    """The connected parts of a mesh. All ranks number them alike.

    Attributes:
        count: The number of pieces.
        labels: The piece of each local cell.
    """

    comm: MPI.Comm
    count: int
    labels: Indices

    @staticmethod
    def of(comm: MPI.Comm, mesh: Mesh) -> "Pieces":
        """Find each rank's own pieces, and join those that share a vertex with another rank's."""
        vertices = mesh.topology.index_map(0)
        corners = mesh.topology.connectivity(mesh.topology.dim, 0)
        # A graph of the vertices and then the cells, in which each cell points to its corners.
        size = vertices.size_local + vertices.num_ghosts
        edges = np.ones(len(corners.array)), corners.array, np.pad(corners.offsets, (size, 0))
        graph = sp.csr_array(edges, (size + corners.num_nodes,) * 2)
        count, local = connected_components(graph, directed=False)
        local, cells = np.split(local + offset(comm, count), [size])
        theirs = Gather(comm, vertices.size_local, vertices.ghosts).read(local)
        links = np.unique([local[vertices.size_local :], theirs], axis=1)
        starts, ends = np.hstack(comm.allgather(links))
        count, joined = components(starts, ends, comm.allreduce(count))
        return Pieces(comm, count, joined[cells])

    def holding(self, cells: Indices) -> Mask:
        """Which pieces hold any of some cells, of this rank or another."""
        return total(self.comm, np.bincount(self.labels[cells], minlength=self.count)) > 0

    def last(self, labels: Indices, keys: Indices, chosen: Mask) -> Mask:
        """Mark, in each ``chosen`` piece, the cell or node with the largest key of all ranks.

        ``labels`` and ``keys`` hold the piece and the key of each of this rank's cells or nodes.
        """
        top = np.full(self.count, -1)
        np.maximum.at(top, labels, keys)
        return chosen[labels] & (keys == total(self.comm, top, MPI.MAX)[labels])


def components(starts: Indices, ends: Indices, size: int) -> tuple[int, Indices]:
    """The number of connected parts of a graph with some edges, and the part of each vertex."""
    graph = sp.csr_array((np.ones(len(starts), bool), (starts, ends)), (size, size))
    return connected_components(graph, directed=False)
