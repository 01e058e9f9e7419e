"""Static condensation of a coarse element's interior, done once for all patches."""

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.offline.banded import BandedSolver
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.solvers import inverse, subtract_product


class Element:
    """The operator B = A + P Pᵀ of one element, with its interior eliminated.

    A function with B u = P c in the interior is fixed by its *coordinates*: its values on the
    interface, and then c. P Pᵀ is never formed; Woodbury's identity brings it in.

    Args:
        index: The element's number.
        matrix: The block-diagonal matrix of the form A.
        bounds: Where the element's interior, interface and Dirichlet nodes start, and their end.
        loads: P, on all the element's nodes.

    Attributes:
        interior: The rows of the interior in a broken array.
        interface: Those of the interface.
        schur: The Schur complement of B on the interface.
        mode_loads: The load on the interface that each mode stands for.
        extension: E, from coordinates to the values in the interior.
    """

    def __init__(self, index: int, matrix: sp.csr_array, bounds: Indices, loads: Floats) -> None:
        start, middle, stop, end = bounds.tolist()
        if middle == end:  # with neither interface nor Dirichlet nodes, the interior could float
            middle -= 1
        self.index, self.interior, self.interface = index, slice(start, middle), slice(middle, stop)
        self.free = slice(start, stop)
        inner, outer, modes = middle - start, stop - middle, loads.shape[1]
        pointers = matrix.indptr[start : middle + 1]
        entries = slice(pointers[0], pointers[-1])
        rows = np.repeat(np.arange(inner, dtype=np.int32), np.diff(pointers))
        columns, values = matrix.indices[entries] - start, matrix.data[entries]
        within = columns < inner
        self._solver = BandedSolver(inner, rows[within], columns[within], values[within])
        self._coupling = matrix[self.interface, self.interior]
        self._loads = loads[:inner]

        sides, across = np.zeros((inner, outer + modes)), ~within & (columns < inner + outer)
        sides[rows[across], columns[across] - inner] = -values[across]
        sides[:, outer:] = self._loads
        solved = self._solver.solve(sides)
        reactions, moments = self._coupling @ solved, self._loads.T @ solved
        boundary = loads[inner : inner + outer]
        # The mismatch c − Pᵀu of the function with given coordinates.
        self._mismatch = inverse(np.eye(modes) + moments[:, outer:]) @ np.hstack(
            [-boundary.T - moments[:, :outer], np.eye(modes)]
        )
        through = (boundary - reactions[:, outer:]) @ self._mismatch
        self.schur = matrix[self.interface, self.interface].toarray()
        self.schur += reactions[:, :outer] - through[:, :outer]
        self.mode_loads = through[:, outer:].copy()
        responses, solved[:, outer:] = solved[:, outer:].copy(), 0
        subtract_product(solved, responses, -self._mismatch)
        self.extension = solved

    def condense(self, loads: Floats) -> tuple[Floats, Floats]:
        """Eliminate the interior from broken loads.

        Returns:
            The solution in the interior for zero on the interface, and the interface's load.
        """
        inside = loads[self.interior]
        if not inside.any():
            return inside, loads[self.interface]
        solved = self._solver.solve(inside)
        moments = self._loads.T @ solved
        outer, modes = self.mode_loads.shape
        rest = loads[self.interface] - self._coupling @ solved - self.mode_loads @ moments
        return solved - self.extension[:, outer : outer + modes] @ moments, rest

    def reduce(self, matrix: sp.csr_array | None) -> Floats:
        """A block-diagonal matrix in the element's coordinates. None stands for A itself."""
        outer, size = len(self.schur), self.extension.shape[1]
        if matrix is None:  # A u = P (c − Pᵀu) in the interior, which saves the long products
            reduced = (np.eye(size)[outer:] - self._mismatch).T @ self._mismatch
            reduced[:outer] += np.hstack([self.schur, -self.mode_loads])
            return reduced
        images = matrix[self.free, self.free] @ np.vstack([self.extension, np.eye(outer, size)])
        reduced = self.extension.T @ images[: len(self.extension)]
        reduced[:outer] += images[len(self.extension) :]
        return reduced
