"""The last stage, the coarse system: the reduced matrices ΨᵀAΨ and their solvers."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from cem_dolfinx.discrete.loads.lifting import HarmonicExtension
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.discrete.operators import Operator, Term
from cem_dolfinx.errors import SolveError
from cem_dolfinx.kernels.dense import add_block
from cem_dolfinx.memory import return_freed_memory
from cem_dolfinx.offline.basis.correctors import Correctors, correct, corrector_loads
from cem_dolfinx.offline.basis.evolving_correctors import EvolvingCorrectors
from cem_dolfinx.offline.basis.global_correctors import GlobalCorrectors
from cem_dolfinx.offline.modes.element_modes import SMALL_EIGENVALUE
from cem_dolfinx.offline.patches.condensation import condense
from cem_dolfinx.offline.patches.patch_solver import PatchSolver
from cem_dolfinx.offline.result import Offline
from cem_dolfinx.online.systems.system import Factorized, System
from cem_dolfinx.parallel import Floats, Indices, scrambled, total
from cem_dolfinx.progress import Progress
from cem_dolfinx.solvers import MUMPS, Options, Solver, distributed_matrix, spread_rows

#: The summands of a sparse coarse matrix are added in dense panels of about this many columns.
PANEL = 3000
#: The memory in which a rank keeps the summands of Ψᵀ𝒜Ψ for updates, in bytes.
BLOCK_MEMORY = 200 * 2**20
#: A panel may be this many times as wide as one wide summand, so that its neighbours can join it.
#: The summands that wait for a panel hold at most so many times PANEL² entries, to bound memory.
PANEL_WIDENING, PANEL_BACKLOG = 1.5, 3
#: A coarse matrix is singular if its solver misses trial coefficients of size 1 by more than this.
#: Its diagonal is then raised by the second number, as a share.
MISSED, RAISED = 1e-2, 1e-13


class CoarseSystem(System):
    """The matrices Ψᵀ𝒜Ψ of (7) and ΨᵀMΨ of (25), where Ψ is the multiscale basis.

    A dense matrix is whole on every rank. Of a sparse one each rank holds its elements' terms.

    Attributes:
        latest: The correctors that were computed last, which the next solve may need again.
        blocks: The summands of Ψᵀ𝒜Ψ that are known, by the number of their tile.
    """

    is_reduced = True

    def __init__(
        self,
        offline: Offline,
        latest: Correctors,
        extension: HarmonicExtension | None,
        options: Options,
        progress: Progress,
        blocks: Mapping[int, Floats] | None = None,
    ) -> None:
        super().__init__(offline.discrete, options, extension)
        self.offline, self.latest, self.progress = offline, latest, progress
        self._basis, self._settings = offline.basis, offline.settings
        self._auxiliary, self.is_dense = offline.auxiliary, offline.layout.is_dense
        self.error_norm = "variation" if self._settings.is_stable else "paper"
        self.blocks = dict(blocks or {})
        self._matrices = WeakKeyDictionary[Term, Any]()  # the terms of floors come and go
        self._patches = {offline.discrete.operator: offline.patches}

    @property
    def size(self) -> int:
        return self._basis.size

    @property
    def is_robust(self) -> bool:
        """Whether the space is known to be a good coarse level: stable, with all modes it needs."""
        return self._settings.is_stable and bool(self._auxiliary.dropped.min() >= SMALL_EIGENVALUE)

    @cached_property
    def local_rate(self) -> float:
        """2π²κ/H², with the least diffusivity κ: about the lowest eigenvalue of a local solve."""
        size = self.offline.partition.sizes.max()
        return float(2 * np.pi**2 * self.problem.least_diffusivity / size**2)

    def prolong(self, coefficients: Floats) -> Floats:
        return self._basis.prolong(coefficients)

    def restrict(self, loads: Floats) -> Floats:
        return self._basis.restrict(loads)

    def repeated_projection(self, operator: Operator, load: Floats) -> Floats:
        """`projection` for iterations, which need it so often that `Basis.matrix` pays."""
        basis = self._basis.matrix  # ranks may differ in that, but each sums over all just once
        restricted = self.restrict(load) if basis is None else total(self.comm, load @ basis)
        coefficients = self.solver(operator).solve(restricted)
        return self.prolong(coefficients) if basis is None else basis @ coefficients

    def matrix(self, term: Term) -> Any:
        """ΨᵀAΨ for the matrix A of a term, which is assembled once."""
        if term not in self._matrices:
            is_operator = self.discrete.operator.terms == ((term, 1.0),)
            blocks = self._kept_blocks(term) if is_operator else self._basis.blocks(term, {})
            if self.is_dense:
                self._matrices[term] = matrix = _dense_sum(blocks, np.arange(self.size))
                self.comm.Allreduce(MPI.IN_PLACE, matrix)
            else:
                self._matrices[term] = _sparse_sum(blocks, self.size)
        return self._matrices[term]

    def product(self, term: Term, coefficients: Floats) -> Floats:
        product = self.matrix(term) @ coefficients
        return product if self.is_dense else total(self.comm, product)

    def corrected(self, shapes: Shapes, operator: Operator) -> Shapes:
        operator = self.corrector_form(operator)
        correctors = self.correct(self.corrector_loads(shapes, operator), operator)
        return replace(shapes, lifting=shapes.lifting + correctors)

    def smoothed(self, shapes: Shapes) -> Floats:
        """The paper's z: the stable z plus Ψ Pᵀg̃, for the harmonic g̃ and the modes' loads P."""
        if not self._settings.is_stable:
            return shapes.lifting
        broken, extension = self.broken, HarmonicExtension(self.discrete, self.options)
        values = broken.join((shapes.lifting - shapes.level) * broken.fixed[:, None])
        harmonic = broken.read(np.column_stack([extension(column) for column in values.T]))
        coefficients = np.zeros((self.size, shapes.count))
        for index, rows in broken.subdomains():
            moments = self._auxiliary.modes[index].loads.T @ harmonic[rows]
            coefficients[self._basis.first[index] + np.arange(len(moments))] = moments
        return shapes.lifting + self.prolong(total(self.comm, coefficients))

    def corrected_source(self, shapes: Shapes, load: Floats) -> Shapes:
        if not self._settings.source_corrector:
            return shapes
        corrector = self.correct(load[:, None], self.discrete.operator)
        return replace(shapes, lifting=shapes.lifting + corrector)

    def corrector_form(self, implicit: Operator) -> Operator:
        """The form in the correctors' B: a scheme's implicit one, or 𝒜 if the basis is stable.

        A stable lifting has a steep edge, which only the basis's own form takes out again.
        """
        return self.discrete.operator if self._settings.is_stable else implicit

    def corrector_loads(self, shapes: Shapes, operator: Operator) -> Floats:
        """The right sides of the patch problems for the correctors of some shapes."""
        return corrector_loads(shapes, operator, self._auxiliary, self._settings)

    def correct(self, loads: Floats, operator: Operator) -> Floats:
        """The correctors of broken loads, with 𝒜 or another form in B."""
        if operator != self.discrete.operator:
            return correct(self._patches_of(operator), loads, self.progress).values
        if self._is_latest(loads):
            self.latest = Correctors(loads, self.latest.values)
        else:
            self.latest = correct(self.offline.patches, loads, self.progress)
        return self.latest.values

    def evolving_correctors(self, operator: Operator, storage: Operator) -> EvolvingCorrectors:
        """The parabolic correctors, for steps whose M/τ is ``storage``."""
        auxiliary, cover = self._auxiliary, self.offline.cover
        return EvolvingCorrectors(auxiliary, cover, operator, storage, self.options, self.progress)

    def global_correctors(self, operator: Operator) -> GlobalCorrectors:
        """The correctors without localisation."""
        return GlobalCorrectors(self._auxiliary, operator, self.options)

    def _kept_blocks(self, term: Term) -> Iterator[tuple[Indices, Floats]]:
        """Yield the summands of Ψᵀ𝒜Ψ, and keep them in `blocks` if there is room for all."""
        known, self.blocks = self.blocks, {}
        needed = sum(8 * len(tile.columns) ** 2 for tile in self._basis.tiles)
        for index, (columns, block) in enumerate(self._basis.blocks(term, known)):
            if needed <= BLOCK_MEMORY:
                self.blocks[index] = block
            yield columns, block

    def _patches_of(self, operator: Operator) -> PatchSolver:
        if operator not in self._patches:
            cover, keep = self.offline.cover, self.offline.layout.keeps_factors
            condensed = condense(operator, self._auxiliary, self.progress)
            self._patches[operator] = PatchSolver(condensed, cover, self.options, keep=keep)
        return self._patches[operator]

    def _is_latest(self, loads: Floats) -> bool:
        latest, largest = self.latest, self.broken.largest
        if latest.loads.shape != loads.shape:
            return False
        if not latest.slack:
            return not largest(latest.loads - loads)
        scale = self.discrete.diffusion.diagonal**-0.5
        return all(
            largest(scale * (old - new)) <= latest.slack * largest(scale * new)
            for old, new in zip(latest.loads.T, loads.T, strict=True)
        )

    def _factorize(self, operator: Operator) -> Factorized:
        """A solver of the operator's coarse matrix, which may be singular.

        Elements of few cells can have dependent basis functions. The equations still give one u,
        but a pivot may be 0, and coefficients that cancel grow from step to step. A slightly larger
        diagonal keeps them small.
        """
        matrix = operator.sum(self.matrix)
        solver = self._if_regular(matrix)
        if solver is None:
            solver = self._solver_of(matrix + sp.diags_array(RAISED * matrix.diagonal()))
        is_steady = operator == self.discrete.operator and not self.problem.nonlinearity
        if is_steady and not self.is_dense:
            del self._matrices[operator.terms[0][0]]  # a steady solve does not multiply with it
        return solver

    def _if_regular(self, matrix: Any) -> Factorized | None:
        """The solver of a coarse matrix, if it finds some trial coefficients from their load."""

        def whole(vector: Floats) -> Floats:
            return vector if self.is_dense else total(self.comm, vector)

        scales = np.sqrt(np.abs(whole(matrix.diagonal())))
        trial, solver, missed = scrambled(np.arange(self.size)), None, np.inf
        with suppress(SolveError):
            solver = self._solver_of(matrix)
            missed = np.abs(scales * solver.solve(whole(matrix @ (trial / scales))) - trial).max()
        if total(self.comm, int(missed <= MISSED)) == self.comm.size:
            return solver
        if solver is not None:
            solver.destroy()
        return None

    def _solver_of(self, matrix: Any) -> Factorized:
        if not self.is_dense:
            return _SparseSolver(self.comm, matrix, self.options.scope("coarse", MUMPS))
        columns = np.array(matrix, order="F")
        dense = PETSc.Mat().createDense(matrix.shape, array=columns, comm=MPI.COMM_SELF)
        options, defaults = self.options.scope("coarse"), {"ksp_type": "preonly", "pc_type": "lu"}
        if options.is_empty:
            defaults["pc_factor_in_place"] = "true"
        elif "pc_factor_mat_solver_type" in options or "pc_type" in options:
            dense = dense.convert("aij")  # most of PETSc's preconditioners take no other kind
        return Solver(dense, self.options.scope("coarse", defaults))


class _SparseSolver:
    """MUMPS across the ranks, for vectors that are whole on each."""

    def __init__(self, comm: MPI.Comm, local: sp.csr_array, options: Options) -> None:
        size = local.shape[0]
        self._comm = comm
        self._rows = np.array_split(np.arange(size), comm.size)[comm.rank]
        matrix = distributed_matrix(comm, local, np.arange(size), np.zeros(len(self._rows), bool))
        return_freed_memory()
        self._solver = Solver(matrix, options)

    def solve(self, loads: Floats) -> Floats:
        return np.concatenate(self._comm.allgather(self._solver.solve(loads[self._rows])))

    def destroy(self) -> None:
        self._solver.destroy()


def _dense_sum(terms: Iterable[tuple[Indices, Floats]], columns: Indices) -> Floats:
    matrix = np.zeros((len(columns), len(columns)))
    for own, block in terms:
        places = np.searchsorted(columns, own)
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
    """Group consecutive summands that have few columns in all. Yield the columns and the group."""
    columns, panel, entries = np.empty(0, int), [], 0  # type: ignore[var-annotated]
    for term in terms:
        if panel and (
            len(np.union1d(columns, term[0])) > max(PANEL, PANEL_WIDENING * len(term[0]))
            or entries > PANEL_BACKLOG * PANEL**2
        ):
            yield columns, panel
            columns, panel, entries = columns[:0], [], 0
        columns, entries = np.union1d(columns, term[0]), entries + term[1].size
        panel.append(term)
    if panel:
        yield columns, panel
