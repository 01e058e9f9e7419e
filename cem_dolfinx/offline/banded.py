"""A direct solver for the interior of an element, made of small dense products."""

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import inverse

#: Blocks are no smaller than this, as below it the calls cost more than the arithmetic.
SMALLEST_BLOCK = 30


class BandedSolver:
    """Block LU of a banded matrix, which blocks as wide as its band make block tridiagonal.

    LAPACK's band solver takes one right-hand side at a time. An element has one for each node of
    its interface, and products with inverted blocks are several times faster on those.
    """

    def __init__(self, matrix: sp.coo_array) -> None:
        self.size = size = matrix.shape[0]
        band = max(int(np.abs(matrix.row - matrix.col).max(initial=0)), SMALLEST_BLOCK)
        self.count = max(1, size // band)
        self.width = width = -(-size // self.count)
        (block, row), (other, column) = (
            np.divmod(matrix.row, width or 1),
            np.divmod(matrix.col, width or 1),
        )
        side, places = other - block, (block * width + row) * width + column
        self._couplings = [(places[side == s], matrix.data[side == s]) for s in (-1, 1)]

        self._inverses = self._blocks(places[side == 0], matrix.data[side == 0])
        padding = np.divmod(np.arange(size, self.count * width), width or 1)
        self._inverses[*padding, padding[1]] = 1
        lower, upper = (self._blocks(*coupling) for coupling in self._couplings)
        for k, pivot in enumerate(self._inverses):
            if k:
                pivot -= lower[k] @ self._inverses[k - 1] @ upper[k - 1]
            pivot[:] = inverse(pivot)

    def solve(self, loads: Floats) -> Floats:
        """Solve for the columns of a matrix."""
        padded = np.zeros((self.count * self.width, loads.shape[1]))
        padded[: self.size] = loads
        x = self._inverses @ padded.reshape(self.count, self.width, loads.shape[1])
        if self.count > 1:
            lower, upper = (self._inverses @ self._blocks(*c) for c in self._couplings)
            for k in range(1, self.count):
                x[k] -= lower[k] @ x[k - 1]
            for k in range(self.count - 2, -1, -1):
                x[k] -= upper[k] @ x[k + 1]
        return x.reshape(padded.shape)[: self.size]

    def _blocks(self, places: np.ndarray, values: Floats) -> Floats:
        blocks = np.zeros((self.count, self.width, self.width))
        blocks.ravel()[places] = values
        return blocks
