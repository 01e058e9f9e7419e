"""Dense algebra in place, for blocks so small that NumPy's copies and indices would cost more."""

import numpy as np
from scipy.linalg import blas

from cem_dolfinx.kernels.library import check, library
from cem_dolfinx.parallel import Floats, Indices


def invert(matrix: Floats) -> Floats:
    """Overwrite a matrix with its inverse, with which products run faster than LU solves."""
    ffi, lib = library()
    check(lib.invert(len(matrix), ffi.from_buffer("double[]", matrix)))
    return matrix


def subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    """Subtract ``left @ right`` from a C-contiguous array, in place and in one pass."""
    if target.size and right.size:
        blas.dgemm(-1.0, right.T, left.T, 1.0, target.T, overwrite_c=True)


def add_block(matrix: Floats, rows: Indices, columns: Indices, block: Floats) -> None:
    """``matrix[rows[i], columns[j]] += block[i, j]``, skipping negative rows and columns."""
    ffi, lib = library()
    if block.shape != (len(rows), len(columns)):
        raise IndexError("A block needs a place for each of its rows and columns.")
    target = ffi.from_buffer("double[]", matrix)
    values = ffi.from_buffer("double[]", np.ascontiguousarray(block, float))
    i = ffi.from_buffer("int64_t[]", np.ascontiguousarray(rows, np.int64))
    j = ffi.from_buffer("int64_t[]", np.ascontiguousarray(columns, np.int64))
    check(lib.add_block(target, *matrix.shape, i, len(rows), j, len(columns), values))
