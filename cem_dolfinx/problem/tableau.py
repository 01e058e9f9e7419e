"""The time-stepping schemes, as Butcher tableaus. No other module knows their numbers."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.parallel import Floats


class Tableau:
    """A Runge–Kutta scheme whose stages share one matrix, and whose last stage ends the step.

    For M u′ + 𝒜u = f and a step τ from U₀, the stages U₁, U₂, … solve

        M (Uᵢ − yᵢ) / γτ + 𝒜Uᵢ = f,     yᵢ = U₀ + Σⱼ storedᵢⱼ (Uⱼ − U₀),   0 < j < i.

    If a part C of 𝒜 is explicit, Σⱼ carriedᵢⱼ C Uⱼ over 0 ≤ j < i takes the place of C Uᵢ.

    Args:
        implicit: The Butcher matrix, which is lower triangular and has γ all along its diagonal.
        explicit: The Butcher matrix for C, whose columns stand for U₀, U₁, ….

    Attributes:
        stages: The number of stages.
        gamma: γ, the diagonal entry of the implicit Butcher matrix.
        fractions: The share of a step at which each stage ends, Butcher's c.
        weights: The share of each stage in a mean over the step.
        stored: For each stage i, the weights of the Uⱼ − U₀ in its starting value yᵢ.
        carried: For each stage i, the weights of the C Uⱼ in its explicit term.
    """

    def __init__(self, implicit: ArrayLike, explicit: ArrayLike) -> None:
        butcher = np.array(implicit, float)
        self.stages, self.gamma = len(butcher), float(butcher[0, 0])
        self.fractions, self.weights = butcher.sum(axis=1), butcher[-1]
        inverse = np.linalg.inv(butcher / self.gamma)
        carried = inverse @ np.divide(explicit, self.gamma)
        self.stored = [(-row[:i]).tolist() for i, row in enumerate(inverse)]
        self.carried = [row[: i + 1].tolist() for i, row in enumerate(carried)]

    @property
    def error_growth(self) -> float:
        """The error that a step may leave, if each of its stages is solved with an error of 1."""
        return 1 + sum(map(abs, self.stored[-1]))

    def start_of(self, states: Sequence[Floats]) -> Floats:
        """The yᵢ of the stage that follows U₀, U₁, …, Uᵢ₋₁."""
        start = first = states[0]
        for weight, state in zip(self.stored[len(states) - 1], states[1:], strict=True):
            start = start + weight * (state - first)
        return start


#: The γ and δ of the scheme (2,2,2) of Ascher, Ruuth and Spiteri (1997). Its implicit part is
#: Alexander's L-stable scheme of second order.
_GAMMA = 1 - np.sqrt(0.5)
_DELTA = 1 - 1 / (2 * _GAMMA)

#: The schemes that ``time.scheme`` names. ``euler`` is backward Euler, the paper's (47).
TABLEAUS = {
    "euler": Tableau([[1]], [[1]]),
    "sdirk2": Tableau([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]], [[_GAMMA, 0], [_DELTA, 1 - _DELTA]]),
}
