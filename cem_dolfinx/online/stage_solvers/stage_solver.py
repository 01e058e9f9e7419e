"""The three ways to solve one linear equation: directly, by Galerkin's method, or by iteration."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.online.iterative.error_control import ErrorControl, warn_of_rounding
from cem_dolfinx.online.stage_solvers.prices import Prices
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.online.systems.equation import Equation
from cem_dolfinx.online.systems.fine import REPEATED, FineSystem
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.online.systems.system import KEPT_SOLVERS, System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time

#: With floors, equations are iterated at least this far. Whether a point is dry can hang on a tiny
#: difference from its floor, which a large conductance turns into a large flux.
WITH_FLOORS = 1e-8


class Solved(NamedTuple):
    """The solution of an `Equation`.

    Attributes:
        state: The solution.
        error: The estimate of its relative energy error, if it was iterated to a tolerance.
        iterations: The Krylov iterations of the solve.
    """

    state: State
    error: float | None = None
    iterations: int = 0


class StageSolver(ABC):
    """Solves the linear equations of a system: a steady problem, or the stages of time steps.

    Attributes:
        system: The space in which the solutions lie.
        iterations: The Krylov iterations of all stages of a run so far.
        most_shifts: For how many operators 𝒜 + σM it can afford to give a `response` in turn.
        accuracy: The relative error that it may leave of an equation on its space.
    """

    iterations, accuracy = 0, 0.0
    most_shifts = 30  # an iteration changes σ cheaply, and no run spans more rungs of shifts

    def __init__(self, system: System) -> None:
        self.system = system

    def solve(self, equation: Equation) -> Solved:
        """Solve an equation."""
        return Solved(equation.galerkin_solution())

    @abstractmethod
    def response(self, operator: Operator, load: Floats, gain: float) -> tuple[Floats, int]:
        """Solve operator · v = load on the fine mesh, with v = 0 at the Dirichlet nodes.

        With ``operator.T`` this is the transposed solve, which gives the adjoint of a functional.

        Args:
            operator: The operator.
            load: A broken load.
            gain: The relative energy error that v may have.

        Returns:
            v as a broken function, and the Krylov iterations that it took.
        """

    def prices(self, time: Time) -> Prices:
        """What a run is expected to cost with this solver, by single steps and by responses."""
        return Prices.direct(self.system.problem, time)

    def for_steady(self, tolerance: float | None) -> "StageSolver":
        """A solver of steady equations on the same space, held to a tolerance if one is given."""
        return self

    def tangent(self, operator: Operator) -> Operator:
        """The operator with which it has last solved an equation that has the given one."""
        return operator

    def begin(self, state: State, step: int) -> None:  # noqa: B027
        """Take note that a time step starts from ``state``, after ``step`` steps."""


class DirectSolver(StageSolver):
    """Solves on the fine mesh with the fine system's own solver, and so has no error to estimate.

    Args:
        system: The fine system.
        refines: Whether a step of iterative refinement follows each solve. At contrast 1e8, a
            factorisation alone keeps only 5 digits of a steady solution.
    """

    system: FineSystem
    most_shifts = KEPT_SOLVERS  # each shift needs a factorisation

    def __init__(self, system: FineSystem, *, refines: bool = False) -> None:
        super().__init__(system)
        self._refines = refines

    def solve(self, equation: Equation) -> Solved:
        state = equation.galerkin_solution()
        if self._refines:
            change = self.system.correction(equation.operator, equation.residual(state.fine))
            state = State(state.particular, state.weights, state.coefficients + change)
        return Solved(state)

    def response(self, operator: Operator, load: Floats, gain: float) -> tuple[Floats, int]:
        self.system.solves = REPEATED
        return self.system.projection(operator, load), 0

    def for_steady(self, tolerance: float | None) -> StageSolver:
        return DirectSolver(self.system, refines=True)


class TwoLevelSolver(StageSolver):
    """A solver that has a multiscale space as the coarse level of iterations on the fine mesh.

    Attributes:
        control: Estimates errors and iterates. All solvers of one space share it.
    """

    def __init__(self, system: System, control: ErrorControl) -> None:
        super().__init__(system)
        self.control = control

    def response(self, operator: Operator, load: Floats, gain: float) -> tuple[Floats, int]:
        return self.control.respond(operator, load, gain)

    def prices(self, time: Time) -> Prices:
        return Prices.two_level(self.system.problem, time)

    def _aim(self, tolerance: float) -> float:
        """The relative error that an equation is iterated to, for some tolerance."""
        return min(tolerance, WITH_FLOORS) if self.system.problem.has_floors else tolerance


class GalerkinSolver(TwoLevelSolver):
    """Solves in the multiscale space alone, as the paper does."""

    system: CoarseSystem

    def __init__(self, system: CoarseSystem) -> None:
        super().__init__(system, ErrorControl(system))

    def for_steady(self, tolerance: float | None) -> StageSolver:
        return self if tolerance is None else IteratedSolver(self.system, self.control, tolerance)


class IteratedSolver(TwoLevelSolver):
    """Starts from the Galerkin solution, and iterates its relative energy error to a tolerance."""

    def __init__(self, system: System, control: ErrorControl, tolerance: float) -> None:
        super().__init__(system, control)
        self._tolerance, self.accuracy = tolerance, self._aim(tolerance)

    def solve(self, equation: Equation) -> Solved:
        state, scale = equation.galerkin_solution(), self.system.norms.scale
        u, error, iterations = self.control.iterate(equation, state.fine, self.accuracy, scale)
        if error > self._tolerance:
            warn_of_rounding(error, self._tolerance)
        return Solved(state.plus(u - state.fine), error, iterations)
