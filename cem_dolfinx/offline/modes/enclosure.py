"""Proofs of where the eigenvalues of a x = λ s x cannot be, by banded Cholesky factorisations.

Each eigenvalue is a quotient x*a x / x*s x. With the symmetric part h and the skew part k of a,
all lie in the wedge |Im λ| < slope · (Re λ − apex) if slope · (h − apex · s) + i k is positive
definite.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import with_values


class Enclosure:
    """Tests of regions for holding all eigenvalues of a and s, which have one symmetric pattern."""

    def __init__(self, a: sp.csr_array, s: sp.csr_array) -> None:
        self._a, self._s = a, s

    def lies_right_of(self, point: float) -> bool:
        """Whether it can be shown that all eigenvalues have a real part above ``point``."""
        h, _, s = self._bands
        return _is_positive(h - point * s)

    def disc_holds_all(self, centre: float, radius: float, limit: float) -> bool:
        """Whether a disc can be shown to hold all eigenvalues with a real part up to ``limit``.

        The disc holds the part left of ``limit`` of any wedge that has its apex in the disc and
        crosses the circle at ``limit``. A short wedge suits a weak flow, a long one a strong flow.
        """
        if (reach := abs(limit - centre)) >= radius:
            return False
        (h, k, s), height = self._bands, np.sqrt(radius**2 - reach**2)
        return any(
            _is_positive(h - apex * s + 1j * (limit - apex) / height * k)
            for apex in (centre - reach, centre - np.sqrt(reach * radius), centre - radius)
        )

    @cached_property
    def _bands(self) -> Floats:
        """The matrices h, k and s in LAPACK's storage of a lower band, reordered to be narrow."""
        a, s = self._a, self._s
        places = np.argsort(reverse_cuthill_mckee(s, symmetric_mode=True))
        rows, columns = np.repeat(np.arange(s.shape[0]), np.diff(s.indptr)), s.indices
        if np.abs(places[rows] - places[columns]).max() < np.abs(rows - columns).max():
            rows, columns = places[rows], places[columns]
        mirrored, lower = with_values(s, a.data).tocsc().data, rows >= columns
        entries = np.array([(a.data + mirrored) / 2, (a.data - mirrored) / 2, s.data])
        bands = np.zeros((3, s.shape[0], (rows - columns).max() + 1))
        bands[:, columns[lower], (rows - columns)[lower]] = entries[:, lower]
        return bands.mT


def _is_positive(band: Floats) -> bool:
    """Whether a real or complex Hermitian matrix, given by its lower band, is positive definite."""
    factorise = scipy.linalg.get_lapack_funcs("pbtrf", [band])
    return factorise(band, lower=True, overwrite_ab=True)[1] == 0
