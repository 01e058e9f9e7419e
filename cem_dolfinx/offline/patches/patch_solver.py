"""The problems on oversampled patches, solved on the interfaces and spread over the ranks."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from cem_dolfinx.kernels.dense import add_block
from cem_dolfinx.offline.patches.condensation import CondensedElements
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.offline.patches.nested_dissection import Block, Dissection, Front, FrontalSolver
from cem_dolfinx.parallel import Floats, Indices, Mask, collective, deliver, distinct
from cem_dolfinx.progress import Progress, silent, tracked
from cem_dolfinx.solvers import Options, Solver, serial_matrix

#: A rank keeps factorised patches in `KEPT_MEMORY` bytes, or `KEPT_PER_NODE` a node if more.
KEPT_MEMORY, KEPT_PER_NODE = 400 * 2**20, 650
#: The most right-hand sides in one solve. A solve copies them a few times, fastest in the cache.
SOLVE_COLUMNS = 192


def kept_memory(nodes: float) -> float:
    """The bytes in which a rank with so many fine nodes may keep factorised patches.

    Without those factors, an error estimate would take about as much memory.
    """
    return max(KEPT_MEMORY, KEPT_PER_NODE * nodes)


@dataclass(frozen=True, eq=False)
class Columns:
    """Some columns of a wide matrix whose other columns are zero. They can be added.

    Attributes:
        numbers: The numbers of the columns in the wide matrix, ascending.
        values: The entries of these columns, as a dense array.
    """

    numbers: Indices
    values: Floats

    def __add__(self, other: "Columns") -> "Columns":
        numbers, rows = distinct([self.numbers, other.numbers]), np.arange(len(self.values))
        values = np.zeros((len(rows), len(numbers)))
        for each in (self, other):
            add_block(values, rows, np.searchsorted(numbers, each.numbers), each.values)
        return Columns(numbers, values)

    def split(self, number: int) -> tuple["Columns", "Columns"]:
        """The columns whose numbers are below ``number``, and the other columns."""
        cut = np.searchsorted(self.numbers, number)
        before = Columns(self.numbers[:cut], self.values[:, :cut])
        return before, Columns(self.numbers[cut:], self.values[:, cut:])


#: A callback for a group, ascending global nodes of its patch, and the solutions at those nodes.
type Receiver = Callable[[int, Indices, Columns], None]


class PatchSolver:
    """Solves B u = load on the patches of this rank, for which it fetches a halo of elements.

    Every patch matrix is a principal submatrix of the sum of the elements' Schur complements. Its
    unknowns are the interface nodes whose elements all lie in the patch.

    Args:
        condensed: This rank's elements.
        cover: The patches.
        options: PETSc's options; the patches' KSP reads those under the prefix ``patch``.
        keep: Whether to keep the factorisations for later loads, as far as `kept_memory` goes.

    Attributes:
        blocks: The Schur complement of each element of the halo.
    """

    def __init__(
        self, condensed: CondensedElements, cover: Cover, options: Options, *, keep: bool = False
    ) -> None:
        self.condensed, self.cover, self._given, self._keeps = condensed, cover, options, keep
        self.broken, self.elements = broken, elements = condensed.broken, condensed.elements
        self.options = options.scope("patch", {"ksp_type": "preonly"})
        outgoing = {
            e.index: (broken.numbers[e.interface], broken.multiplicity[e.interface], e.schur)
            for e in elements
        }
        halo = cover.fetch(outgoing)
        self._numbers = distinct(numbers for numbers, _, _ in halo.values())
        self._multiplicity = np.zeros(len(self._numbers), int)
        self.blocks = {}
        for index, (numbers, multiplicity, schur) in halo.items():
            nodes = np.searchsorted(self._numbers, numbers)
            self._multiplicity[nodes] = multiplicity
            self.blocks[index] = Block(nodes, np.ones(len(nodes)), schur)
        self._kept: dict[int, tuple[Front, ...]] = {}
        self._counted: set[int] = set()  # patches share fronts
        self._room = kept_memory(broken.size) if keep else 0

    def updated(self, condensed: CondensedElements, stale: Mask) -> "PatchSolver":
        """A solver for new elements, with the kept factors of the groups that are not ``stale``."""
        other = PatchSolver(condensed, self.cover, self._given, keep=self._keeps)
        for group, fronts in self._kept.items():
            if not stale[group]:
                other._keep(group, fronts)
        return other

    def solutions(
        self, loads: Mapping[int, Columns], progress: Progress = silent
    ) -> Iterator[tuple[int, Mask, Columns]]:
        """Solve this rank's patches, each for the sum of its group's loads.

        Only the call communicates; iterating does not.

        Args:
            loads: The interface loads of this rank's elements. One that is left out has none.
            progress: Told of each patch.

        Returns:
            For each patch with a load: its group, its unknowns among the halo's nodes, and the
            solutions.
        """
        return self._solutions(self.cover.fetch(loads, groups_only=True), progress)

    def sweep(
        self, loads: Mapping[int, Columns], receive: Receiver, progress: Progress = silent
    ) -> None:
        """Solve all patches, and call ``receive`` on each rank with its part of every solution."""
        comm, owners = self.broken.comm, self.cover.partition.owners
        parcels = defaultdict(list)
        solutions = self.solutions(loads, progress)
        with collective(comm):
            for group, unknown, solved in solutions:
                patch, nodes = self.cover.patch(group), self._numbers[unknown]
                ranks = np.unique(owners[patch]).tolist()
                for rank in ranks:
                    rows: Any = slice(None)
                    if len(ranks) > 1:
                        rows = self._holders(patch[owners[patch] == rank])[unknown] > 0
                    part = group, nodes[rows], Columns(solved.numbers, solved.values[rows])
                    if rank == comm.rank:
                        receive(*part)
                    else:
                        parcels[rank].append(part)
        for parcel in deliver(comm, parcels):
            for part in parcel:
                receive(*part)

    def _holders(self, elements: Indices) -> Indices:
        """How many of some elements hold each node."""
        nodes = np.concatenate([self.blocks[element].nodes for element in elements.tolist()])
        return np.bincount(nodes, minlength=len(self._numbers))

    def _solutions(
        self, loads: Mapping[int, Columns], progress: Progress
    ) -> Iterator[tuple[int, Mask, Columns]]:
        dissection = Dissection(self.cover, self.blocks, self._multiplicity)
        for group in tracked(self.cover.owned.tolist(), "patches", progress):
            members = [member for member in self.cover.groups[group].tolist() if member in loads]
            if not any(loads[member].values.any() for member in members):
                continue
            unknown = self._holders(self.cover.patch(group)) == self._multiplicity
            row, columns = np.cumsum(unknown) - 1, distinct(loads[m].numbers for m in members)
            sides = np.zeros((row[-1] + 1, len(columns)))
            for member in members:
                places = np.searchsorted(columns, loads[member].numbers)
                add_block(sides, row[self.blocks[member].nodes], places, loads[member].values)
            with self._solver(group, unknown, dissection) as solver:
                for chunk in np.array_split(sides, -(-len(columns) // SOLVE_COLUMNS), axis=1):
                    chunk[:] = solver.solve(chunk)
            del solver
            yield group, unknown, Columns(columns, sides)

    def _solver(self, group: int, unknown: Mask, dissection: Dissection) -> Solver:
        """A KSP for a patch. Its matrix is assembled only if the options need one."""
        patch, frontal = self.cover.patch(group), None
        if "pc_type" not in self.options:
            fronts = self._kept.get(group) or dissection.factorise(patch, unknown)
            self._keep(group, fronts)
            frontal = FrontalSolver(fronts, unknown)
        if frontal is None or "ksp_type" in self.options:
            return Solver(serial_matrix(self._assemble(patch, unknown)), self.options, frontal)
        size = np.count_nonzero(unknown)
        shell = PETSc.Mat().createPython((size, size), comm=MPI.COMM_SELF)
        return Solver(shell, self.options, frontal)

    def _keep(self, group: int, fronts: tuple[Front, ...]) -> None:
        """Keep a patch's factors for later loads, while there is room."""
        if self._room > 0 and group not in self._kept:
            self._kept[group] = fronts
            self._room -= sum(front.nbytes for front in fronts if id(front) not in self._counted)
            self._counted.update(map(id, fronts))

    def _assemble(self, patch: Indices, unknown: Mask) -> sp.csr_array:
        """The sum of the Schur complements of a patch's elements, on its unknowns."""
        blocks = [self.blocks[element] for element in patch.tolist()]
        rows = np.concatenate([np.repeat(b.nodes, len(b.nodes)) for b in blocks])
        columns = np.concatenate([np.tile(b.nodes, len(b.nodes)) for b in blocks])
        values = np.concatenate([b.schur.ravel() for b in blocks])
        return sp.csr_array((values, (rows, columns)), (len(unknown),) * 2)[unknown][:, unknown]
