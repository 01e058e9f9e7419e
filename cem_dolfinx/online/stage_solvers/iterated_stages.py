"""Stages that are corrected towards the fine solution, for runs that responses cannot serve."""

from collections import deque

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.norms import Norms, Range
from cem_dolfinx.online.iterative.error_control import Equation, ErrorControl
from cem_dolfinx.online.run_norms import DECAYED
from cem_dolfinx.online.subspace import Subspace
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time

#: The guess for a stage draws on at most so many earlier ones, and then starts anew with the last.
REMEMBERED, CARRIED = 40, 8
#: A run that measures the error of another is this many times as accurate, even near rounding.
SHARPER = 10.0


class CorrectedStages:
    """Solves each stage on the fine mesh: a guess from the earlier ones, then a few iterations.

    Args:
        discrete: The problem.
        accuracy: What iterates.
        time: The interval.
        tolerance: The relative energy error that all stages together may leave.
        as_shadow: Whether the run is to measure the error of one with that tolerance.

    Attributes:
        iterations: Those of all stages so far.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        accuracy: ErrorControl,
        time: Time,
        tolerance: float,
        *,
        as_shadow: bool = False,
    ) -> None:
        self._discrete, self._norms = discrete, Norms(discrete)
        self._accuracy, self._time, self._as_shadow = accuracy, time, as_shadow
        # Errors decay, but at worst those of all steps add up. A first stage's counts 2.4 times.
        self._share = tolerance / time.steps / (1 if time.scheme == "euler" else 3.4)
        self._changes: deque[Floats] = deque(maxlen=CARRIED)
        self._space, self._latest = self._recent_space(), np.empty(0)
        self._largest, self._growth, self.iterations = 0.0, 0.0, 0

    def begin(self, u: Floats, step: int) -> None:
        """Start a step from u. Where a reaction grows with u, it amplifies errors to the end."""
        discrete, now = self._discrete, self._time.instants[step]
        self._latest = u
        if self._changes:
            self._largest = max(self._largest, self._norms.variation(u))
        if discrete.problem.reaction is not None:
            rate = Range.of(discrete.comm, np.nan_to_num(discrete.reaction.slope_of(u, now))).high
            self._growth = float(np.clip(rate * (self._time.end - now), 0, 50))

    def __call__(self, equation: Equation) -> State:
        """Solve a stage."""
        particular, fixed = equation.particular, self._discrete.broken.fixed
        start = np.where(fixed, particular.shapes.lifting @ equation.weights, self._latest)
        guess = start + self._space.solve(equation.operator, equation.residual(start))
        margin = 1.0 if self._as_shadow else SHARPER
        tolerance = self._share * np.exp(-self._growth) * margin / SHARPER
        u, _, iterations = self._accuracy.iterate(
            equation, guess, tolerance, self._scale, margin, hasty=True
        )
        self._remember(u - start)
        self._latest, self.iterations = u, self.iterations + iterations
        return State.of(particular, equation.weights, u)

    def _scale(self, u: Floats) -> float:
        return max(self._norms.variation(u), DECAYED * self._largest, np.finfo(float).tiny)

    def _remember(self, change: Floats) -> None:
        self._changes.append(change)
        if self._space.size < REMEMBERED:
            self._space.extend(change)
        else:
            self._space = self._recent_space()

    def _recent_space(self) -> Subspace:
        nothing = np.empty((self._discrete.broken.size, 0))
        space = Subspace(self._discrete, self._norms, nothing, nothing)
        for change in self._changes:
            space.extend(change)
        return space
