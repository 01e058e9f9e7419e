"""Equal linear steps as a recurrence, which can take many of them in one product."""

from typing import NamedTuple

import numpy as np

from cem_dolfinx.parallel import Floats


class LinearRecurrence(NamedTuple):
    """x ← Gx + Bv, where x holds the coefficients of a state, and v the weights of the data.

    Attributes:
        propagator: G.
        inputs: B.
    """

    propagator: Floats
    inputs: Floats

    def advance(self, x: Floats, v: Floats) -> Floats:
        """Gx + Bv, for vectors or for the columns of matrices."""
        return self.propagator @ x + self.inputs @ v

    def doubled(self) -> "LinearRecurrence":
        """Two steps as one: x ← G²x + [GB, B] v, where v holds the weights of both in turn."""
        propagator, inputs = self
        return LinearRecurrence(propagator @ propagator, np.hstack([propagator @ inputs, inputs]))
