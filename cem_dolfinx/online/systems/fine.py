"""The fine finite element system, which gives reference solutions."""

from functools import cached_property

from petsc4py import PETSc

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem, discretize_by_ranks
from cem_dolfinx.discrete.operators import Operator, Term
from cem_dolfinx.online.systems.fine_multigrid import FactorCost, Multigrid
from cem_dolfinx.online.systems.system import Factorized, System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import MUMPS, Options, Solver, multiply

#: The options by which a user chooses the solver.
NAMING = ("ksp_type", "pc_type", "pc_factor_mat_solver_type")


class FineSystem(System):
    """The fine system: Ψ is all nodal functions off the Dirichlet nodes, with no correctors.

    With ``iterates`` it takes multigrid even where a factorisation would be affordable.
    """

    def __init__(
        self, discrete: DiscreteProblem, options: Options, *, iterates: bool = False
    ) -> None:
        super().__init__(discrete, options)
        self._iterates = iterates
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
        """MUMPS, or multigrid where that is much better and the user has named no solver."""
        broken, options = self.broken, self.options.scope("fine", MUMPS)

        def assemble() -> PETSc.Mat:
            return broken.coupled(operator.matrix)

        is_named = any(key in options for key in NAMING)
        if is_named or not (self._iterates or self._cost.favours_multigrid(self.problem)):
            return Solver(assemble(), options)

        def apply(nodal: Floats) -> Floats:  # it must not hold the system, which holds it
            return broken.summed(operator.apply(broken.read(nodal)))

        return Multigrid(self.comm, assemble, apply, self.options, fits=self._cost.fits)

    @cached_property
    def _cost(self) -> FactorCost:
        return FactorCost.of(self.problem)


def of_next_degree(system: System) -> FineSystem:
    """The fine system of another one's problem, with elements of the next degree."""
    return FineSystem(discretize_by_ranks(system.problem._raised()), system.options)
