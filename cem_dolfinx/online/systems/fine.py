"""The fine finite element system, which gives reference solutions."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem, discretize_by_ranks
from cem_dolfinx.discrete.operators import Operator, Term
from cem_dolfinx.errors import SolveError
from cem_dolfinx.online.systems.fine_cost import FactorCost
from cem_dolfinx.online.systems.fine_multigrid import Multigrid
from cem_dolfinx.online.systems.system import Factorized, System
from cem_dolfinx.parallel import Floats, scrambled
from cem_dolfinx.solvers import MESH_MUMPS, Options, Solver, multiply

#: The options by which a user chooses the solver.
NAMING = ("ksp_type", "pc_type", "pc_factor_mat_solver_type")
#: PETSc's own factorisation. Its test for a zero pivot is absolute, and so depends on the units.
OWN = {"ksp_type": "preonly", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}
#: That factorisation does not pivot. It is used if a trial leaves a residual below this share of
#: the diagonal times the solution's size.
STABLE = 1e-12
#: Newton's method, responses and adjoints solve about so often with one matrix.
REPEATED = 30.0


class FineSystem(System):
    """The fine system: Ψ is all nodal functions off the Dirichlet nodes, with no correctors.

    Args:
        discrete: The problem.
        options: The PETSc options of the solvers.
        iterates: Whether to iterate even where a factorisation would be affordable.
    """

    def __init__(
        self, discrete: DiscreteProblem, options: Options, *, iterates: bool = False
    ) -> None:
        super().__init__(discrete, options)
        self._iterates = iterates
        self.solves = REPEATED if discrete.problem.reaction is not None else 1.0
        self._matrices: dict[Term, PETSc.Mat] = {}

    @property
    def size(self) -> int:
        return len(self.broken.fixed_nodes)

    def prolong(self, coefficients: Floats) -> Floats:
        return self.broken.read(coefficients)

    def restrict(self, loads: Floats) -> Floats:
        return self.broken.summed(loads)

    def product(self, term: Term, coefficients: Floats) -> Floats:
        if term not in self._matrices:
            self._matrices[term] = self.broken.coupled(term.matrix)
        return multiply(self._matrices[term], coefficients)

    def correction(self, operator: Operator, residual: Floats) -> Floats:
        if isinstance(solver := self.solver(operator), Multigrid):
            return solver.solve(self.restrict(residual), roughly=True)
        return super().correction(operator, residual)

    def _factorize(self, operator: Operator) -> Factorized:
        """The solver that the user has named, or else the one that is cheapest for the job."""
        broken, cost = self.broken, self.cost
        mumps = MESH_MUMPS[cost.dim]
        options = self.options.scope("fine", mumps)

        def assemble() -> PETSc.Mat:
            return broken.coupled(operator.matrix)

        def apply(nodal: Floats) -> Floats:  # it must not hold the system, which holds it
            return broken.summed(operator.apply(broken.read(nodal)))

        if any(key in options for key in NAMING):
            return Solver(assemble(), options)
        name = cost.cheapest(self.solves, self.comm.size)[0]
        if self._iterates or name == "multigrid":
            if self.solves == 1:  # the set-up is the peak of such a job's memory
                broken.release()
            return Multigrid(self.comm, assemble, apply, self.options, cost, stays=self._iterates)
        kind = {"pc_type": "cholesky" if cost.is_symmetric else "lu"}
        if name == "petsc" and options.is_empty:
            if _is_stable(solver := Solver(assemble(), self.options.scope("fine", OWN | kind))):
                return solver
            solver.destroy()
        return Solver(assemble(), self.options.scope("fine", mumps | kind))

    @cached_property
    def cost(self) -> FactorCost:
        """What its solvers are expected to cost."""
        return FactorCost.of(self.problem)


def _is_stable(solver: Solver) -> bool:
    """Whether a factorisation on one rank solves for a trial load to rounding."""
    vector = solver.matrix.getDiagonal()
    diagonal = np.abs(vector.array_r)
    vector.destroy()
    load = diagonal * scrambled(np.arange(len(diagonal)))
    try:
        u = solver.solve(load)
    except SolveError:
        return False
    residual = np.abs(load - multiply(solver.matrix, u))
    return bool((residual <= STABLE * diagonal * np.abs(u).max(initial=0)).all())


def of_next_degree(system: System) -> FineSystem:
    """The fine system of another one's problem, with elements of the next degree."""
    return FineSystem(discretize_by_ranks(system.problem._raised()), system.options)
