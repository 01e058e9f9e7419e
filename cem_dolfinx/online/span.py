"""A set of functions Ψ, in whose coefficients a solution is held."""

from abc import ABC, abstractmethod

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.norms import Norms
from cem_dolfinx.parallel import Floats

#: A span caches the rows of so many probe sets and fluxes, which a run reads at every step.
KEPT_FUNCTIONALS = 64


class Span(ABC):
    """Some functions Ψ that are zero at the Dirichlet nodes. They never change.

    Attributes:
        is_reduced: Whether the coefficients c of Ψc are few, and whole on every rank.
        error_norm: The default ``norm`` of `Solution.error`, for solutions in this span.
    """

    is_reduced = False
    error_norm = "variation"

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete, self.norms = discrete, Norms(discrete)
        self.problem, self.broken, self.comm = discrete.problem, discrete.broken, discrete.comm
        self.functionals = LRUCache(KEPT_FUNCTIONALS)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients that this rank holds."""

    @abstractmethod
    def prolong(self, coefficients: Floats) -> Floats:
        """Ψc, as a broken function."""

    @abstractmethod
    def restrict(self, loads: Floats) -> Floats:
        """Ψᵀb, for a broken load b or for each column of b."""
