"""The spectral problem (1), a(φ, v) = λ s(φ, v), of one coarse element."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.errors import InputError
from cem_dolfinx.offline.modes.choice import Choice
from cem_dolfinx.offline.modes.dense import REPEATED, lowest_pairs
from cem_dolfinx.offline.modes.eigensolver import EigenSolver, noise
from cem_dolfinx.offline.modes.krylov_search import KrylovSearch
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import scaled

#: A basis that drops an eigenvalue below this barely decays.
SMALL_EIGENVALUE = 0.2
#: ``modes = "auto"`` keeps at most this many modes, and any more that complete a cluster.
MOST_MODES = 32
#: Elements with at most this many nodes go to LAPACK.
SMALL = 48
#: LAPACK returns this many eigenpairs beyond those needed, to complete a pair or a repeated one.
DENSE_SPARE = 8
#: What counts as zero: a gap between eigenvalues over the largest that is known, and a row sum of a
#: over its diagonal entry.
ZERO_CUT_GAP, ZERO_ROW_SUM = 1e-11, 1e-10


@dataclass(frozen=True)
class Modes:
    """The auxiliary basis of an element.

    Attributes:
        values: The real parts of the kept eigenvalues, in ascending order.
        dropped: The real part of the first eigenvalue that is not kept; infinite if there is none.
        vectors: Φ, an s-orthonormal real basis of the kept eigenfunctions.
        loads: P = SΦ, so that s(πu, πv) = vᵀP Pᵀu.
    """

    values: Floats
    dropped: float
    vectors: Floats
    loads: Floats


def lowest_modes(
    solver: EigenSolver,
    a: sp.csr_array,
    s: sp.csr_array,
    modes: int | None,
    interior: int,
    *,
    frugal: bool = False,
) -> Modes:
    """Solve the spectral problem of an element.

    Args:
        solver: The eigensolver.
        a: The matrix of the form a, or of 𝒜.
        s: The matrix of the weight s, with the pattern of ``a``.
        modes: The number of modes to keep, or None to choose it from the spectrum.
        interior: The number of interior nodes.
        frugal: Whether an automatic choice keeps few modes, by the threshold `FRUGAL`.
    """
    if not ((weights := s.diagonal()) > 0).all():
        raise InputError(
            'multiscale.weight: "kappa_beta" vanishes where the velocity does; use "robust"'
        )
    # Rows sum to zero but for boundary terms. Outflow makes those, and some eigenvalues, negative.
    diagonal, scale = np.abs(a.diagonal()), 1 / np.sqrt(weights)
    loses = bool((a @ np.ones(len(diagonal)) < -ZERO_ROW_SUM * diagonal).any())
    # With a unit diagonal, no tolerance inside PETSc depends on the contrast or the units.
    a, s = scaled(a, scale), scaled(s, scale)
    choice = Choice(modes, min(MOST_MODES, max(1, interior // 2)), frugal)
    found = None
    if len(weights) > SMALL:
        search = KrylovSearch(solver, a, s, choice)
        found = search.lowest(float(np.median(diagonal / weights)), may_be_negative=loses)
    count = (modes or 2 * choice.most) + DENSE_SPARE
    values, vectors = found or lowest_pairs(a.toarray(), s.toarray(), count, solver.symmetric)
    kept = choice.kept(values)
    vectors, values = _cut(values, vectors, s, kept, solver.symmetric), values.real
    dropped = float(values[kept]) if kept < len(values) else np.inf
    return Modes(values[:kept], dropped, vectors * scale[:, None], s @ vectors / scale[:, None])


def _cut(values: Floats, vectors: Floats, s: sp.csr_array, kept: int, symmetric: bool) -> Floats:
    """The ``kept`` lowest modes, s-orthonormal.

    Fixed probe vectors choose their signs, and which copies of a repeated eigenvalue are kept, so
    that rounding cannot.
    """
    gaps, last = np.abs(values - values[kept - 1]), abs(values[kept - 1])
    tied = np.flatnonzero(gaps <= REPEATED * last + ZERO_CUT_GAP * np.abs(values).max())
    if values[kept - 1].imag:  # the vectors of two equal pairs cannot be mixed one by one
        tied = np.array([kept - 1])
    vectors = vectors[:, : tied[-1] + 1]
    if not symmetric:  # then they can be almost parallel
        vectors = np.linalg.qr(vectors)[0]
    vectors = vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ (s @ vectors))).T
    if tied[-1] >= kept:
        probes = noise(len(vectors) * len(tied)).reshape(len(tied), -1)
        vectors[:, tied] @= np.linalg.qr(vectors[:, tied].T @ probes.T)[0]
    # Each sign is that of an uneven mean, whose weights lie between 1 and 2.
    signs = np.where((1.5 + noise(len(vectors))) @ vectors[:, :kept] < 0, -1, 1)
    return vectors[:, :kept] * signs
