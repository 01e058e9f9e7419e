"""A family's equations on some space, and the solution of one member's."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.errors import SolveError
from cem_dolfinx.family.models.stages import Stages
from cem_dolfinx.family.summands.expansion import Equations, Expansion, Outputs
from cem_dolfinx.parallel import Floats

#: A model remembers so many sets of outputs. Each new set needs the fine mesh once.
KEPT_OUTPUTS = 64


class MemberSystem(Protocol):
    """The matrices of one member."""

    def solve(self, shift: float, loads: Floats, *, transposed: bool = False) -> Floats:
        """Solve with A + σM or its transpose, for a vector or for columns."""

    def mass(self, x: Floats, *, transposed: bool = False) -> Floats:
        """The product of M or its transpose with a vector or with columns."""


class Model(ABC):
    """The `Equations` of all members on one space: the reduced one, or the fine one.

    Attributes:
        expansion: The fine summands, their coefficients and the data.
        equations: The summands on this space.
        stages: The linear equations that a member solves in turn.
    """

    def __init__(self, expansion: Expansion, equations: Equations) -> None:
        self.expansion, self.equations = expansion, equations
        self.stages = Stages(expansion.discrete.problem.time)
        self._outputs = LRUCache(KEPT_OUTPUTS)

    def outputs(self, points: Floats, names: Sequence[str]) -> Outputs:
        """The values at some points, and then some fluxes, on this space. All ranks must ask."""
        key = points.tobytes(), tuple(names)
        return self._outputs.get(key, lambda: self._on_space(self.expansion.outputs(points, names)))

    def solved(self, values: Floats) -> Floats:
        """The coefficients c of a member: a row for the start, and one for each stage."""
        w, system, stages = self.expansion.coefficients(values), self.system(values), self.stages
        side, stored = (
            self.evaluated(each, w) for each in (self.equations.side, self.equations.stored)
        )
        s = self.expansion.loads.weights.T
        c = np.zeros((len(s), side.shape[0]))
        for i in range(1, len(s)):
            load = side @ s[i]
            if shift := stages.shifts[i]:
                load += shift * system.mass(stages.start(i, c))
                load += shift * (stored @ (stages.start(i, s) - s[i]))
            c[i] = system.solve(shift, load)
        require_finite(self.summed(np.abs(c).max(initial=0)))
        return c

    @abstractmethod
    def system(self, values: Floats) -> MemberSystem:
        """The matrices of a member."""

    @abstractmethod
    def evaluated(self, matrix: Any, w: Floats) -> Any:
        """An `AffineMatrix` of few columns at some coefficients, as it suits the space."""

    @abstractmethod
    def summed(self, products: Floats) -> Floats:
        """Complete some products of this space's vectors, of which a rank may have a share."""

    @abstractmethod
    def _on_space(self, outputs: Outputs) -> Outputs:
        """Fine outputs, as they act on the coefficients of this space."""


def require_finite(numbers: Floats) -> None:
    """Raise if some results of a member have overflowed."""
    if not np.isfinite(numbers).all():
        raise SolveError("The solution of this member is not finite: a multiplier is too extreme.")
