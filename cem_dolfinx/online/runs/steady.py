"""Steady solves, for one load or many."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from cem_dolfinx.discrete.checks.maximum_principle import UNBOUNDED, bounds
from cem_dolfinx.discrete.closed_flows import means
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.errors import InputError, SolveError
from cem_dolfinx.online.iterative.energy_gmres import ErrorField
from cem_dolfinx.online.iterative.error_control import Equation, ErrorControl, Outcome
from cem_dolfinx.online.outputs.solution import Origin, Solution
from cem_dolfinx.online.runs.newton import Newton, shift
from cem_dolfinx.online.systems.state import Particular, State
from cem_dolfinx.online.systems.system import System
from cem_dolfinx.parallel import Floats, scrambled
from cem_dolfinx.problem.problem import Load


class Steady:
    """Solves the steady problem (6) on a space.

    Args:
        system: The space.
        accuracy: Its error control; None for the fine space, which has no error.
    """

    def __init__(self, system: System, accuracy: ErrorControl | None) -> None:
        self._system, self._accuracy, self._discrete = system, accuracy, system.discrete
        self._reacts = system.problem.reaction is not None

    def solve(self, load: Load, tolerance: float | None = None) -> Outcome:
        """Solve (7): find c with Ψᵀ(f + q − 𝒜(z + Ψc)) = 0, where z is the corrected lifting."""
        return self._outcome(self._data(load), tolerance)

    def solution_for(self, load: Load, tolerance: float | None) -> Solution:
        """That of `solve`, which knows its load and the bounds that this sets."""
        data = self._data(load)
        limits = partial(bounds, self._discrete, data, np.zeros(1), Range())
        return self.solution(*self._outcome(data, tolerance), loads=[load], limits=limits)

    def _outcome(self, data: SeparatedLoad, tolerance: float | None) -> Outcome:
        particular = self._particular([data])
        if self._reacts:
            return Newton(self._solve, particular, tolerance).solve()
        equation = Equation(self._discrete.operator, particular, np.ones(1))
        state, achieved, iterations = self._solve(equation, tolerance)
        return self._centred(state), achieved, iterations

    def solve_many(self, loads: Sequence[Load], tolerance: float | None) -> State:
        """The solutions for several loads, from one pass over the patches."""
        if self._reacts or self._system.problem.time is not None or not loads:
            raise InputError("solve_many: needs some loads, and a steady problem without reaction")
        operator, particular = self._discrete.operator, self._particular(map(self._data, loads))
        state = Equation(operator, particular, np.eye(len(loads))).solve()
        if tolerance is not None and self._accuracy is not None:
            equations = (Equation(operator, particular, weights) for weights in state.weights)
            refined = [self._accuracy.solve(equation, tolerance)[0].fine for equation in equations]
            state = state.plus(np.column_stack(refined) - state.fine)
        return self._centred(state)

    def solution(
        self,
        state: State,
        achieved: float | None = None,
        iterations: int = 0,
        loads: Sequence[Load] = (),
        limits: Callable[[], Range] = lambda: UNBOUNDED,
    ) -> Solution:
        """A state as a solution that can estimate its error. Its weights are those of the loads."""
        if self._system.broken.largest(state.coefficients) == np.inf:
            raise SolveError("The solution is not finite: the system is singular. Use fewer modes.")
        remainder = partial(self.remainder, state) if self._accuracy else None
        origin = Origin(loads, self._system.options, limits)
        return Solution(
            state, origin, remainder=remainder, achieved=achieved, iterations=iterations
        )

    def mixture(self, states: State) -> Solution:
        """A combination in which each of several solutions has about the same part."""
        levels = np.abs(states.particular.shapes.level @ states.weights)
        sizes = np.maximum(np.abs(states.coefficients).max(axis=0), 1e-6 * levels)
        weights = (0.5 + scrambled(np.arange(len(sizes)))) / np.where(sizes > 0, sizes, 1)
        return self.solution(states.transformed(lambda columns: columns @ weights))

    def residual(self, state: State) -> Floats:
        """What a state leaves of the fine equation, as a broken load."""
        discrete, load = self._discrete, None
        if self._reacts:
            load = discrete.reaction.load_of(state.fine, 0.0)
        equation = Equation(discrete.operator, state.particular, state.weights, load=load)
        return equation.residual(state.fine)

    def remainder(self, state: State) -> ErrorField:
        """The estimated error of a state."""
        assert self._accuracy is not None
        discrete, operator = self._discrete, self._discrete.operator
        if self._reacts:
            operator += shift(discrete, state.fine) * discrete.mass
        return self._accuracy.estimate(operator, self.residual(state), state.fine)

    def _data(self, load: Load) -> SeparatedLoad:
        return SeparatedLoad(self._discrete, load, None, self._system.extension)

    def _centred(self, state: State) -> State:
        """The solutions of a closed flow with mean zero; any other as it is."""
        if not self._discrete.is_anchored:
            return state
        discrete, volumes = self._discrete, self._discrete.gram.image(np.ones(1))[:, 0]
        columns = state.fine.reshape(len(volumes), state.weights[0].size).T
        levels = [means(discrete.broken, discrete.anchored, volumes, u) for u in columns]
        return state.plus(-np.array(levels).T.reshape(state.fine.shape))

    def _particular(self, data: Iterable[SeparatedLoad]) -> Particular:
        system = self._system
        shapes = Shapes.stack(each.shapes() for each in data)
        return Particular(system, system.corrected(shapes, self._discrete.operator))

    def _solve(self, equation: Equation, tolerance: float | None) -> Outcome:
        if self._accuracy is None:
            return equation.refine(equation.solve()), None, 0
        if tolerance is None:
            return equation.solve(), None, 0
        return self._accuracy.solve(equation, tolerance)
