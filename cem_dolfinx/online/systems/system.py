"""A Galerkin system for u = z + Ψc: what steady solves and time steps need of a space."""

from abc import abstractmethod
from functools import cached_property
from typing import Protocol

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.loads.lifting import HarmonicExtension
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.discrete.operators import Operator, Term
from cem_dolfinx.online.span import Span
from cem_dolfinx.parallel import Floats
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.solvers import Options

#: A system keeps the factorisations of so many operators, or of more if they are small and dense.
KEPT_SOLVERS, KEPT_DENSE = 3, 6


class Factorized(Protocol):
    """A matrix that is ready for solves."""

    def solve(self, loads: Floats) -> Floats:
        """Solve for a vector or for the columns of a matrix."""

    def destroy(self) -> None:
        """Free the factorisation."""


class System(Span):
    """The test and trial functions Ψ with their matrices, and the correctors that go into z.

    The multiscale space and the fine one differ only in this class, so that the reference solution
    takes exactly the same steps.

    Args:
        discrete: The problem.
        options: The PETSc options of the solvers.
        extension: The harmonic extension of the Dirichlet values, if the lifting is to be smooth.

    Attributes:
        is_dense: Whether the matrices are small and dense.
        progress: The callback to which long loops report.
        solves: The number of solves that are expected with each matrix from now on.
    """

    is_dense, solves = False, 1.0
    progress: Progress = staticmethod(silent)

    def __init__(
        self,
        discrete: DiscreteProblem,
        options: Options,
        extension: HarmonicExtension | None = None,
    ) -> None:
        super().__init__(discrete)
        self.options, self.extension = options, extension

    @abstractmethod
    def product(self, term: Term, coefficients: Floats) -> Floats:
        """ΨᵀAΨc, for the matrix A of a term."""

    @cached_property
    def _solvers(self) -> LRUCache:
        return LRUCache(KEPT_DENSE if self.is_dense else KEPT_SOLVERS)

    @abstractmethod
    def _factorize(self, operator: Operator) -> Factorized: ...

    def solver(self, operator: Operator) -> Factorized:
        """The factorisation of ΨᵀAΨ for an operator, which is made once."""
        return self._solvers.get(operator, lambda: self._factorize(operator))

    def release(self) -> None:
        """Free the factorisations. They are made again if they are needed."""
        self._solvers.shrink()

    def projection(self, operator: Operator, load: Floats) -> Floats:
        """The Galerkin solution Ψ (ΨᵀAΨ)⁻¹ Ψᵀ load, as a broken function."""
        return self.prolong(self.solver(operator).solve(self.restrict(load)))

    def correction(self, operator: Operator, residual: Floats) -> Floats:
        """(ΨᵀAΨ)⁻¹ Ψᵀ residual, to a few digits: a step of iterative refinement."""
        return self.solver(operator).solve(self.restrict(residual))

    def corrected(self, shapes: Shapes, operator: Operator) -> Shapes:
        """The shapes with z = g̃ + correctors as their lifting. `operator` is 𝒜 or a."""
        return shapes

    def smoothed(self, shapes: Shapes) -> Floats:
        """The paper's z of corrected shapes, which is smooth up to the boundary."""
        return shapes.lifting

    def corrected_source(self, shapes: Shapes, load: Floats) -> Shapes:
        """Add the corrector of a further source to a corrected shape, if sources have one."""
        return shapes
