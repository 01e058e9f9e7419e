"""Steady solves, for one load or many."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cem_dolfinx.discrete.checks.maximum_principle import UNBOUNDED, bounds
from cem_dolfinx.discrete.closed_flows import means
from cem_dolfinx.discrete.loads.load_term import Terms
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.errors import InputError, SolveError
from cem_dolfinx.online.iterative.energy_gmres import ErrorField
from cem_dolfinx.online.outputs.solution import Origin, Solution, Solutions
from cem_dolfinx.online.runs.newton import Newton
from cem_dolfinx.online.stage_solvers.active_set import with_floors
from cem_dolfinx.online.stage_solvers.stage_solver import DirectSolver, GalerkinSolver, StageSolver
from cem_dolfinx.online.systems.equation import Equation, fine_residual
from cem_dolfinx.online.systems.fine import of_next_degree
from cem_dolfinx.online.systems.state import Particular, State
from cem_dolfinx.online.systems.system import System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.problem import Load


class Steady:
    """Solves the steady problem (6), with the solver of a space."""

    def __init__(self, solver: StageSolver) -> None:
        self._solver, self._system, self._discrete = solver, solver.system, solver.system.discrete
        self._reacts = solver.system.problem.reaction is not None

    def solve(self, load: Load | Terms, tolerance: float | None = None) -> Solution:
        """Solve (7): find c with Ψᵀ(f + q − 𝒜(z + Ψc)) = 0, where z is the corrected lifting."""
        data = self._read(load)
        particular = self._particular([data.shapes()])
        if self._reacts:
            solved = Newton(self._solver, particular, tolerance).solve()
        else:
            equation = Equation(self._discrete.operator, particular, np.ones(1))
            solved = with_floors(self._solver.for_steady(tolerance)).solve(equation)
        limits = partial(bounds, self._discrete, data, np.zeros(1), Range())
        closer = partial(closer_solution, self._system, [data.terms])
        origin = Origin([data.terms], self._system.options, limits, closer)
        return self._solution(origin, self._centred(solved.state), solved.error, solved.iterations)

    def solve_many(self, loads: Sequence[Load], tolerance: float | None) -> Solutions:
        """The solutions for several loads, from one pass over the patches."""
        if self._system.problem.nonlinearity or self._system.problem.time or not loads:
            raise InputError(
                "solve_many: needs some loads, and a steady problem without reaction or floors"
            )
        terms, shapes = zip(*((d.terms, d.shapes()) for d in map(self._read, loads)), strict=True)
        operator, particular = self._discrete.operator, self._particular(shapes)
        del shapes  # the stack is a copy
        state = Equation(operator, particular, np.eye(len(loads))).galerkin_solution()
        if tolerance is not None and isinstance(self._solver, GalerkinSolver):
            solver = self._solver.for_steady(tolerance)
            equations = (Equation(operator, particular, weights) for weights in state.weights)
            refined = [solver.solve(equation).state.fine for equation in equations]
            state = state.plus(np.column_stack(refined) - state.fine)
        closer = partial(closer_solution, self._system, terms)
        origin = Origin(terms, self._system.options, lambda: UNBOUNDED, closer)
        return Solutions(self._centred(state), partial(self._solution, origin))

    def _solution(
        self, origin: Origin, state: State, achieved: float | None = None, iterations: int = 0
    ) -> Solution:
        """Wrap a state, whose weights are those of the loads, as a solution with an estimate."""
        if self._system.broken.largest(state.coefficients) == np.inf:
            raise SolveError("The solution is not finite: the system is singular. Use fewer modes.")
        find = partial(self._error, state) if isinstance(self._solver, GalerkinSolver) else None
        return Solution(state, origin, error_field=find, achieved=achieved, iterations=iterations)

    def residual(self, state: State) -> Floats:
        """The broken load f + q + reaction(u) − 𝒜u, for the u of a state."""
        return fine_residual(state)

    def _error(self, state: State) -> ErrorField:
        """The estimated error of a state of the multiscale space."""
        assert isinstance(self._solver, GalerkinSolver)
        discrete, operator = self._discrete, self._discrete.tangent(state.fine)
        if self._reacts:
            operator += discrete.reaction.shift(state.fine) * discrete.mass
        return self._solver.control.estimate(operator, self.residual(state), state.fine)

    def _read(self, load: Load | Terms) -> SeparatedLoad:
        return SeparatedLoad(self._discrete, load, None, self._system.extension)

    def _centred(self, state: State) -> State:
        """Give the solutions of a closed flow the mean zero. Return any other state unchanged."""
        if not self._discrete.is_anchored:
            return state
        discrete, volumes = self._discrete, self._discrete.gram.image(np.ones(1))[:, 0]
        columns = state.fine.reshape(len(volumes), state.weights[0].size).T
        levels = [means(discrete.broken, discrete.anchored, volumes, u) for u in columns]
        return state.plus(-np.array(levels).T.reshape(state.fine.shape))

    def _particular(self, shapes: Sequence[Shapes]) -> Particular:
        system = self._system
        return Particular(system, system.corrected(Shapes.stack(shapes), self._discrete.operator))


def closer_solution(system: System, loads: Sequence[Terms], weights: Floats, step: int) -> Solution:
    """The steady solution for a combination of some loads, with elements of the next degree."""
    raised, pairs = of_next_degree(system), zip(loads, weights.tolist(), strict=True)
    terms = [(term.on(raised.discrete, factor), w) for load, factor in pairs for term, w in load]
    return Steady(DirectSolver(raised)).solve([each for each in terms if each[0].slot != "lifting"])
