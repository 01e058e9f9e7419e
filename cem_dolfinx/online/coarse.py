"""The coarse assembler: the reduced matrices ΨᵀAΨ and their solvers."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from cem_dolfinx.offline.scatter import Places, add_block
from cem_dolfinx.offline.stage import Offline
from cem_dolfinx.online.system import Factorized, Operator, System
from cem_dolfinx.parallel import Floats, Indices, total
from cem_dolfinx.solvers import MUMPS, Options, Solver, distributed_matrix, spread_rows

#: The terms of a sparse coarse matrix are summed in dense arrays of about this many columns.
PANEL = 3000


class CoarseSystem(System):
    """Ψ is the multiscale basis.

    A dense matrix is whole on every rank. Of a sparse one each rank holds its elements' terms.

    Attributes:
        known: The latest loads whose correctors were computed, and those correctors.
        slack: How far the next loads may differ from those, and still count as the same.
    """

    is_reduced = True

    def __init__(self, offline: Offline) -> None:
        super().__init__(offline.assembly, offline.options, offline.progress)
        self.offline, self.source_corrector = offline, offline.settings.source_corrector
        self.known: tuple[Floats, Floats] = (np.empty((self.broken.size, 0)),) * 2
        self.slack = 0.0

    @property
    def size(self) -> int:
        return self.offline.basis.size

    @property
    def is_dense(self) -> bool:  # type: ignore[override]
        return self.offline.is_dense

    def require_unique(self) -> None:
        self.offline.require_unique()

    def prolong(self, coefficients: Floats) -> Floats:
        return self.offline.basis.prolong(coefficients)

    def restrict(self, loads: Floats) -> Floats:
        return self.offline.basis.restrict(loads)

    def matrix(self, name: str) -> Any:
        """The reduced matrix of that name, which is assembled once."""
        if name not in self._matrices:
            fine = getattr(self.assembly, name)
            terms = self.offline.basis.blocks(fine, condensed=name == "operator")
            if self.is_dense:
                self._matrices[name] = total(self.comm, _dense_sum(terms, np.arange(self.size)))
            else:
                self._matrices[name] = _sparse_sum(terms, self.size)
        return self._matrices[name]

    def product(self, name: str, coefficients: Floats) -> Floats:
        product = self.matrix(name) @ coefficients
        return product if self.is_dense else total(self.comm, product)

    def correct(self, loads: Floats, convective: bool) -> Floats:
        if not convective:
            return self.offline.correct(loads, convective=False)
        if not self._is_known(loads):
            self.known = loads, self.offline.correct(loads, convective=True)
        self.known, self.slack = (loads, self.known[1]), 0.0
        return self.known[1]

    def _is_known(self, loads: Floats) -> bool:
        known, largest = self.known[0], self.assembly.largest
        if known.shape != loads.shape:
            return False
        scale = self.assembly.diffusion.diagonal() ** -0.5
        return all(
            largest(scale * (old - new)) <= self.slack * largest(scale * new)
            for old, new in zip(known.T, loads.T, strict=True)
        )

    def _factorize(self, operator: Operator) -> Factorized:
        first, *others = (self.matrix(name) * factor for name, factor in operator.items())
        matrix = sum(others, first)
        if not self.is_dense:
            return _SparseSolver(self.comm, matrix, self.options.scope("coarse", MUMPS))
        dense = PETSc.Mat().createDense(
            matrix.shape, array=np.asfortranarray(matrix), comm=MPI.COMM_SELF
        )
        if (
            "pc_factor_mat_solver_type" in (options := self.options.scope("coarse"))
            or "pc_type" in options
        ):
            dense = dense.convert("aij")  # most of PETSc's preconditioners take no other kind
        return Solver(dense, self.options.scope("coarse", {"ksp_type": "preonly", "pc_type": "lu"}))


class _SparseSolver:
    """MUMPS across the ranks, for vectors that are whole on each."""

    def __init__(self, comm: MPI.Comm, local: sp.csr_array, options: Options) -> None:
        size = local.shape[0]
        self._comm = comm
        self._rows = np.array_split(np.arange(size), comm.size)[comm.rank]
        matrix = distributed_matrix(comm, local, np.arange(size), np.zeros(len(self._rows), bool))
        self._solver = Solver(matrix, options)

    def solve(self, loads: Floats) -> Floats:
        return np.concatenate(self._comm.allgather(self._solver.solve(loads[self._rows])))

    def destroy(self) -> None:
        self._solver.destroy()


def _dense_sum(terms: Iterable[tuple[Indices, Floats]], columns: Indices) -> Floats:
    matrix = np.zeros((len(columns), len(columns)))
    for own, block in terms:
        places = Places(np.searchsorted(columns, own))
        add_block(matrix, places, places, block)
    return matrix


def _sparse_sum(terms: Iterable[tuple[Indices, Floats]], size: int) -> sp.csr_array:
    sums: list[sp.csr_array] = []
    for columns, panel in _panels(terms):
        part = sp.csr_array(_dense_sum(panel, columns))
        indices = columns.astype(part.indices.dtype)[part.indices]
        wide = sp.csr_array((part.data, indices, part.indptr), (len(columns), size))
        sums.append(spread_rows(wide, columns, size))
        while len(sums) > 1 and 2 * sums[-1].nnz > sums[-2].nnz:  # add like sizes, as a merge sort
            sums.append(sums.pop() + sums.pop())
    return sum(reversed(sums), sp.csr_array((size, size)))


def _panels(
    terms: Iterable[tuple[Indices, Floats]],
) -> Iterator[tuple[Indices, list[tuple[Indices, Floats]]]]:
    """Consecutive terms that have few columns among them, and those columns."""
    columns, panel, entries = np.empty(0, int), [], 0  # type: ignore[var-annotated]
    for term in terms:
        if panel and (
            len(np.union1d(columns, term[0])) > max(PANEL, 1.5 * len(term[0]))
            or entries > 3 * PANEL**2
        ):
            yield columns, panel
            columns, panel, entries = columns[:0], [], 0
        columns, entries = np.union1d(columns, term[0]), entries + term[1].size
        panel.append(term)
    if panel:
        yield columns, panel
