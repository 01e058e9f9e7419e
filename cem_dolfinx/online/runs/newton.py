"""Newton's method for a steady problem with a reaction."""

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.errors import SolveError
from cem_dolfinx.online.stage_solvers.active_set import with_floors
from cem_dolfinx.online.stage_solvers.stage_solver import Solved, StageSolver
from cem_dolfinx.online.systems.equation import Equation
from cem_dolfinx.online.systems.state import Particular, State
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import reason

#: Newton's tolerance if none is asked for: near rounding, so that the space's error is all.
FULL_ACCURACY = 1e-10
#: Newton's method and the linear solves inside it aim these factors below a tolerance, so that the
#: error of the inner level does not stall the outer.
NEWTON_MARGIN, LINEAR_MARGIN = 10, 100
#: The defaults of the ``reaction_`` options. GMRES has no preconditioner, so it restarts late.
SNES = {"snes_max_it": 100, "pc_type": "none", "ksp_gmres_restart": 200}


class Newton:
    """Solves u = S(f + reaction(u) + σu) with PETSc's SNES, where S solves with 𝒜 + σM.

    The Jacobian I − S(reaction′(u) + σ) is close to the identity, so GMRES needs no preconditioner.
    It leaves out the source corrector, which spares the patches in all inner iterations. The
    unknown is u less its level.

    Args:
        solver: The space's solver of linear equations.
        particular: The corrected lifting z, with the loads f and q.
        tolerance: The relative energy error to reach, if any.
    """

    def __init__(
        self, solver: StageSolver, particular: Particular, tolerance: float | None
    ) -> None:
        self._solver = with_floors(solver.for_steady(tolerance and tolerance / LINEAR_MARGIN))
        self._particular, self._system, self._tolerance = particular, particular.system, tolerance
        discrete = particular.system.discrete
        self._mass = discrete.mass
        self._level = np.full(discrete.broken.size, particular.shapes.level[0])
        self._shift = discrete.reaction.shift(self._level)
        self._operator = discrete.operator + self._shift * discrete.mass

    def solve(self) -> Solved:
        """Iterate, from the solution with the reaction −σ (u − level)."""
        system, nodes = self._system, self._system.problem.grid.nodes
        size = nodes.size_local, nodes.size_global
        jacobian = PETSc.Mat().createPython((size, size), self, comm=system.comm)
        u, residual = jacobian.createVecs()
        load = self._mass @ (self._shift * self._level)
        start = Equation(self._operator, self._particular, np.ones(1), load=load)
        u.array_w[:] = self._unknown(start.galerkin_solution())
        accuracy = FULL_ACCURACY if self._tolerance is None else self._tolerance / NEWTON_MARGIN
        defaults = {"snes_rtol": accuracy, "snes_stol": accuracy} | SNES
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
            return self._image(u)
        finally:
            for each in (snes, jacobian, u, residual):
                each.destroy()

    def mult(self, jacobian: PETSc.Mat, direction: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply the Jacobian."""
        system, broken = self._system, self._system.broken
        reaction, change = system.discrete.reaction, broken.read(direction.array_r)
        shifted = self._mass @ (self._shift * change)
        load = reaction.load(self._slope * reaction.at(change)) + shifted
        response = system.projection(self._solver.tangent(self._operator), load)
        result.array_w[:] = direction.array_r - broken.join(response)

    def _image(self, nodal: PETSc.Vec) -> Solved:
        system, particular = self._system, self._particular
        u = self._function(nodal)
        reacted = system.discrete.reaction.load_of(u, 0.0)
        if system.broken.largest(reacted) == np.inf:
            raise SolveError(
                "Newton's method reached values of u at which equation.reaction is not finite. "
                "Add a [time] table with a good initial value, and step towards the steady state."
            )
        shapes = system.corrected_source(particular.shapes, reacted)
        if shapes is not particular.shapes:
            particular = Particular(system, shapes)
        load = reacted + self._mass @ (self._shift * u)
        equation = Equation(self._operator, particular, np.ones(1), load=load)
        return self._solver.solve(equation)

    def _residual(self, snes: PETSc.SNES, u: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array_w[:] = u.array_r - self._unknown(self._image(u).state)

    def _linearize(self, snes: PETSc.SNES, u: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._slope = self._system.discrete.reaction.slope_of(self._function(u), 0.0)

    def _function(self, unknown: PETSc.Vec) -> Floats:
        return self._system.broken.read(unknown.array_r) + self._level

    def _unknown(self, state: State) -> Floats:
        return self._system.broken.join(state.fine - self._level)
