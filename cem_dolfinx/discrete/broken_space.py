"""The twin of the fine space that is discontinuous between subdomains."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import cpp, fem, graph  # type: ignore[attr-defined]
from mpi4py import MPI
from petsc4py import PETSc

from cem_dolfinx.discrete.assembler import Assembler, is_over_all_cells
from cem_dolfinx.mesh import shared
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import (
    Floats,
    Gather,
    Indices,
    Mask,
    deliver,
    distinct,
    numbered,
    offset,
    scrambled,
    total,
)
from cem_dolfinx.solvers import distributed_matrix

INTERIOR, INTERFACE, DIRICHLET = range(3)
#: Each subdomain has a pseudo-random whole number below this. Their sum over a node's subdomains,
#: which is exact in float64, names the face that the node lies on.
_MARKS = 2**40


class BrokenSpace:
    """A copy of the fine nodes for each subdomain, held by the rank that owns the subdomain.

    One ordinary assembly on this space gives a block-diagonal matrix whose blocks are the matrices
    of the subdomains' submeshes, and DOLFINx sends each to its owner, however the mesh is spread.

    A *broken* array has a row for each copy. A function repeats its value in all copies of a node.
    A load holds each subdomain's share, and the shares of a node add up to its entry.

    The copies of a subdomain are contiguous: first the interior ones, then those on the interface
    with others, face by face, then the Dirichlet ones. Their order does not depend on the ranks.
    One node of an island counts as on the interface, as the interior would float without it.

    Args:
        grid: The fine grid.
        labels: The subdomain of each owned cell.
        owners: The rank of each subdomain.
        fixed: Whether each local node has a Dirichlet condition.

    Attributes:
        count: The number of subdomains.
        owned: The subdomains of this rank.
        bounds: For each owned subdomain, the first rows of its interior, interface and Dirichlet
            copies, and the end of its rows.
        numbers: The global node of each copy.
        pieces: The connected piece of the mesh that each copy lies in.
        multiplicity: For each copy, the number of copies of its node.
        fixed: Whether each copy has a Dirichlet condition.
        fixed_nodes: Whether each owned node has a Dirichlet condition.
        gather: Reads the copies from an array over the owned nodes, and adds shares into one.
    """

    def __init__(self, grid: Grid, labels: Indices, owners: Indices, fixed: Any) -> None:
        self.grid, self.comm, self.labels, self.count = grid, grid.comm, labels, len(owners)
        self.fixed_nodes = fixed[: grid.nodes.size_local]
        self.owned = np.flatnonzero(owners == self.comm.rank)
        stride, owned_nodes = grid.nodes.size_global, grid.nodes.size_local

        cell_nodes = grid.numbers[grid.space.dofmap.list[: len(labels)]]
        pairs = labels[:, None].astype(np.int64) * stride + cell_nodes
        needed, corner_copy = numbered(pairs.ravel())
        ranks = owners[needed // stride]
        parcels = {int(r): (self.comm.rank, needed[ranks == r]) for r in np.unique(ranks)}
        requests = deliver(self.comm, parcels)
        held = distinct([pairs for _, pairs in requests])

        subdomains, numbers = np.divmod(held, stride)
        gather = Gather(self.comm, owned_nodes, numbers)
        marks = np.column_stack([np.ones(len(held)), np.floor(scrambled(subdomains) * _MARKS)])
        multiplicity, faces = gather.read(gather.add(marks)).T
        kinds = np.where(multiplicity > 1, INTERFACE, INTERIOR)
        kinds[gather.read(self.fixed_nodes)] = DIRICHLET
        keys, pieces = gather.read(grid.node_keys), gather.read(grid.node_pieces)
        kinds[_anchors(pieces, keys, kinds)] = INTERFACE
        sections = 3 * subdomains + kinds
        order = np.lexsort((keys, faces, sections))

        self.size = len(order)
        self.numbers, self.keys, self.pieces = numbers[order], keys[order], pieces[order]
        self.multiplicity = multiplicity[order].astype(np.int32)
        self.fixed = kinds[order] == DIRICHLET
        self.bounds = np.searchsorted(sections[order], 3 * self.owned[:, None] + np.arange(4))
        self.gather = Gather(self.comm, owned_nodes, self.numbers)

        self.start = offset(self.comm, self.size)
        place = np.empty_like(order)
        place[order] = self.start + np.arange(self.size)
        answers = {rank: place[np.searchsorted(held, pairs)] for rank, pairs in requests}
        copies = np.empty_like(needed)
        copies[np.argsort(ranks, kind="stable")] = np.concatenate(
            [needed[:0], *deliver(self.comm, answers)]
        )
        self.space = _twin(grid, self._dofmap(copies, ranks, corner_copy.reshape(pairs.shape)))
        self._assembler = Assembler(self.comm, labels, owners, np.append(0, self.bounds[:, 3]))
        self._vertices = grid.mesh.geometry.x.copy()  # a user may move them

    def fits(self, grid: Grid) -> bool:
        """Whether a grid has the same cells and nodes, in the same places and on the same ranks."""
        own = self.grid
        if grid.comm != self.comm:
            return False
        pairs = (
            (grid.mesh.geometry.x, self._vertices),
            (grid.mesh.geometry.dofmaps[0], own.mesh.geometry.dofmaps[0]),
            (grid.space.dofmap.list, own.space.dofmap.list),
            (grid.numbers, own.numbers),
        )
        return not total(self.comm, sum(not np.array_equal(*pair) for pair in pairs))

    def has_moved(self) -> bool:
        """Whether a vertex of the mesh, on any rank, is no longer where this space found it."""
        return bool(total(self.comm, np.any(self.grid.mesh.geometry.x != self._vertices), MPI.LOR))

    def on(self, grid: Grid) -> "BrokenSpace":
        """This space on a grid that it `fits`. Its matrices start from those assembled here."""
        other = copy(self)
        other.grid, other._assembler = grid, self._assembler.successor()
        other.space = _twin(grid, self.space.dofmap._cpp_object)
        return other

    @cached_property
    def points(self) -> Floats:
        """The coordinates of the copies."""
        return self.read(self.grid.points)

    def read(self, nodal: Any) -> Any:
        """The broken array that repeats, in each copy, a value that is given at the local nodes."""
        return self.gather.read(nodal[: self.grid.nodes.size_local])

    def join(self, function: Floats) -> Floats:
        """The values of a broken function at the owned nodes."""
        return self.gather.add((function.T / self.multiplicity).T)

    def share(self, load: Floats) -> Floats:
        """Break a load that is given at the owned nodes into equal shares."""
        return (self.gather.read(load).T / self.multiplicity).T

    def summed(self, loads: Floats) -> Floats:
        """The entries of broken loads at the owned nodes, with zero at the Dirichlet ones."""
        nodal = self.gather.add(loads)
        nodal[self.fixed_nodes] = 0
        return nodal

    def proportions(self, weights: Floats) -> Floats:
        """Each copy's share of the sum of some weights over the copies of its node."""
        return weights / self.read(self.gather.add(weights))

    def largest(self, values: Floats) -> float:
        """The largest absolute entry on any rank; infinite if any is not finite."""
        local = np.abs(values).max(initial=0)
        return float(total(self.comm, local if np.isfinite(local) else np.inf, MPI.MAX))

    def widest_range(self, function: Floats) -> float:
        """The largest difference between two values of a broken function in one piece."""
        ends = np.full((2, self.grid.domain.pieces.count), -np.inf)
        np.maximum.at(ends[0], self.pieces, function)
        np.maximum.at(ends[1], self.pieces, -function)
        return float(total(self.comm, ends, MPI.MAX).sum(axis=0).max())

    def mean(self, function: Floats) -> float:
        """The mean of a broken function over the nodes."""
        summed = total(self.comm, np.sum(function / self.multiplicity))
        return float(summed / self.grid.nodes.size_global)

    def require_finite(self, values: Floats, what: str) -> None:
        """Raise if a broken array holds NaN or infinity, and say where."""
        if self.largest(values) == np.inf:
            self.grid.require(np.isfinite(values), self.points, values, f"{what} must be finite")

    def subdomains(self) -> list[tuple[int, slice]]:
        """Each subdomain of this rank, with its rows in a broken array."""
        spans = zip(self.owned.tolist(), self.bounds.tolist(), strict=True)
        return [(index, slice(start, end)) for index, (start, *_, end) in spans]

    def of_all(self, values: Any) -> Floats:
        """Collect a number of each subdomain of this rank into an array over all subdomains."""
        array = np.zeros(self.count)
        array[self.owned] = values
        return total(self.comm, array)

    def subdomain_sums(self, values: Floats) -> Floats:
        """The sum of a broken array over each subdomain of this rank."""
        sizes = self.bounds[:, 3] - self.bounds[:, 0]
        return np.bincount(np.repeat(np.arange(len(sizes)), sizes), values, len(sizes))

    def piece_sums(self, *arrays: Floats | Mask) -> Floats:
        """The sum of each broken array (a row) over each piece of the mesh, on all ranks."""
        sums = [np.bincount(self.pieces, each, self.grid.domain.pieces.count) for each in arrays]
        return total(self.comm, np.array(sums, float))

    def holding(self, rows: Indices) -> Mask:
        """For every subdomain, whether it holds any of the rows that the ranks give."""
        places = np.searchsorted(self.bounds[:, 3], rows, side="right")
        return self.of_all(np.bincount(places, minlength=len(self.owned))) > 0

    def differing(self, first: sp.csr_array, second: sp.csr_array) -> Mask:
        """For every subdomain, whether two block-diagonal matrices differ in its block."""
        if first is second:
            return self.holding(np.zeros(0, int))
        if np.may_share_memory(first.indices, second.indices):
            return self.holding(first.indices[first.data != second.data])
        return self.holding((first != second).indices)

    def matrix(self, *forms: ufl.Form | None) -> sp.csr_array:
        """Assemble the sum of some bilinear forms: the blocks of this rank's subdomains.

        The result may be shared with other callers, so do not write to it.
        """
        blocks = [
            self._assembler.cell_matrix(form)
            if is_over_all_cells(form)
            else self._assembler.matrix(self.grid.compiled(form))
            for form in forms
            if form is not None
        ]
        return sum(blocks[1:], blocks[0]) if blocks else sp.csr_array((self.size, self.size))

    def release(self) -> None:
        """Free the assembler's work matrix, which only speeds up the next call of `matrix`."""
        self._assembler.release()

    def coupled(self, blocks: sp.csr_array) -> PETSc.Mat:
        """Sum a block-diagonal matrix into the fine one, with unit rows at the Dirichlet nodes."""
        numbers = np.where(self.fixed, -1, self.numbers)
        return distributed_matrix(self.comm, blocks, numbers, self.fixed_nodes)

    def vector(self, form: fem.Form) -> Floats:
        """Assemble a linear form: the shares of this rank's subdomains."""
        return self._assembler.vector(form)

    def _dofmap(self, copies: Indices, ranks: Indices, cells: Indices) -> cpp.fem.DofMap:
        """The dof map in which owned cell c has the global copies ``copies[cells[c]]``."""
        fine, remote = self.grid.space, ranks != self.comm.rank
        local = np.where(remote, self.size + np.cumsum(remote) - 1, copies - self.start)
        ghosts, ghost_owners = copies[remote], ranks[remote].astype(np.int32)
        index_map = shared.index_map(fine.mesh, self.size, ghosts, ghost_owners)
        table = np.zeros_like(fine.dofmap.list)  # ghost cells are never assembled
        table[: len(cells)] = local[cells]
        links = graph.adjacencylist(table)._cpp_object
        return cpp.fem.DofMap(fine.dofmap.dof_layout, index_map, 1, links, 1)


def _twin(grid: Grid, dofmap: cpp.fem.DofMap) -> fem.FunctionSpace:
    """The fine space with another dof map."""
    fine = grid.space
    twin = cpp.fem.FunctionSpace_float64(fine.mesh._cpp_object, fine.element._cpp_object, dofmap)
    return fem.FunctionSpace(fine.mesh, fine.ufl_element(), twin)


def _anchors(pieces: Indices, keys: Indices, kinds: Indices) -> Indices:
    """The last copy of each island: a piece of the mesh that has interior copies alone."""
    floating = np.flatnonzero(np.bincount(pieces, kinds != INTERIOR)[pieces] == 0)
    floating = floating[np.lexsort((keys[floating], pieces[floating]))]
    return floating[np.diff(pieces[floating], append=-1) != 0]
