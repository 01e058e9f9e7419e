"""The error against the fine solution: its estimate, and its iteration down to a tolerance."""

import warnings
from collections.abc import Callable

import numpy as np

from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.errors import AccuracyWarning, SolveError
from cem_dolfinx.online.iterative.energy_gmres import LARGE_ERROR, EnergyGmres, ErrorField
from cem_dolfinx.online.iterative.error_by_resolve import refinement
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.online.systems.equation import Equation
from cem_dolfinx.parallel import Floats

#: The estimate of what a Krylov method has left is trusted to this factor.
SAFETY = 3.0


class ErrorControl:
    """Estimates the error against the fine solution, and iterates it down to a tolerance."""

    def __init__(self, system: CoarseSystem) -> None:
        self._system = system
        self._solver: EnergyGmres | None = None
        self._latest: tuple[Operator, Floats, ErrorField] | None = None

    def estimate(
        self, operator: Operator, residual: Floats, u: Floats, past: Range | None = None
    ) -> ErrorField:
        """The error of a broken function u that leaves this residual. See `Norms.scale`."""
        latest = self._latest
        if not latest or latest[0] != operator or self._system.broken.largest(residual - latest[1]):
            found = refinement(self._system, operator, residual)
            if not found or found.norm > LARGE_ERROR * self._system.norms.scale(u, past):
                found = self._krylov(operator, wide=False).estimate(residual, u, past)
            latest = self._latest = operator, residual, found
        return latest[2]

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
