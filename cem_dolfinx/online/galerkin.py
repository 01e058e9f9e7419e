"""One linear solve on the space, steady or a stage of a time step, and its accuracy."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.errors import AccuracyWarning, SolveError
from cem_dolfinx.online.krylov import Krylov, Remainder
from cem_dolfinx.online.state import Particular, State
from cem_dolfinx.online.system import Operator, Recent, System
from cem_dolfinx.parallel import Floats

#: A term of a right-hand side: a factor, the name of a matrix, and the state that it acts on.
type Term = tuple[float, str, State]

#: The estimate of what a Krylov method has left is trusted to this factor.
SAFETY = 3.0


@dataclass(frozen=True)
class Equation:
    """operator·u = f + q + Σ terms + load, for u = Zθ + Ψc.

    Attributes:
        operator: The matrices on the left.
        particular: Z, with f and q.
        weights: θ.
        terms: What earlier states contribute.
        load: A further broken load.
    """

    operator: Operator
    particular: Particular
    weights: Floats
    terms: Sequence[Term] = ()
    load: Floats | None = None

    def solve(self) -> State:
        """The Galerkin solution."""
        particular, system = self.particular, self.particular.system
        data = particular.load() - sum(f * particular.moments(n) for n, f in self.operator.items())
        side = data @ self.weights
        for factor, name, state in self.terms:
            side += factor * state.moments(name)
        if self.load is not None:
            side += system.restrict(self.load)
        return State(particular, self.weights, system.solver(self.operator).solve(side))

    def residual(self, u: Floats) -> Floats:
        """What a broken function leaves of the fine equation, as a broken load."""
        shapes, assembly = self.particular.shapes, self.particular.system.assembly
        residual = shapes.source @ self.weights + shapes.influx @ self.weights
        for name, factor in self.operator.items():
            residual -= factor * assembly.apply(name, u)
        for factor, name, state in self.terms:
            residual += factor * assembly.apply(name, state.fine)
        return residual if self.load is None else residual + self.load


class Accuracy:
    """Estimates the error against the fine solution, and iterates it down to a tolerance."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._solvers = Recent(1)
        self._latest: tuple[Floats, Remainder] | None = None

    def estimate(self, operator: Operator, residual: Floats, u: Floats) -> Remainder:
        """The error of a broken function u that leaves this residual."""
        if self._latest is None or self._system.assembly.largest(residual - self._latest[0]):
            self._latest = residual, self._krylov(operator).estimate(residual, u)
        return self._latest[1]

    def solve(self, equation: Equation, tolerance: float | None) -> tuple[State, float, int]:
        """Solve, and with a tolerance iterate.

        Returns:
            The solution, the estimate of its relative energy error (0 without a tolerance), and
            the number of iterations.
        """
        state, assembly = equation.solve(), self._system.assembly
        if tolerance is None:
            return state, 0.0, 0
        krylov, iterations, before = self._krylov(equation.operator), 0, np.inf
        while True:
            u = state.fine
            # One run gains at most ten digits. Beyond that, only a fresh residual tells the truth.
            found = krylov.reduce(
                equation.residual(u),
                lambda e, u=u: max(
                    tolerance / SAFETY * assembly.energy_scale(u + e), 1e-6 * assembly.energy(e)
                ),  # type: ignore[misc]
            )
            state, iterations = state.plus(found.error), iterations + found.iterations
            scale = assembly.energy_scale(state.fine)
            floor = assembly.rounding(state.fine) / scale
            error = max(found.left / scale, floor)
            if (
                found.left <= tolerance / SAFETY * scale
                or found.left < floor * scale
                or found.norm > before / 10
            ):
                break
            before = found.norm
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

    def forget(self) -> None:
        """Drop the preconditioner and the latest estimate."""
        self._solvers.shrink()
        self._latest = None

    def _krylov(self, operator: Operator) -> Krylov:
        return self._solvers.get(tuple(operator.items()), lambda: Krylov(self._system, operator))
