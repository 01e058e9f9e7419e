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
#: A frugal choice keeps no more than a uniform cube's modes, but for eigenvalues below this.
FRUGAL, CUBE_MODES = 0.3, 4
#: A basis that drops an eigenvalue below this barely decays.
SMALL_EIGENVALUE = 0.2
#: "auto" keeps no more than this many, bar those that complete a cluster.
MOST_MODES = 32
#: Eigenvalues that differ by less than this share are one cluster, which it never cuts.
CLUSTER = 0.02
#: An eigenvalue this many times as far from the shift as another lies clearly above it.
CLEAR = 1.5
#: Elements with at most this many nodes go to SLEPc's dense solver.
SMALL = 48


@dataclass(frozen=True)
class Modes:
    """The auxiliary basis of an element.

    Attributes:
        values: The real parts of the kept eigenvalues, in ascending order.
        dropped: That of the next one; infinite if there is none.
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
        s: That of the weight, with the same pattern.
        modes: The number of modes to keep, or None to choose it from the spectrum.
        interior: The number of interior nodes.
        frugal: Whether a choice from the spectrum is the `FRUGAL` one.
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
        The real parts of its eigenvalues, their vectors, and how many of them to keep.
    """
    size = a.shape[0]
    solver.load(with_values(s, a.data - shift * s.data), s)
    found, reals, wanted = np.empty((size, 0)), np.empty(0), (modes or 3) + 1
    spare = 0 if solver.symmetric else 4  # the nearest need not have the smallest real parts
    while True:
        dense = size <= SMALL or 3 * (found.shape[1] + wanted + spare) + 24 > size
        known = found[:, :0] if dense else found
        wanted = min(size, (modes or 2 * most) + 8) if dense else wanted + spare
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
            share, top = 1e-7 if modes else CLUSTER, values[kept - 1].real
            crowded = kept >= 2 * most + (modes or 0)
            complete = crowded or not _tied(top, latest.min() + shift, share, abs(shift))
        else:  # a few steps show that nothing was missed, if what is left lies well above
            complete = solver.symmetric and solver.next_eigenvalue(found) > CLEAR * (
                values[kept - 1] - shift
            )
        if complete:
            return values.real, vectors, kept
        wanted = 1 if modes or kept < len(values) else min(5, kept)


def _shift(a: sp.csr_array, s: sp.csr_array, weights: Floats) -> float:
    """A point just left of the spectrum. The ``weights`` are the diagonal of s."""
    diagonal = np.abs(a.diagonal())
    shift = -0.2 * float(np.median(diagonal / weights)) / len(diagonal)
    # Rows sum to zero but for boundary terms. Outflow makes those, and some eigenvalues, negative.
    if (a @ np.ones(len(diagonal)) < -1e-10 * diagonal).any():
        order = reverse_cuthill_mckee(s, symmetric_mode=True)
        while not _is_positive(((a + a.T) / 2 - shift * s)[order][:, order]):
            shift *= 4
        shift *= 1.5
    return shift


def _is_positive(matrix: sp.csr_array) -> bool:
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
    return high - low <= share * abs(high) + 1e-9 * floor


def _choose(values: Floats, most: int, frugal: bool) -> int:
    """The number of modes that ``"auto"`` keeps."""
    needed, useful = np.searchsorted(values, [FRUGAL, THRESHOLD]).tolist()
    kept = max(1, min(useful, most, max(needed, CUBE_MODES) if frugal else most))
    while kept < len(values) and _tied(values[kept - 1], values[kept], CLUSTER, 1.0):
        if kept >= 2 * most and not _tied(values[kept - 1], values[kept], 1e-7, 1.0):
            break
        kept += 1
    return kept


def _cut(values: Floats, vectors: Floats, s: sp.csr_array, kept: int, symmetric: bool) -> Floats:
    """The first modes, s-orthonormal, with signs and repeated ones that rounding cannot change."""
    gaps = np.abs(values - values[kept - 1])
    tied = np.flatnonzero(gaps <= 1e-7 * abs(values[kept - 1]) + 1e-11 * np.abs(values).max())
    vectors = vectors[:, : tied[-1] + 1]
    if not symmetric:  # then they can be almost parallel
        vectors = np.linalg.qr(vectors)[0]
    vectors = vectors @ np.linalg.inv(np.linalg.cholesky(vectors.T @ (s @ vectors))).T
    if tied[-1] >= kept:
        probes = noise(len(vectors) * len(tied)).reshape(len(tied), -1)
        vectors[:, tied] @= np.linalg.qr(vectors[:, tied].T @ probes.T)[0]
    signs = np.where((1.5 + noise(len(vectors))) @ vectors[:, :kept] < 0, -1, 1)
    return vectors[:, :kept] * signs
