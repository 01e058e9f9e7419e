"""The error of a multiscale solution, from a Krylov method on its fine residual."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.errors import SolveError
from cem_dolfinx.online.iterative.two_level import TwoLevel
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import Solver

#: The defaults of the ``krylov_`` options.
KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_max_it": 300}
#: An estimated relative error above this is large: it draws a warning, and is looked at longer.
LARGE_ERROR = 1e-2
#: An estimate e stops when what it lacks is below this share of ‖e‖, for a small and for a large
#: error. A large one means a poor coarse level, with which the iteration can rest on a plateau.
ESTIMATE_SHARES = 0.7, 0.003
#: An estimate takes no more Krylov steps than this, which bounds its cost.
ESTIMATE_STEPS = 60
#: The diagonal scaling still serves an operator whose diagonal differs by up to this factor.
OLD_SCALE = 10.0
#: A local factorisation serves an operator whose lowest eigenvalue has grown by this factor. Beyond
#: 2, its solves overshoot by more than the error that they remove.
GROWN = 2.0
#: A local factorisation serves an operator whose lowest eigenvalue has shrunk by these factors,
#: beside a poor coarse level or none, and beside a robust one.
SHRUNK = 1.5, 4.0
#: A residual that has fallen by this factor is rounding, so nothing is left to find.
EXHAUSTED = 1e-14
#: The rate at which updates fall is a mean over the last third of them, but at least so many if
#: there are, as single ones scatter. It is capped, so that its geometric series has a sum.
RATE_STEPS, SLOWEST_RATE = 4, 0.99
#: A rate from two updates alone is uncertain, and is kept within these bounds.
HASTY_RATES = 0.1, 0.9


@dataclass(frozen=True)
class ErrorField:
    """An approximation e of the solution of 𝒜e = residual.

    Attributes:
        error: e, a broken function.
        norm: ‖e‖ in the energy norm.
        left: The estimated energy norm of 𝒜⁻¹ residual − e.
        iterations: The number of Krylov steps.
    """

    error: Floats
    norm: float
    left: float
    iterations: int


class EnergyGmres:
    """Flexible GMRES on the fine system, which watches the energy norm and not the residual.

    At high contrast a small residual does not mean a small error. So the system is scaled to a
    unit diagonal, and the energy of the last few updates, continued as a geometric series, says how
    much is left. ``wide`` chooses the wide overlap of the `TwoLevel` preconditioner.
    """

    def __init__(self, system: CoarseSystem, operator: Operator, *, wide: bool) -> None:
        self._system, self._broken, self._norms = system, system.broken, system.norms
        self.operator, self.is_wide = operator, wide
        self._factored_shift = self._shift
        self._scale = np.abs(self._diagonal(operator)) ** -0.5
        self._mass: PETSc.Mat | None = None
        # PETSc loses the objects that are dropped while it collects a KSP, so the KSP owns none.
        self._context = TwoLevel(weakref.proxy(system), operator, scale=self._scale, wide=wide)
        options = system.options.scope("krylov", KRYLOV)
        self._solver = Solver(self._scaled(operator, self._scale), options, self._context)
        self._solver.ksp.pc.setReusePreconditioner(True)  # `shift_to` says when it is too old

    def shift_to(self, operator: Operator) -> bool:
        """Switch to an operator with another multiple of M. Return False if a restart is better.

        The local factorisations stay while the change is small beside their own lowest eigenvalue.
        Without the coarse level, it must be small beside the shift itself.
        """
        if operator == self.operator:
            return True
        mass = self._system.discrete.mass
        old, new = self._shift, operator.factor(mass)
        if operator - new * mass != self.operator - old * mass:
            return False
        diagonal = Range.of(self._broken.comm, self._diagonal(operator) * self._scale**2)
        if not 1 / OLD_SCALE < diagonal.low <= diagonal.high < OLD_SCALE:
            return False
        self._mass = self._mass or self._scaled(mass, self._scale * ~self._broken.fixed_nodes)
        self._solver.matrix.axpy(new - old, self._mass, PETSc.Mat.Structure.UNKNOWN)
        self.operator = self._context.operator = operator
        lowest, slack = self._system.local_rate, SHRUNK[self._system.is_robust]
        if self._context.is_local:
            lowest, slack = 0.0, SHRUNK[0]
        change = (lowest + new) / (lowest + self._factored_shift)
        if not 1 / slack < change < min(slack, GROWN):
            self._refactorise()
        return True

    def estimate(self, residual: Floats, u: Floats, past: Range | None) -> ErrorField:
        """Iterate until the norm of the error of u is known roughly, and so is that of u + e.

        A space that is far off is a poor coarse level too, and the iteration can rest on a plateau.
        """
        scale = self._norms.scale(u, past)

        def enough(e: ErrorField) -> bool:
            if e.norm <= LARGE_ERROR * scale:
                return e.left <= ESTIMATE_SHARES[0] * e.norm
            return e.left <= ESTIMATE_SHARES[1] * min(e.norm, self._norms.scale(u + e.error, past))

        return self._iterate(residual, lambda e: enough(e) or e.iterations >= ESTIMATE_STEPS)

    def reduce(
        self, residual: Floats, goal: float, gain: float, *, hasty: bool = False
    ) -> ErrorField:
        """Solve 𝒜e = residual until the error left in e is below max(goal, gain ‖e‖), in energy.

        If ``hasty``, the last two updates alone say what is left, which will do where the
        preconditioner is known to be good.
        """
        return self._iterate(residual, lambda e: e.left <= max(goal, gain * e.norm), hasty)

    def destroy(self) -> None:
        """Free the matrices and the preconditioner."""
        self._solver.destroy()
        if self._mass is not None:
            self._mass.destroy()

    @property
    def _shift(self) -> float:
        return self.operator.factor(self._system.discrete.mass)

    def _refactorise(self) -> None:
        pc = self._solver.ksp.pc
        pc.setReusePreconditioner(False)
        with self._solver.options.applied():
            pc.setUp()
        pc.setReusePreconditioner(True)
        self._factored_shift = self._shift

    def _diagonal(self, operator: Operator) -> Floats:
        diagonal = self._broken.gather.add(operator.diagonal)
        return np.where(self._broken.fixed_nodes, 1.0, diagonal)

    def _scaled(self, operator: Operator, factors: Floats) -> PETSc.Mat:
        matrix = self._broken.coupled(operator.matrix)
        scale = matrix.createVecRight()
        scale.array_w[:] = factors
        matrix.diagonalScale(scale, scale)
        scale.destroy()
        return matrix

    def _iterate(
        self, residual: Floats, enough: Callable[[ErrorField], bool], hasty: bool = False
    ) -> ErrorField:
        """Solve. Old local factorisations may stall the iteration, and then new ones take over."""
        try:
            return self._attempt(residual, enough, hasty)
        except SolveError as error:
            if self._factored_shift == self._shift:
                raise SolveError(
                    f"{error}. More layers or modes make the preconditioner stronger."
                ) from None
        self._refactorise()
        return self._iterate(residual, enough, hasty)

    def _attempt(
        self, residual: Floats, enough: Callable[[ErrorField], bool], hasty: bool
    ) -> ErrorField:
        norms, broken, ksp = self._norms, self._broken, self._solver.ksp
        load = self._scale * broken.summed(residual)
        latest = ErrorField(np.zeros(broken.size), 0.0, 0.0, 0)
        if not (size := broken.largest(load)):
            return latest
        flows = latest.error
        updates: list[float] = []
        residuals: list[float] = []
        work = self._solver.matrix.createVecRight()

        def converged(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            nonlocal latest, flows
            if not np.isfinite(norm):
                return PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
            if iteration < len(residuals):  # a restart repeats the test
                return 0
            residuals.append(norm)
            if iteration == 0:
                return 0
            error = broken.read(size * self._scale * ksp.buildSolution(work).array_r)
            before, flows = flows, self._system.discrete.diffusion @ error
            updates.append(norms.energy_from(error - latest.error, flows - before))
            left = 0.0
            if norm > EXHAUSTED * residuals[0]:
                left = _hasty_tail(updates) if hasty else _tail(updates, residuals)
            latest = ErrorField(error, norms.energy_from(error, flows), left, iteration)
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if enough(latest) else 0

        ksp.setConvergenceTest(converged)
        try:
            self._solver.solve(load / size)
        finally:
            ksp.setConvergenceTest(lambda *_: PETSc.KSP.ConvergedReason.CONVERGED_ITS)
            work.destroy()
        return latest


def _tail(updates: list[float], residuals: list[float]) -> float:
    """The sum of the updates to come, if they keep falling as they and the residuals have."""
    span = min(len(updates) - 1, max(RATE_STEPS, len(updates) // 3))
    if span < 2:
        return np.inf
    rates = updates[-1] / max(updates[-1 - span], 1e-300), residuals[-1] / residuals[-1 - span]
    rate = min(max(rates) ** (1 / span), SLOWEST_RATE)
    last = max(update * rate**age for age, update in enumerate(updates[: -span - 1 : -1]))
    return last * rate / (1 - rate)


def _hasty_tail(updates: list[float]) -> float:
    """The sum of the updates to come, if they keep falling as the last one has."""
    rate = (
        np.clip(updates[-1] / max(updates[-2], 1e-300), *HASTY_RATES) if len(updates) > 1 else 0.5
    )
    return float(updates[-1] * rate / (1 - rate))
