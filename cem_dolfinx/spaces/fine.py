"""The fine space, whose solutions are the reference."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from cem_dolfinx.discrete.checks.well_posed import check_problem
from cem_dolfinx.discrete.discrete_problem import discretize_by_ranks
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.errors import positive
from cem_dolfinx.online.stage_solvers.stage_solver import DirectSolver
from cem_dolfinx.online.systems.fine import FineSystem
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.solvers import Options
from cem_dolfinx.spaces.base import Space
from cem_dolfinx.spaces.plan import fine_plan


class FineSpace(Space):
    """The fine finite element space: the reference for a multiscale solution.

    It takes the solver that suits the job: PETSc's own factors, MUMPS, or tuned multigrid.
    Time steps always treat convection implicitly, and split a reaction with η = f(uⁿ).

    Args:
        problem: The problem.
        tolerance: The default ``tolerance`` of `solve`. With one, a linear run whose data is a few
            shapes steps in the space of its responses, where that is faster than fine steps.
        petsc_options: PETSc options, each starting with the name of a solver: ``fine_`` for the
            fine system's, ``reaction_`` or ``velocity_``.
        petsc_options_prefix: What precedes those names in PETSc's database.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (8, 8))
        >>> ends = [cem.Boundary("left", "dirichlet", 0), cem.Boundary("right", "dirichlet", 0)]
        >>> space = cem.FineSpace(cem.Problem(mesh, diffusion=1, source=8, boundary=ends))
        >>> round(space.solve().range["max"], 6)  # u = 4x(1 - x)
        1.0
    """

    def __init__(
        self,
        problem: Problem,
        *,
        tolerance: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "cem_",
    ) -> None:
        tolerance = None if tolerance is None else positive("tolerance", tolerance)
        PETSc.garbage_cleanup(problem.comm)
        options = Options.checked(petsc_options, petsc_options_prefix)
        discrete = discretize_by_ranks(problem.snapshot())
        check_problem(discrete)
        if discrete.is_anchored:
            SeparatedLoad(discrete, problem.load)  # refuses data that does not balance
        solver = DirectSolver(FineSystem(discrete, options))
        super().__init__(problem, solver, fine_plan(problem, tolerance), "default")
