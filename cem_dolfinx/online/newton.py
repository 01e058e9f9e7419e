"""Newton's method for a steady problem with a reaction."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.errors import SolveError
from cem_dolfinx.online.galerkin import Equation, Outcome
from cem_dolfinx.online.reaction import slope
from cem_dolfinx.online.state import Particular
from cem_dolfinx.online.system import Operator
from cem_dolfinx.parallel import total
from cem_dolfinx.problem.assembly import Assembly
from cem_dolfinx.solvers import reason


def shifted(assembly: Assembly) -> Operator:
    """𝒜 + σM, where σ is the reaction's mean rate of decay at u = 0, or else that of diffusion.

    Unlike 𝒜, it is regular whatever the boundary conditions.
    """
    comm, domain = assembly.comm, assembly.grid.domain
    rates = np.nan_to_num(-slope(assembly, np.zeros(assembly.broken.size), 0.0), posinf=0, neginf=0)
    decay = (
        total(comm, np.sum(rates / assembly.broken.multiplicity)) / assembly.grid.nodes.size_global
    )
    diffusive = assembly.problem.diffusion.lowest / np.sum((domain.upper - domain.lower) ** 2)
    return {"operator": 1.0, "mass": float(max(decay, diffusive))}


class Newton:
    """Solves u = S(f + reaction(u) + σu) with PETSc's SNES, where S solves with 𝒜 + σM.

    The Jacobian I − S(reaction′(u) + σ) is close to the identity, so GMRES needs no preconditioner.
    It leaves out the source corrector, which spares the patches in all inner iterations.

    Args:
        operator: What `shifted` gives.
        solve: Solves a linear equation, to a tolerance if it is given one.
        particular: The data.
        tolerance: The relative energy error to reach, if any.
    """

    def __init__(
        self,
        operator: Operator,
        solve: Callable[[Equation, float | None], Outcome],
        particular: Particular,
        tolerance: float | None,
    ) -> None:
        self._operator, self._solve, self._tolerance = operator, solve, tolerance
        self._particular, self._system = particular, particular.system

    def solve(self) -> Outcome:
        """Iterate, from the solution without the reaction."""
        system, nodes = self._system, self._system.problem.grid.nodes
        size = nodes.size_local, nodes.size_global
        jacobian = PETSc.Mat().createPython((size, size), self, comm=system.comm)
        u, residual = jacobian.createVecs()
        start = Equation(self._operator, self._particular, np.ones(1)).solve()
        u.array_w[:] = system.broken.join(start.fine)
        accuracy = 1e-10 if self._tolerance is None else self._tolerance / 10
        defaults = {
            "snes_rtol": accuracy,
            "snes_stol": accuracy,
            "snes_max_it": 100,
            "pc_type": "none",
        }
        options = system.options.scope("reaction", defaults | {"ksp_gmres_restart": 200})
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
        load = system.assembly.mass @ (self._slope * broken.read(direction.array_r))
        response = system.prolong(system.solver(self._operator).solve(system.restrict(load)))
        result.array_w[:] = direction.array_r - broken.join(response)

    def _image(self, nodal: PETSc.Vec) -> Outcome:
        system, particular = self._system, self._particular
        u, mass = system.broken.read(nodal.array_r), system.assembly.mass
        rate = system.problem.react(u, system.broken.points, 0.0)
        if system.assembly.largest(rate) == np.inf:
            raise SolveError(
                "Newton's method reached values of u at which equation.reaction is not finite. "
                "Add a [time] table with a good initial value, and step towards the steady state."
            )
        if system.source_corrector:
            lifting = particular.shapes.lifting + system.correct((mass @ rate)[:, None], True)
            particular = Particular(system, replace(particular.shapes, lifting=lifting))
        load = mass @ (rate + self._operator["mass"] * u)
        equation = Equation(self._operator, particular, np.ones(1), load=load)
        return self._solve(equation, self._tolerance and self._tolerance / 100)

    def _residual(self, snes: PETSc.SNES, u: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array_w[:] = u.array_r - self._system.broken.join(self._image(u)[0].fine)

    def _linearize(self, snes: PETSc.SNES, u: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        system = self._system
        self._slope = (
            slope(system.assembly, system.broken.read(u.array_r), 0.0) + self._operator["mass"]
        )
