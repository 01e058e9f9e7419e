"""A direct solver for the interior of an element, made of small dense products."""

import numpy as np

from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.solvers import inverse, subtract_product

#: Blocks are no smaller than this, as below it the calls cost more than the arithmetic.
SMALLEST_BLOCK = 30


class BandedSolver:
    """Block LU of a banded matrix, which blocks as wide as its band make block tridiagonal.

    LAPACK's band solver takes one right-hand side at a time. An element has one for each node of
    its interface, and products with inverted blocks are several times faster on those.

    Args:
        size: The number of rows.
        rows: The row of each entry.
        columns: Its column.
        values: Its value.
    """

    def __init__(self, size: int, rows: Indices, columns: Indices, values: Floats) -> None:
        band = max(int(np.abs(rows - columns).max(initial=0)), SMALLEST_BLOCK)
        self.size, self.count = size, max(1, size // band)
        self.width = width = max(1, -(-size // self.count))
        block, other = rows // width, columns // width
        places = (rows + (other - block + 1) * self.count * width) * width + columns - other * width
        coupled = block != other
        self._couplings = places[coupled], values[coupled]

        lower, pivots, upper = self._blocks(places, values)
        padding = np.divmod(np.arange(size, self.count * width), width)
        pivots[*padding, padding[1]] = 1
        self._inverses = inverses = np.empty_like(pivots)
        for k, pivot in enumerate(pivots):
            if k:
                subtract_product(pivot, lower[k] @ inverses[k - 1], upper[k - 1])
            inverses[k] = inverse(pivot)

    def solve(self, loads: Floats) -> Floats:
        """Solve for the columns of a matrix."""
        lower, _, upper = self._blocks(*self._couplings)
        x = np.empty((self.count, self.width, loads.shape[1]))
        side = np.empty_like(x[0])
        for k, pivot in enumerate(self._inverses):
            given = loads[k * self.width : (k + 1) * self.width]
            side[: len(given)], side[len(given) :] = given, 0
            if k:
                subtract_product(side, lower[k], x[k - 1])
            np.dot(pivot, side, out=x[k])
        for k in range(self.count - 2, -1, -1):
            subtract_product(x[k], self._inverses[k] @ upper[k], x[k + 1])
        return x.reshape(self.count * self.width, loads.shape[1])[: self.size]

    def _blocks(self, places: Indices, values: Floats) -> Floats:
        """The three diagonals of blocks, with some entries filled in."""
        blocks = np.zeros((3, self.count, self.width, self.width))
        blocks.ravel()[places] = values
        return blocks
