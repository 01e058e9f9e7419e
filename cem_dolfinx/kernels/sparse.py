"""The one product with a sparse matrix that SciPy does not have."""

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.kernels.library import library, sparse
from cem_dolfinx.parallel import Floats


def apply_to_differences(matrix: sp.csr_array, u: Floats) -> Floats:
    """Σⱼ Aᵢⱼ (uⱼ − uᵢ), for a square matrix and a vector."""
    ffi, lib = library()
    if matrix.shape != 2 * u.shape:
        raise ValueError("The vector does not fit the matrix.")
    product = np.empty(len(u))
    result, given = (
        ffi.from_buffer("double[]", np.ascontiguousarray(x, float)) for x in (product, u)
    )
    lib.apply_to_differences(result, sparse(matrix), given, len(u))
    return product
