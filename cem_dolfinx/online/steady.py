"""Steady solves: linear ones for one load or many, and Newton's method for a reaction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.errors import InputError, SolveError
from cem_dolfinx.online.galerkin import Accuracy, Equation
from cem_dolfinx.online.krylov import Remainder
from cem_dolfinx.online.reaction import slope
from cem_dolfinx.online.solution import Solution, Solutions
from cem_dolfinx.online.state import Particular, State
from cem_dolfinx.online.system import STEADY, System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.data import Data, Shapes
from cem_dolfinx.problem.problem import Load
from cem_dolfinx.solvers import reason


class Steady:
    """Solves the steady problem on a space.

    Args:
        system: The space.
        accuracy: Its error control; None for the fine space, which has no error.
    """

    def __init__(self, system: System, accuracy: Accuracy | None) -> None:
        self._system, self._accuracy = system, accuracy

    def shapes(self, load: Load) -> Shapes:
        """A load as one shape."""
        data = Data(self._system.assembly, load)
        if data.varies_in_time:
            raise InputError(f"{data.first_varying}: depends on t, but the problem has no [time]")
        return self._system.shaper.of(data)

    def solve(self, load: Load, tolerance: float | None) -> Solution:
        """The solution for a load."""
        system = self._system
        particular = Particular(system, system.corrected(self.shapes(load)))
        if system.problem.reaction is not None:
            return _Newton(self, particular, tolerance).solve()
        return self.linear(Equation(STEADY, particular, np.ones(1)), tolerance)

    def solve_many(self, loads: Sequence[Load], tolerance: float | None) -> Solutions:
        """The solutions for several loads, from one pass over the patches."""
        system = self._system
        if system.problem.reaction is not None or system.problem.time is not None or not loads:
            raise InputError("solve_many: needs some loads, and a steady problem without reaction")
        particular = Particular(system, system.corrected(Shapes.stack(map(self.shapes, loads))))
        state = Equation(STEADY, particular, np.eye(len(loads))).solve()
        if tolerance is not None:
            each = (self.linear(Equation(STEADY, particular, w), tolerance) for w in state.weights)
            state = state.plus(np.column_stack([solution._state.extra for solution in each]))
        return Solutions(state, self.solution)

    def linear(self, equation: Equation, tolerance: float | None) -> Solution:
        """The solution of a linear equation."""
        if self._accuracy is None:
            return self.solution(equation.refine(equation.solve()))
        if tolerance is None:
            return self.solution(equation.solve())
        return self.solution(*self._accuracy.solve(equation, tolerance))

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

    def _remainder(self, solution: Solution) -> Remainder:
        assert self._accuracy is not None
        return self._accuracy.estimate(STEADY, self.residual(solution._state), solution._state.fine)


class _Newton:
    """Solves u = S(f + reaction(u)), where S is the linear solve, with PETSc's SNES.

    The Jacobian I − S reaction′(u) is close to the identity, so GMRES needs no preconditioner. It
    leaves out the source corrector, which spares the patches in all inner iterations.
    """

    def __init__(self, steady: Steady, particular: Particular, tolerance: float | None) -> None:
        self._steady, self._particular, self._tolerance = steady, particular, tolerance
        self._system = particular.system

    def solve(self) -> Solution:
        system, nodes = self._system, self._system.problem.grid.nodes
        size = nodes.size_local, nodes.size_global
        jacobian = PETSc.Mat().createPython((size, size), self, comm=system.comm)
        u, residual = jacobian.createVecs()
        start = Equation(STEADY, self._particular, np.ones(1)).solve()
        u.array_w[:] = system.broken.join(start.fine)
        accuracy = 1e-10 if self._tolerance is None else self._tolerance / 10
        defaults = {
            "snes_rtol": accuracy,
            "snes_stol": accuracy,
            "pc_type": "none",
            "ksp_gmres_restart": 200,
        }
        options = system.options.scope("reaction", defaults)
        snes = PETSc.SNES().create(system.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._linearize, jacobian)
        try:
            with options.applied():
                snes.setFromOptions()
                snes.solve(None, u)
            if snes.getConvergedReason() < 0:
                raise SolveError(
                    f"Newton's method for the reaction did not converge: {reason(snes)}. "
                    "Add a [time] table and step towards the steady state instead."
                )
            reacted = self._image(u)
        finally:
            for each in (snes, jacobian, u, residual):
                each.destroy()
        # The reaction was a source of the last solve. From here on it is the problem's own again.
        shapes = replace(reacted._state.particular.shapes, source=self._particular.shapes.source)
        state = replace(reacted._state, particular=Particular(system, shapes))
        return self._steady.solution(state, reacted._achieved, reacted.iterations)

    def mult(self, jacobian: PETSc.Mat, direction: PETSc.Vec, result: PETSc.Vec) -> None:
        system, broken = self._system, self._system.broken
        load = system.assembly.mass @ (self._slope * broken.read(direction.array_r))
        response = system.prolong(system.solver(STEADY).solve(system.restrict(load)))
        result.array_w[:] = direction.array_r - broken.join(response)

    def _image(self, u: PETSc.Vec) -> Solution:
        system, shapes = self._system, self._particular.shapes
        rate = system.problem.react(system.broken.read(u.array_r), system.broken.points, 0.0)
        system.assembly.require_finite(rate, "equation.reaction:")
        load = (system.assembly.mass @ rate)[:, None]
        lifting = shapes.lifting + (system.correct(load, True) if system.source_corrector else 0)
        particular = Particular(
            system, replace(shapes, lifting=lifting, source=shapes.source + load)
        )
        tolerance = self._tolerance and self._tolerance / 100
        return self._steady.linear(Equation(STEADY, particular, np.ones(1)), tolerance)

    def _residual(self, snes: PETSc.SNES, u: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array_w[:] = u.array_r - self._system.broken.join(self._image(u)._state.fine)

    def _linearize(self, snes: PETSc.SNES, u: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._slope = slope(self._system.assembly, self._system.broken.read(u.array_r), 0.0)
