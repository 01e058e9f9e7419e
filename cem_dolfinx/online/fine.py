"""The fine finite element system, which gives reference solutions."""

from petsc4py import PETSc

from cem_dolfinx.online.system import System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.discrete import DiscreteProblem
from cem_dolfinx.problem.operators import Operator, Term
from cem_dolfinx.solvers import MUMPS, Options, Solver, multiply


class FineSystem(System):
    """Ψ is every nodal function off the Dirichlet boundary, and there are no correctors."""

    def __init__(self, discrete: DiscreteProblem, options: Options) -> None:
        super().__init__(discrete, options)
        self._matrices: dict[Term, PETSc.Mat] = {}

    @property
    def size(self) -> int:
        return len(self.broken.fixed_nodes)

    def prolong(self, coefficients: Floats) -> Floats:
        return self.broken.read(coefficients)

    def restrict(self, loads: Floats) -> Floats:
        nodal = self.broken.gather.add(loads)
        nodal[self.broken.fixed_nodes] = 0
        return nodal

    def product(self, term: Term, coefficients: Floats) -> Floats:
        if term not in self._matrices:
            self._matrices[term] = self.broken.coupled(term.matrix)
        return multiply(self._matrices[term], coefficients)

    def _factorize(self, operator: Operator) -> Solver:
        return Solver(self.broken.coupled(operator.matrix), self.options.scope("fine", MUMPS))
