"""What SciPy cannot do with sparse matrices, or only with many copies."""

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.kernels.library import integers, library, sparse
from cem_dolfinx.parallel import Floats, Indices


def apply_to_differences(matrix: sp.csr_array, u: Floats) -> Floats:
    """Σⱼ Aᵢⱼ (uⱼ − uᵢ), for a square matrix and a vector."""
    ffi, lib = library()
    if matrix.shape != 2 * u.shape:
        raise ValueError("The vector does not fit the matrix.")
    product = np.empty(len(u))
    given = ffi.from_buffer("double[]", np.ascontiguousarray(u, float))
    lib.apply_to_differences(ffi.from_buffer("double[]", product), sparse(matrix), given, len(u))
    return product


def reordered_block(matrix: sp.csr_array, start: int, order: Indices) -> sp.csr_array:
    """A block of a block-diagonal matrix, with the rows and columns ``start + order``.

    The block's columns are sorted. Its entries are not values, but indices into ``matrix.data``.
    """
    size, (first, last) = len(order), matrix.indptr[[start, start + len(order)]]
    given = matrix.indices[first:last]
    if given.min(initial=start) < start or given.max(initial=start) >= start + size:
        raise IndexError("The rows have entries outside their block.")
    back = np.empty(size, np.int32)
    back[order] = np.arange(size)
    pointers, columns, entries = (np.empty(n, np.int32) for n in (size + 1, len(given), len(given)))
    results = integers(pointers), integers(columns), integers(entries)
    lib = library()[1]
    lib.reorder_block(*results, sparse(matrix), start, integers(order), integers(back), size)
    return sp.csr_array((entries, columns, pointers), (size, size))
