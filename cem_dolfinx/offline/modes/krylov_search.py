"""The eigenpairs of an element with the smallest real parts, from a few Krylov runs."""

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.errors import warn
from cem_dolfinx.offline.modes.choice import CLUSTER, Choice, are_tied
from cem_dolfinx.offline.modes.dense import REPEATED, Pairs, ritz_pairs
from cem_dolfinx.offline.modes.eigensolver import RESCUED, EigenSolver
from cem_dolfinx.offline.modes.enclosure import Enclosure
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import with_values

#: An eigenvalue this many times as far from the shift as another lies clearly above it.
CLEAR = 1.5
#: A Krylov search for k eigenpairs needs `ROOM_PER_PAIR` · k + `ROOM` nodes, or it goes dense.
ROOM_PER_PAIR, ROOM = 3, 24
#: "auto" first seeks a uniform square's modes and one more, and later `MOST_AT_ONCE` at most.
SQUARE_MODES, MOST_AT_ONCE = 3, 5
#: Without symmetry, a Krylov search ends once it holds more eigenpairs than are kept by this share
#: of the nodes, from where LAPACK is faster; but not before `FEWEST_SOUGHT` more.
SOUGHT_SHARE, FEWEST_SOUGHT = 1 / 24, 12
#: A Krylov run mixes eigenvalues that differ by about its tolerance times their distance from the
#: shift. It counts as having resolved those that are this many times as large.
RESOLVED = 50
#: The shift is −`SHIFT` · median(aᵢᵢ/sᵢᵢ) / nodes. With negative eigenvalues it grows by a factor
#: until it lies left of them all, and then by a margin.
SHIFT, SHIFT_GROWTH, SHIFT_MARGIN = 0.2, 4, 1.5
#: A shift comes no nearer to 0 than this share of median(aᵢᵢ/sᵢᵢ), for fear of rounding.
NEAREST_SHIFT = 1e-12


class KrylovSearch:
    """Grows an invariant subspace until what is left outside it does not belong in it.

    One Krylov run can miss copies of a repeated eigenvalue. A run that is deflated by what has been
    found, and starts from another vector, finds the nearest to the shift that is left.
    Each method returns eigenpairs as `lowest_pairs` does, or None if LAPACK is to take over.
    """

    def __init__(
        self, solver: EigenSolver, a: sp.csr_array, s: sp.csr_array, choice: Choice
    ) -> None:
        self._solver, self._a, self._s, self._choice = solver, a, s, choice
        self._size, self._enclosure = a.shape[0], Enclosure(a, s)

    def lowest(self, typical: float, *, may_be_negative: bool) -> Pairs | None:
        """The eigenpairs to keep and at least one more. ``typical`` is the median of aᵢᵢ/sᵢᵢ."""
        shift, symmetric = -SHIFT * typical / self._size, self._solver.symmetric
        shift = self._left_of_all(shift) if may_be_negative else shift
        while found := self._symmetric(shift) if symmetric else self._unsymmetric(shift):
            # A high contrast brings eigenvalues so small that only a nearer shift parts them.
            values, kept = found[0], self._choice.kept(found[0])
            blur = RESOLVED * self._solver.tolerance * -shift
            if abs(values[kept]) >= blur or blur < NEAREST_SHIFT * typical:
                if not symmetric or np.sum(np.abs(values) < blur) < 2:
                    return found
                return ritz_pairs(self._a, self._s, self._solver.purified(found[1]), symmetric)
            if not (symmetric and self._enclosure.lies_right_of(-blur)):
                return found if self._size > RESCUED else None
            shift = -SHIFT_MARGIN * blur
        return None

    def _left_of_all(self, shift: float) -> float:
        """A multiple of a negative shift that lies left of the spectrum."""
        while not self._enclosure.lies_right_of(shift):
            shift *= SHIFT_GROWTH
        return SHIFT_MARGIN * shift

    def _symmetric(self, shift: float) -> Pairs | None:
        """With a real spectrum, the eigenvalues nearest to a shift left of it are the lowest."""
        (modes, most, _), wanted = self._choice, self._load(shift)
        found, reals = np.empty((self._size, 0)), np.empty(0)
        while run := self._run(shift, wanted, found):
            is_deflated, (latest, new) = bool(found.size), run
            found, reals = np.hstack([found, new]), np.append(reals, latest)
            values, kept = np.sort(reals), self._choice.kept(np.sort(reals))
            if kept >= len(values):
                complete = False
            elif is_deflated:
                share, crowded = REPEATED if modes else CLUSTER, kept >= 2 * most + (modes or 0)
                complete = crowded or not are_tied(
                    values[kept - 1], latest.min(), share, abs(shift)
                )
            else:  # a few steps show that nothing was missed, if what is left lies well above
                top = 1 - values[kept - 1] / shift
                complete = self._solver.next_eigenvalue(found) > CLEAR * top
            if complete:
                return values, found[:, np.argsort(reals)]
            wanted = 1 if modes or kept < len(values) else min(MOST_AT_ONCE, kept)
        return None

    def _unsymmetric(self, shift: float) -> Pairs | None:
        """Widen the disc around the shift in which all eigenvalues are known, until it suffices.

        An eigenvalue with a small real part can lie far up the imaginary axis, as in a vortex.
        """
        found, wanted = np.empty((self._size, 0)), self._load(shift)
        while run := self._run(shift, wanted, found):
            is_deflated, (latest, new) = bool(found.size), run
            found, wanted = np.hstack([found, new]), found.shape[1] or 1
            if not is_deflated:
                continue
            values, vectors = ritz_pairs(self._a, self._s, found, symmetric=False)
            if (kept := self._choice.kept(values)) >= len(values):
                continue
            radius = np.abs(latest - shift).min()
            if self._enclosure.disc_holds_all(shift, radius, values[kept].real):
                return values, vectors
            if len(values) - kept > max(FEWEST_SOUGHT, SOUGHT_SHARE * min(self._size, RESCUED)):
                if self._size <= RESCUED:
                    break
                warn(
                    f'multiscale.spectral: on an element of over {RESCUED:,} nodes, "full" could '
                    "not rule out eigenvalues with smaller real parts than those it kept, as the "
                    'flow is too strong. Use more elements, or "symmetric".'
                )
                return values, vectors
        return None

    def _load(self, shift: float) -> int:
        """Give the solver the pencil of 1 − λ/shift, which has no unit. Return how many to seek."""
        self._solver.load(with_values(self._s, self._s.data - self._a.data / shift), self._s)
        return (self._choice.modes or SQUARE_MODES) + 1

    def _run(self, shift: float, wanted: int, known: Floats) -> Pairs | None:
        """At least ``wanted`` more eigenvalues near the shift, and their vectors."""
        if ROOM_PER_PAIR * (known.shape[1] + wanted) + ROOM > self._size:
            return None
        run = self._solver.run(wanted, known)
        return run and (shift * (1 - run[0]), run[1])
