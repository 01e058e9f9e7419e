"""A velocity that conserves mass, with the places where its fluid enters and leaves."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from cem_dolfinx.parallel import Floats, Indices


class CellAmounts(NamedTuple):
    """Amounts in some owned cells."""

    cells: Indices
    amounts: Floats

    def times(self, factor: float) -> "CellAmounts":
        """The amounts times a factor."""
        return CellAmounts(self.cells, factor * self.amounts)

    @property
    def positive(self) -> "CellAmounts":
        """The cells whose amount is above zero."""
        return CellAmounts(self.cells[self.amounts > 0], self.amounts[self.amounts > 0])

    def spread(self, count: int) -> Floats:
        """The amount of each of so many cells."""
        return np.bincount(self.cells, self.amounts, count).astype(float)


class DarcyVelocity(fem.Function):
    """A lowest-order Raviart–Thomas function, whose divergence is the wells and the recharge.

    A problem that takes it as its velocity takes its wells too.

    Attributes:
        wells: For each name, the fluid that the well adds in unit time.
        recharge: The fluid that all else adds inside the domain.
        pressure: The solution that it was made from.
        medium: The largest eigenvalue of that one's diffusion on each cell.
    """

    wells: Mapping[str, CellAmounts]
    recharge: CellAmounts
    pressure: fem.Function
    medium: fem.Function
