"""Steady solves, for one load or many."""

from collections.abc import Sequence

import numpy as np

from cem_dolfinx.errors import InputError, SolveError
from cem_dolfinx.online.galerkin import Accuracy, Equation, Outcome
from cem_dolfinx.online.krylov import Remainder
from cem_dolfinx.online.newton import Newton, shifted
from cem_dolfinx.online.solution import Solution, Solutions
from cem_dolfinx.online.state import Particular, State
from cem_dolfinx.online.system import STEADY, System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.data import Data, Shapes
from cem_dolfinx.problem.problem import Load


class Steady:
    """Solves the steady problem on a space.

    Args:
        system: The space.
        accuracy: Its error control; None for the fine space, which has no error.
    """

    def __init__(self, system: System, accuracy: Accuracy | None) -> None:
        self._system, self._accuracy = system, accuracy
        self.operator = STEADY if system.problem.reaction is None else shifted(system.assembly)

    def shapes(self, load: Load) -> Shapes:
        """A load as one shape."""
        data = Data(self._system.assembly, load)
        data.require_steady()
        return self._system.shaper.of(data)

    def solve(self, load: Load, tolerance: float | None) -> Solution:
        """The solution for a load."""
        system = self._system
        particular = Particular(system, system.corrected(self.shapes(load)))
        if system.problem.reaction is not None:
            return self.solution(*Newton(self.operator, self._solve, particular, tolerance).solve())
        return self.solution(*self._solve(Equation(STEADY, particular, np.ones(1)), tolerance))

    def solve_many(self, loads: Sequence[Load], tolerance: float | None) -> Solutions:
        """The solutions for several loads, from one pass over the patches."""
        system = self._system
        if system.problem.reaction is not None or system.problem.time is not None or not loads:
            raise InputError("solve_many: needs some loads, and a steady problem without reaction")
        particular = Particular(system, system.corrected(Shapes.stack(map(self.shapes, loads))))
        state = Equation(STEADY, particular, np.eye(len(loads))).solve()
        if tolerance is not None and self._accuracy is not None:
            equations = (Equation(STEADY, particular, weights) for weights in state.weights)
            refined = [self._accuracy.solve(equation, tolerance)[0].fine for equation in equations]
            state = state.plus(np.column_stack(refined) - state.fine)
        return Solutions(state, self.solution)

    def solution(
        self, state: State, achieved: float | None = None, iterations: int = 0
    ) -> Solution:
        """A state as a solution that can estimate its error."""
        if self._system.assembly.largest(state.coefficients) == np.inf:
            raise SolveError("The solution is not finite: the system is singular. Use fewer modes.")
        remainder = self._remainder if self._accuracy else None
        return Solution(state, remainder=remainder, achieved=achieved, iterations=iterations)

    def residual(self, state: State) -> Floats:
        """What a state leaves of the fine equation, as a broken load."""
        system, load = self._system, None
        if system.problem.reaction is not None:
            load = system.assembly.mass @ system.problem.react(
                state.fine, system.broken.points, 0.0
            )
        return Equation(STEADY, state.particular, state.weights, load=load).residual(state.fine)

    def _solve(self, equation: Equation, tolerance: float | None) -> Outcome:
        if self._accuracy is None:
            return equation.refine(equation.solve()), None, 0
        if tolerance is None:
            return equation.solve(), None, 0
        return self._accuracy.solve(equation, tolerance)

    def _remainder(self, solution: Solution) -> Remainder:
        assert self._accuracy is not None
        return self._accuracy.estimate(
            self.operator, self.residual(solution._state), solution._state.fine
        )
