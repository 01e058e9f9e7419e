"""The spectral problem (1), a(φ, v) = λ s(φ, v), of one coarse element, solved by SLEPc."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cem_dolfinx.errors import InputError
from cem_dolfinx.offline.modes.eigensolver import EigenSolver, noise
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import scaled, with_values

#: ``modes = "auto"`` keeps the eigenvalues below this. A uniform square has 0, 0.41, 0.41, 0.82.
THRESHOLD = 0.6
#: A frugal choice keeps more than a uniform cube's `CUBE_MODES` only if they lie below `FRUGAL`.
FRUGAL, CUBE_MODES = 0.3, 4
#: A basis that drops an eigenvalue below this barely decays.
SMALL_EIGENVALUE = 0.2
#: ``modes = "auto"`` keeps at most this many modes, and any more that complete a cluster.
MOST_MODES = 32
#: Eigenvalues that differ by less than this share are one cluster, which "auto" keeps whole.
CLUSTER = 0.02
#: An eigenvalue this many times as far from the shift as another lies clearly above it.
CLEAR = 1.5
#: Elements with at most this many nodes go to SLEPc's dense solver.
SMALL = 48
#: A Krylov search for k eigenpairs needs `ROOM_PER_PAIR` · k + `ROOM` nodes, or it goes dense.
ROOM_PER_PAIR, ROOM = 3, 24
#: "auto" first seeks a uniform square's modes and one more, and later `MOST_AT_ONCE` at most.
SQUARE_MODES, MOST_AT_ONCE = 3, 5
#: The eigenpairs found beyond those needed: by a dense solve, and by a Krylov run without symmetry,
#: where those nearest to the shift need not have the smallest real parts.
DENSE_SPARE, UNSYMMETRIC_SPARE = 8, 4
#: Eigenvalues that differ by less than this share are copies of a repeated one.
REPEATED = 1e-7
#: What counts as zero: a gap between eigenvalues over the spectrum's scale, in a search and in
#: `_cut`; and a row sum of a over its diagonal entry.
ZERO_GAP, ZERO_CUT_GAP, ZERO_ROW_SUM = 1e-9, 1e-11, 1e-10
#: The shift is −`SHIFT` · median(aᵢᵢ/sᵢᵢ) / nodes. With negative eigenvalues it grows by a factor
#: until it lies left of them all, and then by a margin.
SHIFT, SHIFT_GROWTH, SHIFT_MARGIN = 0.2, 4, 1.5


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
    # With a unit diagonal, no tolerance inside PETSc depends on the contrast or the units.
    shift, scale = _shift(a, s, weights), 1 / np.sqrt(weights)
    a, s = scaled(a, scale), scaled(s, scale)
    most = min(MOST_MODES, max(1, interior // 2))
    values, vectors, kept = _search(solver, a, s, shift, modes, most, frugal)
    vectors = _cut(values, vectors, s, kept, solver.symmetric)
    dropped = float(values[kept]) if kept < len(values) else np.inf
    return Modes(values[:kept], dropped, vectors * scale[:, None], s @ vectors / scale[:, None])


def _search(
    solver: EigenSolver,
    a: sp.csr_array,
    s: sp.csr_array,
    shift: float,
    modes: int | None,
    most: int,
    frugal: bool,
) -> tuple[Floats, Floats, int]:
    """Grow an invariant subspace until a search outside it finds nothing that belongs in it.

    One Krylov run can miss copies of a repeated eigenvalue. A run that is deflated by what has been
    found, and starts from another vector, finds the lowest that is left.

    Returns:
        The real parts of the subspace's eigenvalues, their vectors, and how many of them to keep.
    """
    size = a.shape[0]
    solver.load(with_values(s, a.data - shift * s.data), s)
    found, reals, wanted = np.empty((size, 0)), np.empty(0), (modes or SQUARE_MODES) + 1
    spare = 0 if solver.symmetric else UNSYMMETRIC_SPARE
    while True:
        dense = size <= SMALL or ROOM_PER_PAIR * (found.shape[1] + wanted + spare) + ROOM > size
        known = found[:, :0] if dense else found
        wanted = min(size, (modes or 2 * most) + DENSE_SPARE) if dense else wanted + spare
        latest, new = solver.run(wanted, known, dense=dense)
        found, reals = np.hstack([known, new]), np.append(reals[: known.shape[1]], latest + shift)
        order = np.argsort(reals)
        values, vectors = (
            (reals[order], found[:, order]) if solver.symmetric else _ritz(a, s, found)
        )
        kept = modes or _choose(values.real, most, frugal)
        kept += int(values[kept - 1].imag > 0)  # a conjugate pair stays whole
        if dense or kept >= len(values):
            complete = dense
        elif known.size:
            share, top = REPEATED if modes else CLUSTER, values[kept - 1].real
            crowded = kept >= 2 * most + (modes or 0)
            complete = crowded or not _tied(top, latest.min() + shift, share, abs(shift))
        else:  # a few steps show that nothing was missed, if what is left lies well above
            complete = solver.symmetric and solver.next_eigenvalue(found) > CLEAR * (
                values[kept - 1] - shift
            )
        if complete:
            return values.real, vectors, kept
        wanted = 1 if modes or kept < len(values) else min(MOST_AT_ONCE, kept)


def _shift(a: sp.csr_array, s: sp.csr_array, weights: Floats) -> float:
    """A point just left of the spectrum. The ``weights`` are the diagonal of s."""
    diagonal = np.abs(a.diagonal())
    shift = -SHIFT * float(np.median(diagonal / weights)) / len(diagonal)
    # Rows sum to zero but for boundary terms. Outflow makes those, and some eigenvalues, negative.
    if (a @ np.ones(len(diagonal)) < -ZERO_ROW_SUM * diagonal).any():
        order = reverse_cuthill_mckee(s, symmetric_mode=True)
        while not _is_positive(((a + a.T) / 2 - shift * s)[order][:, order]):
            shift *= SHIFT_GROWTH
        shift *= SHIFT_MARGIN
    return shift


def _is_positive(matrix: sp.csr_array) -> bool:
    """Whether a symmetric matrix is positive definite, by a banded Cholesky factorisation."""
    lower = sp.tril(matrix)
    band = np.zeros(((lower.row - lower.col).max() + 1, matrix.shape[0]))
    band[lower.row - lower.col, lower.col] = lower.data
    return scipy.linalg.lapack.dpbtrf(band, lower=True)[1] == 0


def _ritz(a: sp.csr_array, s: sp.csr_array, basis: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of an invariant subspace by real part, and real vectors that span it.

    Without symmetry, a deflated run gives Schur vectors, which are not eigenvectors.
    """
    basis = np.linalg.qr(basis)[0]
    values, vectors = scipy.linalg.eig(basis.T @ (a @ basis), basis.T @ (s @ basis))
    # The two of a pair get exactly one real part, so that sorting keeps them together.
    values[1:] = np.where(values[:-1].imag > 0, values[:-1].conj(), values[1:])
    order = np.argsort(values.real, kind="stable")
    return values[order], basis @ np.where(values.imag < 0, vectors.imag, vectors.real)[:, order]


def _tied(low: float, high: float, share: float, floor: float) -> bool:
    """Whether two eigenvalues differ by at most ``share`` · |high| + `ZERO_GAP` · ``floor``."""
    return high - low <= share * abs(high) + ZERO_GAP * floor


def _choose(values: Floats, most: int, frugal: bool) -> int:
    """The number of modes that ``"auto"`` keeps."""
    needed, useful = np.searchsorted(values, [FRUGAL, THRESHOLD]).tolist()
    kept = max(1, min(useful, most, max(needed, CUBE_MODES) if frugal else most))
    while kept < len(values) and _tied(values[kept - 1], values[kept], CLUSTER, 1.0):
        if kept >= 2 * most and not _tied(values[kept - 1], values[kept], REPEATED, 1.0):
            break
        kept += 1
    return kept


def _cut(values: Floats, vectors: Floats, s: sp.csr_array, kept: int, symmetric: bool) -> Floats:
    """The ``kept`` lowest modes, s-orthonormal.

    Fixed probe vectors choose their signs, and which copies of a repeated eigenvalue are kept, so
    that rounding cannot.
    """
    gaps, last = np.abs(values - values[kept - 1]), abs(values[kept - 1])
    tied = np.flatnonzero(gaps <= REPEATED * last + ZERO_CUT_GAP * np.abs(values).max())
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
