"""A set of functions Ψ, in whose coefficients a solution is held."""

from abc import ABC, abstractmethod

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.norms import Norms
from cem_dolfinx.parallel import Floats


class Span(ABC):
    """Some functions Ψ that are zero at the Dirichlet nodes. They never change.

    Attributes:
        is_reduced: Whether coefficients c are few, and whole on every rank.
        error_norm: What the errors of its solutions are relative to by default.
    """

    is_reduced = False
    error_norm = "variation"

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete, self.norms = discrete, Norms(discrete)
        self.problem, self.broken, self.comm = discrete.problem, discrete.broken, discrete.comm
        self.functionals = LRUCache(64)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients that this rank holds."""

    @abstractmethod
    def prolong(self, coefficients: Floats) -> Floats:
        """Ψc, as a broken function."""

    @abstractmethod
    def restrict(self, loads: Floats) -> Floats:
        """Ψᵀ of broken loads."""
