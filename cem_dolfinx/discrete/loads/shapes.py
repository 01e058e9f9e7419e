"""Data as broken arrays: a few shapes in space, which weights in time combine."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from cem_dolfinx.discrete.operators import Operator, Term
from cem_dolfinx.parallel import Floats


@dataclass(frozen=True)
class Shapes:
    """Data with a column for each shape.

    Attributes:
        lifting: The function g̃, which has the Dirichlet values.
        source: The load of f, of the wells, and of the levels of exchanges.
        influx: The load of q.
        influx_totals: ∫q over each of the `Conditions.pieces`, and then the sum of the load of each
            well and exchange.
        level: The constant in g̃ that is taken out of u before solving.
    """

    lifting: Floats
    source: Floats
    influx: Floats
    influx_totals: Floats
    level: Floats

    @property
    def count(self) -> int:
        """The number of shapes."""
        return self.lifting.shape[1]

    @property
    def arrays(self) -> list[Floats]:
        """The five arrays, in the order of the constructor's arguments."""
        return [getattr(self, field.name) for field in fields(self)]

    def combine(self, weights: Floats) -> "Shapes":
        """The combinations of the shapes with each column of weights."""
        return Shapes(*(array @ weights for array in self.arrays))

    def lifted(self, operator: Operator | Term) -> Floats:
        """The product of an operator with the lifting. A high level costs it no digits."""
        if not self.level.any():
            return operator.matrix @ self.lifting
        return operator.matrix @ (self.lifting - self.level) + operator.image(self.level)

    @staticmethod
    def stack(parts: Iterable["Shapes"]) -> "Shapes":
        """The shapes of several parts, side by side."""
        return Shapes(*map(np.hstack, zip(*(part.arrays for part in parts), strict=True)))
