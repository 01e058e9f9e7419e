"""One linear solve on the space, steady or a stage of a time step, and its accuracy."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.errors import AccuracyWarning, SolveError
from cem_dolfinx.online.iterative.energy_gmres import LARGE_ERROR, EnergyGmres, ErrorField
from cem_dolfinx.online.iterative.error_by_resolve import refinement
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.online.systems.state import Particular, State
from cem_dolfinx.parallel import Floats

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
        side = particular.residual(self.operator) @ self.weights
        for operator, state in self.terms:
            side += operator.sum(state.moments)
        if self.load is not None:
            side += system.restrict(self.load)
        return State(particular, self.weights, system.solver(self.operator).solve(side))

    def refine(self, state: State) -> State:
        """One step of iterative refinement. At contrast 1e8 a direct solve keeps only 5 digits."""
        change = self.particular.system.correction(self.operator, self.residual(state.fine))
        return State(self.particular, self.weights, state.coefficients + change)

    def residual(self, u: Floats) -> Floats:
        """What a broken function leaves of the fine equation, as a broken load."""
        shapes = self.particular.shapes
        residual = shapes.source @ self.weights + shapes.influx @ self.weights
        residual -= self.operator.apply(u)
        for operator, state in self.terms:
            residual += operator.apply(state.fine)
        return residual if self.load is None else residual + self.load


class ErrorControl:
    """Estimates the error against the fine solution, and iterates it down to a tolerance."""

    def __init__(self, system: CoarseSystem) -> None:
        self._system = system
        self._solver: EnergyGmres | None = None
        self._latest: tuple[Floats, ErrorField] | None = None

    def estimate(
        self, operator: Operator, residual: Floats, u: Floats, past: Range | None = None
    ) -> ErrorField:
        """The error of a broken function u that leaves this residual. See `Norms.scale`."""
        if self._latest is None or self._system.broken.largest(residual - self._latest[0]):
            found = refinement(self._system, operator, residual)
            if not found or found.norm > LARGE_ERROR * self._system.norms.scale(u, past):
                found = self._krylov(operator, wide=False).estimate(residual, u, past)
            self._latest = residual, found
        return self._latest[1]

    def solve(self, equation: Equation, tolerance: float) -> tuple[State, float, int]:
        """Solve in the space, and iterate to a tolerance. The result is an `Outcome`."""
        state = equation.solve()
        u, error, iterations = self.iterate(
            equation, state.fine, tolerance, self._system.norms.scale
        )
        if error > tolerance:
            warn_of_rounding(error, tolerance)
        return state.plus(u - state.fine), error, iterations

    def iterate(
        self,
        equation: Equation,
        u: Floats,
        tolerance: float,
        scale: Callable[[Floats], float],
        margin: float = 1.0,
        *,
        hasty: bool = False,
    ) -> tuple[Floats, float, int]:
        """Improve a broken function until its error is below a tolerance, or rounding stops that.

        Args:
            equation: The equation.
            u: The start.
            tolerance: The relative energy error to reach.
            scale: What the error of a function is relative to.
            margin: How far above rounding to stop.
            hasty: As in `EnergyGmres.reduce`, if the space is good enough for that.

        Returns:
            The function, the estimate of its relative error, and the iterations.
        """
        krylov, iterations, before = self._krylov(equation.operator), 0, np.inf
        size = scale(u)
        while True:
            floor = self._system.norms.rounding(u)
            # Rounding in the matrix limits what one run gains. A fresh residual goes further.
            gain = np.clip((min(floor, size) / size) ** 2 / np.finfo(float).eps, 1e-7, 1e-2)
            goal = max(tolerance * size / SAFETY, margin * floor)
            found = krylov.reduce(
                equation.residual(u), goal, gain, hasty=hasty and self._system.is_robust
            )
            u, iterations = u + found.error, iterations + found.iterations
            stuck = found.norm > before / 1.5
            left, size = found.norm if stuck else max(found.left, gain * found.norm), scale(u)
            if stuck or left <= max(tolerance * size / SAFETY, margin * floor):
                break
            before = found.norm
        if not np.isfinite(left):
            raise SolveError("The iteration to multiscale.tolerance broke down.")
        return u, min(max(left, floor), 1e100 * size) / size, iterations

    def respond(self, operator: Operator, load: Floats, gain: float) -> tuple[Floats, int]:
        """Solve for a load, to a relative error. Also return the iterations."""
        found = self._krylov(operator).reduce(load, 0.0, gain, hasty=self._system.is_robust)
        return found.error, found.iterations

    def release(self) -> None:
        """Free the preconditioner and the latest estimate."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = self._latest = None

    def _krylov(self, operator: Operator, *, wide: bool = True) -> EnergyGmres:
        if not (self._solver and self._solver.is_wide >= wide and self._solver.shift_to(operator)):
            self.release()
            self._solver = EnergyGmres(self._system, operator, wide=wide)
        return self._solver


def warn_of_rounding(error: float, tolerance: float) -> None:
    """Warn that an iteration has stopped above its tolerance."""
    warnings.warn(
        f"Rounding keeps the energy error at about {error:.1e}, above the tolerance "
        f"{tolerance:.1e}. At this contrast and mesh size, ask for no less than that.",
        AccuracyWarning,
        stacklevel=2,
    )
