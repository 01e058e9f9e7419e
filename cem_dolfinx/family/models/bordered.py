"""A member's reduced matrix: banded on the multiscale basis, with a dense border."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cem_dolfinx.errors import SolveError
from cem_dolfinx.family.summands.affine import AffineMatrix
from cem_dolfinx.parallel import Floats, Indices

#: A column of the border is left out if less than this share of its energy lies outside the span
#: of the others. Rounding would swamp what is left of it.
INDEPENDENT = 1e-9


class BorderedPencil:
    """Assembles and factorises A(w) + σM(w) = [[B, C], [D, E]], in which B is banded.

    One product of a sparse matrix with w gives all four blocks, laid out as LAPACK takes them.

    Args:
        matrices: A and M.
        points: The lattice point of each column of B, by which they may be ordered.
        is_symmetric: Whether A and M are symmetric, so that Cholesky's method serves.

    Attributes:
        order: The columns of B, in the order that gives the narrowest band.
        kept: The columns of the border that are used. See `drop_dependent`.
    """

    def __init__(
        self, matrices: Sequence[AffineMatrix], points: Indices, is_symmetric: bool
    ) -> None:
        self.size, self.core, self.is_symmetric = matrices[0].shape[0], len(points), is_symmetric
        self.kept = np.arange(self.size - self.core)
        pattern = sum(abs(each.at(np.ones(_count(each)))) for each in matrices)
        self.order, self.width = _narrowest(sp.csr_array(pattern)[: self.core, : self.core], points)
        # LAPACK's LU needs room for as many more diagonals as there are below the main one.
        self._height = 1 + self.width * (1 if is_symmetric else 3)
        border = len(self.kept)
        self._ends = np.cumsum([self._height * self.core, self.size * border, border * self.core])
        self._assemblers = [self._assembler(each) for each in matrices]

    def assembled(self, w: Floats) -> list[Floats]:
        """The entries of A(w) and of M(w). Those of A + σM are the same sum of these."""
        return [each @ w[: each.shape[1]] if each.nnz else np.zeros(1) for each in self._assemblers]

    def blocks(self, entries: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """B in LAPACK's band storage, C, D and E, from the entries of `assembled`."""
        band, right, below = np.split(entries, self._ends[:2])
        right = right.reshape(self.size, -1)[:, self.kept]
        upper, corner = right[: self.core], right[self.core + self.kept]
        lower = upper.T if self.is_symmetric else below.reshape(-1, self.core)[self.kept]
        return band.reshape(self.core, self._height).T, upper, lower, corner

    def drop_dependent(self, entries: Floats) -> None:
        """Stop using those columns of the border that B and the others span, in one matrix."""
        energies = np.abs(self.blocks(entries)[3].diagonal())
        self.kept, energies = self.kept[energies > 0], energies[energies > 0]
        if len(self.kept):
            schur = BorderedFactors(self, entries.copy(), invert=False).schur
            scaled = (schur + schur.T) / 2 / np.sqrt(np.outer(energies, energies))
            _, pivots, rank, _ = lapack.dpstrf(scaled, tol=INDEPENDENT)
            self.kept = self.kept[np.sort(pivots[: rank * (scaled.max() > INDEPENDENT)] - 1)]

    def _assembler(self, matrix: AffineMatrix) -> sp.csr_array:
        """The matrix that takes w to the entries of the blocks."""
        rows, columns, coefficients, values = matrix.entries()
        core, place = self.core, np.arange(self.size, dtype=np.int32)
        place[self.order] = np.arange(core)
        rows, columns = place[rows], place[columns]
        if self.is_symmetric:  # the lower half of B, and all of C and E
            used = ((rows >= columns) & (rows < core)) | (columns >= core)
            rows, columns = rows[used], columns[used]
            coefficients, values = coefficients[used], values[used]
        rows, diagonal = rows.astype(np.int64), 0 if self.is_symmetric else 2 * self.width
        places = columns.astype(np.int64) * self._height + diagonal + rows - columns
        below, right = rows >= core, columns >= core
        places[below] = self._ends[1] + (rows[below] - core) * core + columns[below]
        places[right] = self._ends[0] + rows[right] * (self.size - core) + columns[right] - core
        height = int(self._ends[1 if self.is_symmetric else 2])
        places = places.astype(np.int32) if height < 2**31 else places
        return sp.csr_array((values, (places, coefficients)), (height, _count(matrix)))


class BorderedFactors:
    """The factors of one bordered matrix: those of B, and the Schur complement E − D B⁻¹C.

    Args:
        pencil: The layout.
        entries: The matrix, which is overwritten.
        invert: Whether to factorise the Schur complement too, as solves need.
    """

    def __init__(self, pencil: BorderedPencil, entries: Floats, *, invert: bool = True) -> None:
        self._pencil, width = pencil, pencil.width
        band, self._upper, self._lower, corner = pencil.blocks(entries)
        if pencil.is_symmetric:
            self._band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        else:
            self._band, self._pivots, failed = lapack.dgbtrf(band, width, width, overwrite_ab=1)
        if not failed:
            self._solved = self._in_band(self._upper, False)  # B⁻¹C
            self.schur = corner - self._lower @ self._solved
            if invert and len(corner):
                *self._corner, failed = lapack.dgetrf(self.schur)
        if failed:
            raise SolveError(
                "The reduced matrix is singular: the member's multipliers are too far apart for "
                "the space, or the elements have too few cells for their modes. Narrow the "
                'multipliers, take fewer modes, or use method = "fine".'
            )

    def solve(self, loads: Floats, *, transposed: bool = False) -> Floats:
        """Solve for a vector or for columns. Columns of the border that are not used get 0."""
        pencil, result = self._pencil, np.zeros(loads.shape)
        core, border = loads[pencil.order], loads[places := pencil.core + pencil.kept]
        if not len(border):
            result[pencil.order] = self._in_band(core, transposed)
        elif transposed:
            result[places] = scales = lapack.dgetrs(
                *self._corner, border - self._solved.T @ core, 1
            )[0]
            result[pencil.order] = self._in_band(core - self._lower.T @ scales, True)
        else:
            solved = self._in_band(core, False)
            result[places] = scales = lapack.dgetrs(*self._corner, border - self._lower @ solved)[0]
            result[pencil.order] = solved - self._solved @ scales
        return result

    def _in_band(self, loads: Floats, transposed: bool) -> Floats:
        """B⁻¹ or B⁻ᵀ of some loads."""
        if not loads.size:
            return loads
        if self._pencil.is_symmetric:
            return lapack.dpbtrs(self._band, loads, lower=1)[0]
        width = self._pencil.width
        return lapack.dgbtrs(self._band, width, width, loads, self._pivots, int(transposed))[0]


def _count(matrix: AffineMatrix) -> int:
    """The number of coefficients up to the last one that a matrix has."""
    return 1 + max((int(each.coefficients.max(initial=0)) for each in matrix.summands), default=0)


def _narrowest(pattern: sp.csr_array, points: Indices) -> tuple[Indices, int]:
    """The order of the columns that gives the narrowest band, and the diagonals on each side."""
    rows, columns = pattern.tocoo().coords
    orders = [np.lexsort(points.T[list(axes)]) for axes in permutations(range(points.shape[1]))]
    orders.append(reverse_cuthill_mckee(pattern))
    widths = [int(np.abs(p[rows] - p[columns]).max()) for p in map(np.argsort, orders)]
    return orders[int(np.argmin(widths))], min(widths)
