"""Stages that are iterated towards the fine solution, for runs that responses cannot serve."""

from collections import deque

import numpy as np

from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.online.iterative.error_control import ErrorControl
from cem_dolfinx.online.run_norms import DECAYED
from cem_dolfinx.online.stage_solvers.stage_solver import Solved, TwoLevelSolver
from cem_dolfinx.online.subspace import Subspace
from cem_dolfinx.online.systems.equation import Equation
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.online.systems.system import System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time

#: The guess for a stage draws on at most REMEMBERED earlier increments, which bounds its cost. Then
#: its space starts anew with the last CARRIED.
REMEMBERED, CARRIED = 40, 8
#: A reference run is this many times as accurate as the run that it measures, even near rounding.
SHARPER = 10.0
#: The exponent of a reaction's amplification is capped, as e⁻⁵⁰ is far below rounding already.
MOST_GROWTH = 50


class IteratedStages(TwoLevelSolver):
    """Solves each stage on the fine mesh: a guess from the earlier ones, then a few iterations.

    Args:
        system: The system that holds the stages' data and solutions.
        control: The two-level iteration of the multiscale space.
        time: The time interval and its steps.
        tolerance: The relative energy error that all stages together may leave.
        as_reference: Whether the run is to measure the error of one with that tolerance.
    """

    def __init__(
        self,
        system: System,
        control: ErrorControl,
        time: Time,
        tolerance: float,
        *,
        as_reference: bool = False,
    ) -> None:
        super().__init__(system, control)
        self._discrete, self._norms, self._time = system.discrete, system.norms, time
        self._margin = 1.0 if as_reference else SHARPER
        # Errors decay, but at worst those of all stages add up.
        self.accuracy = self._aim(tolerance / time.steps / time.tableau.error_growth)
        self._changes: deque[Floats] = deque(maxlen=CARRIED)
        self._space, self._latest = self._recent_space(), np.empty(0)
        self._largest, self._growth = 0.0, 0.0

    def begin(self, state: State, step: int) -> None:
        """Start a step. Where a reaction grows with u, it amplifies errors to the end."""
        discrete, now = self._discrete, self._time.instants[step]
        self._latest = u = state.fine
        if self._changes:
            self._largest = max(self._largest, self._norms.variation(u))
        if discrete.problem.reaction is not None:
            rate = Range.of(discrete.comm, np.nan_to_num(discrete.reaction.slope_of(u, now))).high
            self._growth = float(np.clip(rate * (self._time.end - now), 0, MOST_GROWTH))

    def solve(self, equation: Equation) -> Solved:
        particular, fixed = equation.particular, self._discrete.broken.fixed
        start = np.where(fixed, particular.shapes.lifting @ equation.weights, self._latest)
        guess = start + self._space.solve(equation.operator, equation.residual(start))
        tolerance = self.accuracy * np.exp(-self._growth) * self._margin / SHARPER
        u, _, iterations = self.control.iterate(
            equation, guess, tolerance, self._scale, self._margin, hasty=not self._discrete.floors
        )
        self._changes.append(u - start)
        if self._space.size < REMEMBERED:
            self._space.extend(self._changes[-1])
        else:
            self._space = self._recent_space()
        self._latest, self.iterations = u, self.iterations + iterations
        return Solved(State.of(particular, equation.weights, u), None, iterations)

    def _scale(self, u: Floats) -> float:
        return max(self._norms.variation(u), DECAYED * self._largest, np.finfo(float).tiny)

    def _recent_space(self) -> Subspace:
        nothing = np.empty((self._discrete.broken.size, 0))
        space = Subspace(self._discrete, self._norms, nothing, nothing)
        for change in self._changes:
            space.extend(change)
        return space
