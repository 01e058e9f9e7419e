"""The problems on oversampled patches, solved on the interfaces and spread over the ranks."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from cem_dolfinx.offline.cover import Cover
from cem_dolfinx.offline.element import Element
from cem_dolfinx.offline.fronts import Block, Dissection, Front, FrontalSolver
from cem_dolfinx.parallel import Floats, Indices, Mask, collective, deliver, distinct
from cem_dolfinx.problem.broken import BrokenSpace
from cem_dolfinx.progress import Progress, silent, tracked
from cem_dolfinx.solvers import Options, Solver, serial_matrix

#: The memory in which a rank keeps factorised patches for later loads, in bytes.
KEPT_MEMORY = 400 * 2**20
#: The most right-hand sides that go into one solve, in bytes: a solve copies them a few times.
SOLVE_MEMORY = 200 * 2**20

#: Takes a group, the global numbers of some nodes of its patch in order, and the solutions there.
type Receiver = Callable[[int, Indices, Floats], None]


class Patches:
    """Solves B u = load on the patches of this rank, for which it fetches a halo of elements.

    Every patch matrix is a principal submatrix of the sum of the elements' Schur complements. Its
    unknowns are the interface nodes whose elements all lie in the patch.

    Args:
        cover: The patches.
        broken: The space of the elements' nodes.
        elements: This rank's elements.
        options: Those of the KSP come under ``patch``.
        keep: Whether to keep the factorisations for later loads, as far as `KEPT_MEMORY` goes.

    Attributes:
        blocks: The Schur complement of each element of the halo.
    """

    def __init__(
        self,
        cover: Cover,
        broken: BrokenSpace,
        elements: Sequence[Element],
        options: Options,
        *,
        keep: bool = False,
    ) -> None:
        self.cover, self.broken, self.elements = cover, broken, elements
        self.options = options.scope("patch", {"ksp_type": "preonly"})
        outgoing = {
            e.index: (broken.numbers[e.interface], broken.multiplicity[e.interface], e.schur)
            for e in elements
        }
        halo = self._fetch(outgoing, cover.needs())
        self._numbers = distinct(numbers for numbers, _, _ in halo.values())
        self._multiplicity = np.zeros(len(self._numbers), int)
        self.blocks = {}
        for index, (numbers, multiplicity, schur) in halo.items():
            nodes = np.searchsorted(self._numbers, numbers)
            self._multiplicity[nodes] = multiplicity
            self.blocks[index] = Block(nodes, np.ones(len(nodes)), schur)
        self._group_needs = cover.needs(own_only=True)
        self._kept: dict[int, tuple[Front, ...]] = {}
        self._counted: set[int] = set()  # patches share fronts
        self._room = KEPT_MEMORY if keep else 0

    def solutions(
        self, loads: Mapping[int, Floats], summed: int, progress: Progress = silent
    ) -> Iterator[tuple[int, Mask, Floats]]:
        """Solve this rank's patches, each for all of its group's loads at once.

        Only the call communicates; iterating does not.

        Args:
            loads: The interface loads of this rank's elements.
            summed: The number of their last columns that add up over a group. Each of the other
                columns is a right-hand side of its own.
            progress: Told of each patch.

        Returns:
            For each patch with a load: its group, its unknowns among the halo's nodes, and the
            solutions, those of the summed loads last.
        """
        return self._solutions(self._fetch(loads, self._group_needs), summed, progress)

    def sweep(
        self,
        loads: Mapping[int, Floats],
        summed: int,
        receive: Receiver,
        progress: Progress = silent,
    ) -> None:
        """Hand the `solutions` of all patches to the ranks that own their elements."""
        comm, owners = self.broken.comm, self.cover.partition.owners
        parcels = defaultdict(list)
        solutions = self.solutions(loads, summed, progress)
        with collective(comm):
            for group, unknown, values in solutions:
                patch, numbers = self.cover.patch(group), self._numbers[unknown]
                ranks = np.unique(owners[patch]).tolist()
                for rank in ranks:
                    rows: Any = slice(None)
                    if len(ranks) > 1:
                        rows = self._holders(patch[owners[patch] == rank])[unknown] > 0
                    if rank == comm.rank:
                        receive(group, numbers[rows], values[rows])
                    else:
                        parcels[rank].append((group, numbers[rows], values[rows]))
        for parcel in deliver(comm, parcels):
            for piece in parcel:
                receive(*piece)

    def _fetch(self, outgoing: Mapping[int, Any], needs: Mapping[int, Indices]) -> dict[int, Any]:
        parcels = {r: {e: outgoing[e] for e in elements.tolist()} for r, elements in needs.items()}
        return {
            e: item for parcel in deliver(self.broken.comm, parcels) for e, item in parcel.items()
        }

    def _holders(self, elements: Indices) -> Indices:
        """How many of some elements hold each node."""
        nodes = np.concatenate([self.blocks[element].nodes for element in elements.tolist()])
        return np.bincount(nodes, minlength=len(self._numbers))

    def _solutions(
        self, loads: Mapping[int, Floats], summed: int, progress: Progress
    ) -> Iterator[tuple[int, Mask, Floats]]:
        dissection = Dissection(self.cover, self.blocks, self._multiplicity)
        for group in tracked(self.cover.owned.tolist(), "patches", progress):
            members = self.cover.groups[group].tolist()
            if not any(loads[member].any() for member in members):
                continue
            unknown = self._holders(self.cover.patch(group)) == self._multiplicity
            row = np.cumsum(unknown) - 1
            starts = np.cumsum([0, *(loads[member].shape[1] - summed for member in members)])
            sides = np.zeros((row[-1] + 1, starts[-1] + summed))
            for member, start, stop in zip(members, starts, starts[1:], strict=False):
                rows = row[self.blocks[member].nodes]
                sides[rows, start:stop] = loads[member][:, : stop - start]
                sides[rows, starts[-1] :] += loads[member][:, stop - start :]
            with self._solver(group, unknown, dissection) as solver:
                for chunk in np.array_split(sides, 1 + sides.nbytes // SOLVE_MEMORY, axis=1):
                    chunk[:] = solver.solve(chunk)
            del solver
            yield group, unknown, sides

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
        if self._room > 0 and group not in self._kept:
            self._kept[group] = fronts
            self._room -= sum(front.nbytes for front in fronts if id(front) not in self._counted)
            self._counted.update(map(id, fronts))

    def _assemble(self, patch: Indices, unknown: Mask) -> sp.csr_array:
        blocks = [self.blocks[element] for element in patch.tolist()]
        rows = np.concatenate([np.repeat(b.nodes, len(b.nodes)) for b in blocks])
        columns = np.concatenate([np.tile(b.nodes, len(b.nodes)) for b in blocks])
        values = np.concatenate([b.schur.ravel() for b in blocks])
        return sp.csr_array((values, (rows, columns)), (len(unknown),) * 2)[unknown][:, unknown]


class Correction:
    """The sum over all patches of the solutions for their groups' shares of some broken loads.

    Attributes:
        loads: The interface loads of this rank's elements, for `Patches.sweep`.
        bubbles: For each element, the part of the solutions that vanishes on its interface.
    """

    def __init__(self, patches: Patches, loads: Floats) -> None:
        self._broken, self._elements = patches.broken, patches.elements
        self.count = loads.shape[1]
        self.bubbles, self.loads = {}, {}
        for element in self._elements:
            self.bubbles[element.index], self.loads[element.index] = element.condense(loads)
        self._numbers = distinct(self._broken.numbers[e.interface] for e in self._elements)
        self._values = np.zeros((len(self._numbers), self.count))

    def receive(self, group: int, numbers: Indices, values: Floats) -> None:
        """Add a patch's solutions, which are the last columns of ``values``."""
        self._values[np.searchsorted(self._numbers, numbers)] += values[
            :, values.shape[1] - self.count :
        ]

    def result(self) -> Floats:
        """The sums, as broken functions."""
        result = np.zeros((self._broken.size, self.count))
        for element in self._elements:
            rows = np.searchsorted(self._numbers, self._broken.numbers[element.interface])
            result[element.interface] = values = self._values[rows]
            result[element.interior] = element.extension[:, : len(rows)] @ values
            result[element.interior] += self.bubbles[element.index]
        return result


def correct(patches: Patches, loads: Floats, progress: Progress = silent) -> Floats:
    """The correctors of broken loads: Σ over the patches of B⁻¹ (the share of their group)."""
    correction = Correction(patches, loads)
    patches.sweep(correction.loads, correction.count, correction.receive, progress)
    return correction.result()
