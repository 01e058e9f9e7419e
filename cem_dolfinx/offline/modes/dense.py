"""The eigenpairs of a x = λ s x by LAPACK, in the order of their real parts.

Eigenvalues are complex without symmetry. Vectors are always real: the two of a conjugate pair are
the real and the imaginary part of its eigenvector.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cem_dolfinx.parallel import Floats

#: Eigenvalues that differ by less than this share are copies of a repeated one.
REPEATED = 1e-7

#: Some eigenvalues, and a column for each.
type Pairs = tuple[Floats, Floats]


def lowest_pairs(a: Floats, s: Floats, count: int, symmetric: bool) -> Pairs:
    """The first ``count`` eigenpairs of dense matrices, or all if there are fewer."""
    if symmetric:
        return scipy.linalg.eigh(a, s, subset_by_index=(0, min(count, len(a)) - 1))
    # The weight s is well conditioned, and the QR algorithm is many times as fast as QZ.
    values, vectors = scipy.linalg.eig(scipy.linalg.cho_solve(scipy.linalg.cho_factor(s), a))
    order = np.argsort(values.real, kind="stable")[:count]  # a pair stays together, + before −
    values, vectors = values[order], vectors[:, order]
    vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    values.imag[np.abs(values.imag) <= REPEATED * np.abs(values)] = 0  # a double one, rounded
    return values, vectors


def ritz_pairs(a: sp.csr_array, s: sp.csr_array, basis: Floats, symmetric: bool) -> Pairs:
    """All eigenpairs in an invariant subspace, from any basis of it."""
    basis = np.linalg.qr(basis)[0]
    pencil = basis.T @ (a @ basis), basis.T @ (s @ basis)
    values, vectors = lowest_pairs(*pencil, basis.shape[1], symmetric)
    return values, basis @ vectors
