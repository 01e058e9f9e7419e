"""The error against the fine solution: its estimate, and its iteration down to a tolerance."""

from collections.abc import Callable

import numpy as np

from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.errors import SolveError, warn
from cem_dolfinx.online.iterative.energy_gmres import LARGE_ERROR, EnergyGmres, ErrorField
from cem_dolfinx.online.iterative.error_by_resolve import refinement
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.online.systems.equation import Equation
from cem_dolfinx.parallel import Floats

#: An iteration aims this factor below its tolerance, as it only estimates what it has left.
KRYLOV_SAFETY = 3.0
#: One Krylov run is asked to cut the error by a factor within these bounds. Rounding in the matrix
#: limits what it can gain, and a fresh residual goes further.
PASS_GAINS = 1e-7, 1e-2
#: Rounding has stopped the iteration if a correction is not this factor below the one before. A
#: relative error is capped, so that it stays finite for a u of size zero.
LEAST_FALL, LARGEST_RATIO = 1.5, 1e100


class ErrorControl:
    """Estimates the error against the fine solution, and iterates it down to a tolerance."""

    def __init__(self, system: CoarseSystem) -> None:
        self._system = system
        self._solver: EnergyGmres | None = None
        self._latest: tuple[Operator, Floats, ErrorField] | None = None

    def estimate(
        self, operator: Operator, residual: Floats, u: Floats, past: Range | None = None
    ) -> ErrorField:
        """Estimate the error e of a broken function u, from operator · e = residual.

        ``past`` is the range of u earlier in a run, which `Norms.scale` needs.
        """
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
            equation: The fine equation that u is to solve.
            u: The first guess.
            tolerance: The relative energy error to reach.
            scale: Gives the size of a function, to which its error is relative.
            margin: Stop at this multiple of the error that rounding u causes.
            hasty: Whether to judge what is left by the last two updates, if the coarse level is
                robust.

        Returns:
            The function, the estimate of its relative error, and the iterations.
        """
        krylov, iterations, before = self._krylov(equation.operator), 0, np.inf
        size, hasty = scale(u), hasty and self._system.is_robust
        while True:
            floor = self._system.norms.rounding(u)
            gain = np.clip((min(floor, size) / size) ** 2 / np.finfo(float).eps, *PASS_GAINS)
            goal = max(tolerance * size / KRYLOV_SAFETY, margin * floor)
            found = krylov.reduce(equation.residual(u), goal, gain, hasty=hasty)
            u, iterations = u + found.error, iterations + found.iterations
            stuck = found.norm > before / LEAST_FALL
            left, size = found.norm if stuck else max(found.left, gain * found.norm), scale(u)
            if stuck or left <= max(tolerance * size / KRYLOV_SAFETY, margin * floor):
                break
            before = found.norm
        if not np.isfinite(left):
            raise SolveError("The iteration to multiscale.tolerance broke down.")
        return u, min(max(left, floor), LARGEST_RATIO * size) / size, iterations

    def respond(self, operator: Operator, load: Floats, gain: float) -> tuple[Floats, int]:
        """Solve operator · v = load to the relative error ``gain``. Return v and the iterations."""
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
    warn(
        f"Rounding keeps the energy error at about {error:.1e}, above the tolerance "
        f"{tolerance:.1e}. At this contrast and mesh size, ask for no less than that."
    )
