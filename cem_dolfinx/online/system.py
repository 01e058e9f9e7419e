"""A Galerkin system for u = z + Ψc: what steady solves and time steps need of a space."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import scipy.sparse as sp

from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.assembly import Assembly
from cem_dolfinx.problem.data import Shaper, Shapes
from cem_dolfinx.progress import Progress
from cem_dolfinx.solvers import Options

#: A sum of the `Assembly`'s matrices, by name, each with its factor.
type Operator = Mapping[str, float]

STEADY: Operator = {"operator": 1.0}


class Factorized(Protocol):
    """A matrix that is ready for solves."""

    def solve(self, loads: Floats) -> Floats:
        """Solve for a vector or for the columns of a matrix."""

    def destroy(self) -> None:
        """Free the factorisation."""


class LRUCache:
    """The few most recently used results of some computation. Those that drop out are destroyed."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._items: dict[Hashable, Any] = {}

    def get[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result for a key."""
        if key not in self._items:
            self.shrink(self._size - 1)
        self._items[key] = self._items.pop(key) if key in self._items else compute()
        return self._items[key]

    def shrink(self, size: int = 0) -> None:
        """Drop all but the most recent."""
        while len(self._items) > size:
            oldest = self._items.pop(next(iter(self._items)))
            if hasattr(oldest, "destroy"):
                oldest.destroy()


class System(ABC):
    """The test and trial functions Ψ, and the correctors that go into z.

    The multiscale space and the fine one differ only in this class, so that the reference solution
    takes exactly the same steps.

    Attributes:
        is_reduced: Whether coefficients c are few, and whole on every rank.
        is_dense: Whether, besides, the matrices are dense.
    """

    is_reduced = is_dense = source_corrector = False

    def __init__(self, assembly: Assembly, options: Options, progress: Progress) -> None:
        self.assembly, self.options, self.progress = assembly, options, progress
        self.problem, self.broken, self.comm = assembly.problem, assembly.broken, assembly.comm
        self.shaper = Shaper(assembly, options)
        self.functionals = LRUCache(64)
        self._matrices: dict[str, Any] = {}
        self._solvers = LRUCache(3)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients that this rank holds."""

    @abstractmethod
    def require_unique(self) -> None:
        """Raise unless the steady problem has one solution."""

    @abstractmethod
    def prolong(self, coefficients: Floats) -> Floats:
        """Ψc, as a broken function."""

    @abstractmethod
    def restrict(self, loads: Floats) -> Floats:
        """Ψᵀ of broken loads."""

    @abstractmethod
    def product(self, name: str, coefficients: Floats) -> Floats:
        """ΨᵀAΨc, for the matrix A of that name."""

    @abstractmethod
    def _factorize(self, operator: Operator) -> Factorized: ...

    def solver(self, operator: Operator) -> Factorized:
        """The factorisation of an operator on the space, which is made once."""
        return self._solvers.get(tuple(operator.items()), lambda: self._factorize(operator))

    def blocks(self, operator: Operator) -> sp.csr_array:
        """An operator as a block-diagonal fine matrix."""
        first, *others = (getattr(self.assembly, n) * factor for n, factor in operator.items())
        return sum(others, first)

    def corrector_loads(self, shapes: Shapes, *, convective: bool) -> Floats:
        """The elements' shares of q − 𝒜g̃, and of f if the source is corrected too."""
        matrix = self.assembly.operator if convective else self.assembly.symmetric
        loads = shapes.influx - matrix @ shapes.lifting
        return loads + shapes.source if self.source_corrector else loads

    def corrected(self, shapes: Shapes, *, convective: bool = True) -> Shapes:
        """The shapes with z, the lifting plus the correctors, in place of the lifting."""
        correctors = self.correct(self.corrector_loads(shapes, convective=convective), convective)
        return replace(shapes, lifting=shapes.lifting + correctors)

    @abstractmethod
    def correct(self, loads: Floats, convective: bool) -> Floats:
        """The correctors of broken loads."""

    def forget(self) -> None:
        """Drop the matrices, factorisations and functionals that were derived from Ψ."""
        self._matrices.clear()
        self._solvers.shrink()
        self.functionals.shrink()
