"""A direct solver for the matrices of elements, made of small dense products."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx.kernels.library import check, integers, library, sparse
from cem_dolfinx.parallel import Floats, Indices

_ENTRY = np.dtype([("index", np.int32, 2), ("value", float)])


class BandedSolver:
    """Block LU of a banded matrix, which blocks as wide as its band make block tridiagonal.

    It keeps the inverse of each pivot block, and the sparse couplings between the blocks. That is
    half of what LAPACK's band solver keeps, and serves many right-hand sides at once.

    Args:
        matrix: A sparse matrix.
        rows: The rows of the principal submatrix to solve with, in an order that makes it banded.
        bounds: If there are several submatrices, where the rows of each start, and their end.
            Each is solved with by itself, and they may overlap.
    """

    def __init__(self, matrix: sp.csr_array, rows: Indices, bounds: Indices | None = None) -> None:
        ffi, limits = library()[0], (0, len(rows)) if bounds is None else bounds
        self.size, self._banded = len(rows), ffi.new("Banded *")
        self._sets = (*(integers(each) for each in (rows, limits)), len(limits) - 1)
        self._buffers: dict[str, Any] = {}
        self.factorise(matrix)

    def factorise(self, matrix: sp.csr_array) -> None:
        """Factorise the solver's rows of a new matrix, in the old memory if the sizes agree."""
        lib, given = library()[1], (self._banded, sparse(matrix), *self._sets)
        starts, cuts = np.empty(self.size + 1, np.int32), np.empty(2 * self.size + 1, np.int64)
        self._hold("starts", "int32_t[]", starts)
        self._hold("cuts", "int64_t[]", cuts)
        check(lib.find_blocks(*given))
        count = self._banded.count
        self._hold("starts", "int32_t[]", starts[: count + 1].copy())
        self._hold("cuts", "int64_t[]", cuts[: 2 * count + 1].copy())
        sizes = (starts[1 : count + 1] - starts[:count]).astype(np.int64)
        for member, kind, dtype, length in (
            ("entries", "Entry[]", _ENTRY, cuts[2 * count]),
            ("inverses", "double[]", np.dtype(float), sizes @ sizes),
        ):
            if member not in self._buffers or len(self._buffers[member]) != length:
                self._hold(member, kind, np.empty(length, dtype))
        check(lib.factorise_blocks(*given))

    def solve(self, loads: Floats, *, transposed: bool = False) -> Floats:
        """Solve for a vector, or for the columns of a matrix."""
        return self.overwrite(np.array(loads, float, order="C"), transposed=transposed)

    def overwrite(self, loads: Floats, *, transposed: bool = False) -> Floats:
        """Overwrite C-contiguous loads, a vector or columns, with their solutions."""
        ffi, lib = library()
        if len(loads) != self.size or loads.dtype != float:
            raise ValueError(f"The loads must be {self.size} rows of floats.")
        columns = loads.shape[1] if loads.ndim > 1 else 1
        x = ffi.from_buffer("double[]", loads)
        check(lib.solve_blocks(self._banded, x, columns, transposed))
        return loads

    def _hold(self, member: str, kind: str, array: np.ndarray) -> None:
        """Point a member of the C struct at an array, and keep that alive."""
        self._buffers[member] = buffer = library()[0].from_buffer(kind, array)
        setattr(self._banded, member, buffer)


class BandedPC:
    """The context of a Python PC that solves exactly with the `solver` that it was last given."""

    solver: BandedSolver

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        """Solve for a vector."""
        load.copy(result)
        self.solver.overwrite(result.array)
