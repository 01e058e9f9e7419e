"""The fine finite element system, which gives reference solutions."""

import numpy as np

from cem_dolfinx.online.system import Operator, System
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.assembly import Assembly, require_unique
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.progress import Progress
from cem_dolfinx.solvers import MUMPS, Options, Solver, multiply


class FineSystem(System):
    """Ψ is every nodal function off the Dirichlet boundary, and there are no correctors."""

    def __init__(self, problem: Problem, options: Options, progress: Progress) -> None:
        comm = problem.comm
        labels = np.full(problem.grid.domain.owned_cells, comm.rank)
        super().__init__(Assembly(problem, labels, np.arange(comm.size)), options, progress)
        self._fixed = problem.conditions.holder[: self.size] >= 0

    @property
    def size(self) -> int:
        return self.problem.grid.nodes.size_local

    def require_unique(self) -> None:
        require_unique(total(self.comm, self.assembly.anchors()))

    def prolong(self, coefficients: Floats) -> Floats:
        return self.broken.read(coefficients)

    def restrict(self, loads: Floats) -> Floats:
        nodal = self.broken.gather.add(loads)
        nodal[self._fixed] = 0
        return nodal

    def product(self, name: str, coefficients: Floats) -> Floats:
        if name not in self._matrices:
            self._matrices[name] = self.assembly.coupled(getattr(self.assembly, name))
        return multiply(self._matrices[name], coefficients)

    def correct(self, loads: Floats, convective: bool) -> Floats:
        return np.zeros_like(loads)

    def _factorize(self, operator: Operator) -> Solver:
        matrix = self.assembly.coupled(self.blocks(operator))
        return Solver(matrix, self.options.scope("fine", MUMPS))
