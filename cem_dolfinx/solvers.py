"""PETSc behind NumPy arrays: options under prefixes, matrices, and solves that raise."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from cem_dolfinx.errors import InputError, SolveError, warn
from cem_dolfinx.parallel import Floats, Indices, Mask, admit, deliver

#: The solvers that take PETSc options. The name of a user's option starts with one of them.
SOLVERS = ("spectral", "patch", "coarse", "fine", "lifting", "krylov", "reaction", "velocity")
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
#: MUMPS for the matrix of a whole mesh, by its dimension. In 2-D, METIS takes twice as long to
#: order the unknowns as the factorisation then does. Approximate minimum fill takes a tenth of that
#: time, for factors that are up to a fifth larger. In 3-D they would grow by a quarter or more.
MESH_MUMPS: dict[int, dict[str, Any]] = {2: MUMPS | {"mat_mumps_icntl_7": 2}, 3: MUMPS}
EXACT = ("lu", "cholesky", "qr", "svd")  #: The PCs that solve exactly.
#: The Krylov method for a user's inexact PC. Its tolerance is tight, as it replaces a direct solve.
#: At that tolerance GMRES breaks down unless it orthogonalises twice where it must.
ITERATIVE = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_rtol": 1e-11,
}


@dataclass(frozen=True)
class Options:
    """PETSc options under a prefix: the user's, and defaults that the database overrides."""

    prefix: str = "cem_"
    given: Mapping[str, Any] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)

    @staticmethod
    def checked(given: Mapping[str, Any] | None, prefix: str) -> "Options":
        """A user's options, each of which must start with the name of a solver."""
        for key in given or {}:
            if key.split("_")[0] not in SOLVERS:
                starts = ", ".join(f"{name}_" for name in SOLVERS)
                raise InputError(f"petsc_options: {key!r} must start with one of {starts}")
        options = Options(prefix, dict(given or {}))
        for start in ("fine_", "velocity_", "coarse_", "patch_", "lifting_", "spectral_st_"):
            pc = options._value(f"{start}pc_type", "gamg" if start == "lifting_" else "lu")
            if options._value(f"{start}ksp_type", "") in ("preonly", "none") and pc not in EXACT:
                warn(
                    f"petsc_options: {start}ksp_type applies the PC {pc!r} just once, which gives "
                    f"a wrong solution unless that PC is exact. Leave {start}ksp_type out."
                )
        return options

    def scope(self, name: str, defaults: Mapping[str, Any] | None = None) -> "Options":
        """The options of the solver ``name``, under this prefix followed by ``name_``."""
        start = f"{name}_"
        given = {k.removeprefix(start): v for k, v in self.given.items() if k.startswith(start)}
        return Options(self.prefix + start, given, defaults or {})

    def __contains__(self, key: str) -> bool:
        return key in self.given or PETSc.Options(self.prefix).hasName(key)

    @property
    def is_empty(self) -> bool:
        """Whether the user has set no option under this prefix, here or in PETSc's database."""
        return not (self.given or PETSc.Options(self.prefix).getAll())

    def _value(self, key: str, default: str) -> str:
        if key in self.given:
            return str(self.given[key]).lower()
        return PETSc.Options(self.prefix).getString(key, default).lower()

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Hold the options in PETSc's database during the block, and translate its errors."""
        database, defaults = PETSc.Options(self.prefix), dict(self.defaults)
        for start in ("", "st_"):  # a direct solve that the user has made inexact must iterate
            pc = f"{start}pc_type"
            if defaults.get(f"{start}ksp_type") == "preonly" and self._value(pc, "lu") not in EXACT:
                defaults |= {start + key: value for key, value in ITERATIVE.items()}
        values = {k: v for k, v in defaults.items() if k not in self} | dict(self.given)
        if "pc_type" in self and "pc_factor_mat_solver_type" not in self.given:
            values.pop("pc_factor_mat_solver_type", None)
        before = {key: database.getString(key, "") for key in values if database.hasName(key)}
        for key, value in values.items():
            database[key] = value
        try:
            yield
        except (PETSc.Error, SystemError) as caught:
            # slepc4py wraps PETSc's errors, and petsc4py those of our own code inside PETSc.
            error = caught.__cause__ or caught
            if not isinstance(error, PETSc.Error):
                raise error from None
            cause = " ".join(str(error).splitlines()[-1].split()[1:]) or f"code {error.ierr}"
            raise SolveError(f"PETSc failed under the prefix {self.prefix}: {cause}") from None
        finally:
            for key in values:
                database.delValue(key)
            for key, value in before.items():
                database[key] = value


class Solver:
    """A KSP that owns its matrix, and solves for arrays over the rows that this rank owns.

    A factorisation holds MPI communicators. So after many newer solvers have been made, this one is
    released, and its next solve sets it up again.

    Args:
        matrix: The matrix.
        options: The KSP's options.
        preconditioner: The context of a Python PC, used unless the options name another.
    """

    def __init__(self, matrix: PETSc.Mat, options: Options, preconditioner: Any = None) -> None:
        self.matrix, self.options, self._preconditioner = matrix, options, preconditioner
        _ = self.ksp

    @cached_property
    def ksp(self) -> PETSc.KSP:
        """The KSP, set up for the matrix."""
        matrix, options, in_place = self.matrix, self.options, "pc_factor_in_place"
        # Neither the state of a Python PC nor a matrix that its factors overwrite can be restored.
        if not (self._preconditioner or in_place in options.defaults or in_place in options):
            admit(matrix.comm.tompi4py(), self)
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(matrix)
        if self._preconditioner is not None:
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(self._preconditioner)
        with options.applied():
            ksp.setFromOptions()
            ksp.setUp()
        return ksp

    def solve(self, loads: Floats) -> Floats:
        """Solve for a vector, or for all the columns of a matrix at once."""
        if loads.ndim == 2 and loads.shape[1] > 1 and self.ksp.getType() != "preonly":
            # Of several columns, PETSc would tell only whether the last has converged.
            return np.column_stack([self.solve(column) for column in loads.T])
        comm, rows = self.matrix.comm, self.matrix.sizes[0]
        given = np.asfortranarray(loads, dtype=float)
        result = np.zeros_like(given, order="F")
        if loads.ndim == 1 or loads.shape[1] == 1:
            wrapped = [PETSc.Vec().createWithArray(a, rows, comm=comm) for a in (given, result)]
            solve = self.ksp.solve
        else:
            size = rows, (None, loads.shape[1])
            wrapped = [PETSc.Mat().createDense(size, array=a, comm=comm) for a in (given, result)]
            solve = self.ksp.matSolve
        with self.options.applied():
            solve(*wrapped)
        for wrapper in wrapped:
            wrapper.destroy()
        if self.ksp.getConvergedReason() < 0:
            raise SolveError(
                f"The linear solver under the prefix {self.options.prefix} did not converge: "
                f"{reason(self.ksp)} after {self.ksp.getIterationNumber()} iterations"
            )
        return result

    def release(self) -> None:
        """Free the KSP and keep the matrix, from which the next solve sets up a new KSP."""
        if "ksp" in vars(self):
            vars(self).pop("ksp").destroy()

    def destroy(self) -> None:
        """Free the KSP and the matrix."""
        self.release()
        self._preconditioner = None
        self.matrix.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def multiply(matrix: PETSc.Mat, vector: Floats) -> Floats:
    """The product of a square matrix with a vector, over the rows that this rank owns."""
    given, result = matrix.createVecs()
    given.array_w[:] = vector
    matrix.mult(given, result)
    product = result.array_r.copy()
    given.destroy()
    result.destroy()
    return product


def reason(solver: Any) -> str:
    """The name of the reason for which a KSP, an EPS or a SNES stopped."""
    code = solver.getConvergedReason()
    return next((k for k, v in vars(solver.ConvergedReason).items() if v == code), str(code))


def serial_matrix(matrix: sp.csr_array) -> PETSc.Mat:
    """A SciPy matrix as a PETSc matrix of this rank alone."""
    return PETSc.Mat().createAIJ(matrix.shape, csr=_csr(matrix), comm=MPI.COMM_SELF)


def distributed_matrix(
    comm: MPI.Comm, local: sp.csr_array, numbers: Indices, unit: Mask
) -> PETSc.Mat:
    """Sum the ranks' matrices into one.

    Args:
        comm: The ranks.
        local: This rank's square matrix.
        numbers: The global number of each row and column of ``local``; negative to leave it out.
        unit: For each row that this rank owns, whether it gets 1 on the diagonal.
    """
    starts = np.cumsum([0, *comm.allgather(len(unit))])
    start, size = starts[comm.rank], int(starts[-1])
    kept = np.flatnonzero(numbers >= 0)
    kept = kept[np.argsort(numbers[kept], kind="stable")]
    distinct, first = np.unique(numbers[kept], return_index=True)
    part = local[kept]  # the copies of a row are now neighbours, and merge by dropping a pointer
    columns = numbers.astype(PETSc.IntType)[part.indices]
    part.data[columns < 0], columns[columns < 0] = 0, 0
    pointers = np.append(part.indptr[first], part.indptr[-1])
    part = sp.csr_array((part.data, columns, pointers), (len(distinct), size))
    part.sum_duplicates()
    part.eliminate_zeros()
    cuts = pairwise(np.searchsorted(distinct, starts))
    parcels = {
        r: (distinct[a:b], part if b - a == len(distinct) else part[a:b])
        for r, (a, b) in enumerate(cuts)
        if a < b
    }

    ones = np.flatnonzero(unit).astype(PETSc.IntType)
    rows = sp.csr_array((np.ones(len(ones)), (ones, int(start) + ones)), (len(unit), size))
    for found, block in deliver(comm, parcels):
        rows += spread_rows(block, found - start, len(unit))
    return PETSc.Mat().createAIJ(((len(unit), size),) * 2, csr=_csr(rows), comm=comm)


def spread_rows(block: sp.csr_array, rows: Indices, count: int) -> sp.csr_array:
    """The matrix M of ``count`` rows with ``M[rows] = block``, else 0. ``rows`` must ascend."""
    lengths = np.zeros(count + 1, block.indptr.dtype)
    lengths[rows + 1] = np.diff(block.indptr)
    pointers = np.cumsum(lengths, dtype=lengths.dtype)
    return sp.csr_array((block.data, block.indices, pointers), (count, block.shape[1]))


def with_values(pattern: sp.csr_array, values: Floats) -> sp.csr_array:
    """A matrix with new values and the indices of ``pattern``, which SciPy would check again."""
    matrix = copy(pattern)
    matrix.data = values
    return matrix


def plus(first: sp.csr_array, second: sp.csr_array) -> sp.csr_array:
    """``first + second``, sharing what arrays it can with them, to save time and memory."""
    if not second.nnz:
        return first
    if np.may_share_memory(first.indices, second.indices):
        return with_values(first, first.data + second.data)
    return first + second


def row_of(pattern: sp.csr_array, row: int) -> Indices:
    """The columns in which a row has entries."""
    return pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]


def diagonal_block(matrix: sp.csr_array, start: int, end: int) -> sp.csr_array:
    """``matrix[start:end, start:end]``, where those rows have no entries in other columns."""
    first, last = matrix.indptr[[start, end]]
    rows = matrix.indptr[start : end + 1] - first
    entries = matrix.data[first:last].copy(), matrix.indices[first:last] - start, rows
    return sp.csr_array(entries, shape=(end - start,) * 2)


def scaled(matrix: sp.csr_array, scale: Floats) -> sp.csr_array:
    """D A D, where A is ``matrix`` and D = diag(``scale``)."""
    matrix.sort_indices()  # the two share their indices, which nothing may then reorder
    data = matrix.data * np.repeat(scale, np.diff(matrix.indptr)) * scale.take(matrix.indices)
    return with_values(matrix, data)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread a rank: the blocks are small, and the other cores have ranks."""
    busy = [(pool, count) for pool in _pools() if (count := pool.get_num_threads() or 1) > 1]
    for pool, _ in busy:
        pool.set_num_threads(1)
    try:
        yield
    finally:
        for pool, count in busy:
            pool.set_num_threads(count)


def _csr(matrix: sp.csr_array) -> tuple[Any, ...]:
    matrix.sort_indices()
    return *(np.asarray(x, PETSc.IntType) for x in (matrix.indptr, matrix.indices)), matrix.data


@cache
def _pools() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers
