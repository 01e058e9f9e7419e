"""One linear solve on the space, steady or a stage of a time step, and its accuracy."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.errors import AccuracyWarning, SolveError
from cem_dolfinx.online.krylov import Krylov, Remainder
from cem_dolfinx.online.state import Particular, State
from cem_dolfinx.online.system import System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.norms import Range
from cem_dolfinx.problem.operators import Operator

#: A solution, the estimate of its error if it was iterated to a tolerance, and the iterations.
type Outcome = tuple[State, float | None, int]

#: The estimate of what a Krylov method has left is trusted to this factor.
SAFETY = 3.0


@dataclass(frozen=True)
class Equation:
    """operator·u = f + q + Σ terms + load, for u = Zθ + Ψc.

    Attributes:
        operator: That on the left.
        particular: Z, with f and q.
        weights: θ.
        terms: What earlier states contribute, each under an operator.
        load: A further broken load.
    """

    operator: Operator
    particular: Particular
    weights: Floats
    terms: Sequence[tuple[Operator, State]] = ()
    load: Floats | None = None

    def solve(self) -> State:
        """The Galerkin solution."""
        particular, system = self.particular, self.particular.system
        data = particular.load() - self.operator.sum(particular.moments)
        side = data @ self.weights
        for operator, state in self.terms:
            side += operator.sum(state.moments)
        if self.load is not None:
            side += system.restrict(self.load)
        return State(particular, self.weights, system.solver(self.operator).solve(side))

    def refine(self, state: State) -> State:
        """One step of iterative refinement. At contrast 1e8 a direct solve keeps only 5 digits."""
        system = self.particular.system
        change = system.solver(self.operator).solve(system.restrict(self.residual(state.fine)))
        return State(self.particular, self.weights, state.coefficients + change)

    def residual(self, u: Floats) -> Floats:
        """What a broken function leaves of the fine equation, as a broken load."""
        shapes = self.particular.shapes
        residual = shapes.source @ self.weights + shapes.influx @ self.weights
        residual -= self.operator.apply(u)
        for operator, state in self.terms:
            residual += operator.apply(state.fine)
        return residual if self.load is None else residual + self.load


class Accuracy:
    """Estimates the error against the fine solution, and iterates it down to a tolerance."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._solvers = LRUCache(1)
        self._latest: tuple[Floats, Remainder] | None = None

    def estimate(
        self, operator: Operator, residual: Floats, u: Floats, past: Range | None = None
    ) -> Remainder:
        """The error of a broken function u that leaves this residual. See `Norms.scale`."""
        if self._latest is None or self._system.broken.largest(residual - self._latest[0]):
            self._latest = residual, self._krylov(operator).estimate(residual, u, past)
        return self._latest[1]

    def solve(
        self, equation: Equation, tolerance: float, past: Range | None = None
    ) -> tuple[State, float, int]:
        """Solve, and iterate to a tolerance. The result is an `Outcome`."""
        state, norms = equation.solve(), self._system.norms
        krylov, iterations, before = self._krylov(equation.operator), 0, np.inf
        while True:
            scale, floor = norms.scale(state.fine, past), norms.rounding(state.fine)
            # Rounding in the matrix limits what one run gains. A fresh residual goes further.
            gain = np.clip((floor / scale) ** 2 / np.finfo(float).eps, 1e-7, 1e-2)
            goal = max(tolerance * scale / SAFETY, floor)
            found = krylov.reduce(equation.residual(state.fine), goal, gain)
            state, iterations = state.plus(found.error), iterations + found.iterations
            left = max(found.left, gain * found.norm)
            if stuck := found.norm > before / 1.5:
                left = found.norm
            scale = norms.scale(state.fine, past)
            if stuck or left <= max(tolerance * scale / SAFETY, floor):
                break
            before = found.norm
        error = max(left, floor) / scale
        if not np.isfinite(error):
            raise SolveError("The iteration to multiscale.tolerance broke down.")
        if error > tolerance:
            warnings.warn(
                f"Rounding keeps the energy error at about {error:.1e}, above the tolerance "
                f"{tolerance:.1e}. At this contrast and mesh size, ask for no less than that.",
                AccuracyWarning,
                stacklevel=2,
            )
        return state, error, iterations

    def release(self) -> None:
        """Free the preconditioner and the latest estimate."""
        self._solvers.shrink()
        self._latest = None

    def _krylov(self, operator: Operator) -> Krylov:
        return self._solvers.get(operator, lambda: Krylov(self._system, operator))
