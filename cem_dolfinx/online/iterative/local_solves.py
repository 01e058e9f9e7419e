"""Exact solves on overlapping elements: the local part of the two-level method.

Both kinds apply Σ R_Kᵀ A_K⁻¹ R_K over the elements K of one colour, each grown by some layers of
nodes. ``add`` adds that sum times a residual to a result, ``refactorise`` follows a change of the
matrix A, and ``destroy`` frees the factors.
"""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.kernels.banded import BandedSolver
from cem_dolfinx.memory import return_freed_memory
from cem_dolfinx.parallel import Floats, Gather, Indices, collective, distinct
from cem_dolfinx.solvers import Options, with_values

#: The defaults of PCASM. Its pivots scale with the units, so none counts as zero for its size.
ASM = {
    "pc_asm_type": "basic",
    "sub_ksp_type": "preonly",
    "sub_pc_type": "lu",
    "sub_pc_factor_zeropivot": 0.0,
}


type LocalSolves = _Banded | _Asm


def local_solves(
    matrix: PETSc.Mat, broken: BrokenSpace, colours: Indices, overlap: int, options: Options
) -> LocalSolves:
    """Factorise the elements: by the banded solver, or by PETSc's PCASM if it has options."""
    if options.is_empty:
        return _Banded(matrix, broken, colours, overlap)
    defaults = ASM | {"pc_asm_overlap": overlap}
    return _Asm(matrix, broken, colours, Options(options.prefix, options.given, defaults))


class _Banded:
    """The local solves by a `BandedSolver` for each colour."""

    def __init__(
        self, matrix: PETSc.Mat, broken: BrokenSpace, colours: Indices, overlap: int
    ) -> None:
        comm, owned = broken.comm, len(broken.fixed_nodes)
        self._matrix, self._comm, self._nodes = matrix, comm, _index_set(distinct([broken.numbers]))
        matrix.increaseOverlap(self._nodes, overlap)
        self._nodes.sort()
        numbers, local = self._nodes.array.copy(), self._local_matrix()
        keys = Gather(comm, owned, numbers).read(broken.grid.node_keys)
        sets = _grown(broken, numbers, local, overlap)
        sets = [rows[broken.grid.keys.banded_order(keys[rows])] for rows in sets]
        self._gathers, self._solvers = [], []
        return_freed_memory()
        for colour in range(colours.max() + 1):
            own = [s for s, c in zip(sets, colours[broken.owned], strict=True) if c == colour]
            rows = np.concatenate([numbers[:0], *own])
            self._gathers.append(Gather(comm, owned, numbers[rows]))
            with collective(comm):
                self._solvers.append(BandedSolver(local, rows, np.cumsum([0, *map(len, own)])))

    def add(self, colour: int, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        gather = self._gathers[colour]
        solved: Floats = self._solvers[colour].overwrite(gather.read(residual.array_r))
        result.array[:] += gather.add(solved)

    def refactorise(self) -> None:
        local = self._local_matrix()
        with collective(self._comm):
            for solver in self._solvers:
                solver.factorise(local)

    def destroy(self) -> None:
        self._solvers = []
        self._nodes.destroy()

    def _local_matrix(self) -> sp.csr_array:
        """The matrix on this rank's elements and their overlap."""
        (part,) = self._matrix.createSubMatrices(self._nodes)
        local = sp.csr_array(part.getValuesCSR()[::-1], part.size)
        part.destroy()
        return local


class _Asm:
    """The local solves by one of PETSc's PCASM for each colour."""

    def __init__(
        self, matrix: PETSc.Mat, broken: BrokenSpace, colours: Indices, options: Options
    ) -> None:
        self._step, self._pcs = matrix.createVecRight(), []
        for colour in range(colours.max() + 1):
            sets = [broken.numbers[rows] for e, rows in broken.subdomains() if colours[e] == colour]
            indices = [_index_set(np.sort(each)) for each in sets or [broken.numbers[:0]]]
            self._pcs.append(pc := PETSc.PC().create(matrix.comm))
            pc.setOptionsPrefix(options.prefix)
            pc.setOperators(matrix)
            with options.applied():
                pc.setType("asm")
                pc.setASMLocalSubdomains(len(indices), indices)
                pc.setFromOptions()
                pc.setUp()
                pc.setUpOnBlocks()
            pc.setReusePreconditioner(True)

    def add(self, colour: int, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self._pcs[colour].apply(residual, self._step)
        result.axpy(1.0, self._step)

    def refactorise(self) -> None:
        for pc in self._pcs:
            pc.setReusePreconditioner(False)
            pc.setUp()
            pc.setReusePreconditioner(True)

    def destroy(self) -> None:
        for each in (*self._pcs, self._step):
            each.destroy()


def _index_set(numbers: Indices) -> PETSc.IS:
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), PETSc.COMM_SELF)


def _grown(
    broken: BrokenSpace, numbers: Indices, local: sp.csr_array, overlap: int
) -> list[Indices]:
    """The rows of each element of this rank, with those that the matrix links them to."""
    rows, starts = np.searchsorted(numbers, broken.numbers), np.append(0, broken.bounds[:, 3])
    held = sp.csr_array((np.ones(len(rows), bool), rows, starts), (len(starts) - 1, len(numbers)))
    links = with_values(local, np.ones(local.nnz, bool))
    rim = held
    for _ in range(overlap):
        rim = (rim @ links) > held
        held = held + rim
    return np.split(held.indices, held.indptr[1:])[:-1]
