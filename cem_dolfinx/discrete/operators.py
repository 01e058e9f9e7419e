"""Bilinear forms as block-diagonal matrices, and the operators that are sums of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.kernels.sparse import apply_to_differences
from cem_dolfinx.parallel import Floats


@dataclass(frozen=True, eq=False)
class Term:
    """One bilinear form on a broken space. Its matrix is assembled when first used.

    Attributes:
        assemble: Makes the matrix.
        row_sums: The matrix's exact product with the constant 1, for a form that holds diffusion.
    """

    assemble: Callable[[], sp.csr_array]
    row_sums: Floats | None = None

    @cached_property
    def matrix(self) -> sp.csr_array:
        """The block-diagonal matrix."""
        return self.assemble()

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of the matrix."""
        return self.matrix.diagonal()

    @cached_property
    def T(self) -> "Term":
        """The term whose matrix is the transpose of this one's."""
        return Term(self.matrix.T.tocsr)

    def image(self, constants: Floats) -> Floats:
        """The product with some constant functions, a column for each."""
        sums = self.matrix.sum(axis=1) if self.row_sums is None else self.row_sums
        return np.multiply.outer(sums, constants)

    def apply(self, u: Floats) -> Floats:
        """(Au)ᵢ = Σⱼ Aᵢⱼ (uⱼ − uᵢ) + (A1)ᵢ uᵢ.

        The rows of a diffusion matrix do not cancel exactly, and at high contrast that rounding
        alone would look like a source. Differences of u leave it out.
        """
        matrix = self.matrix
        if self.row_sums is None:
            return matrix @ u
        return apply_to_differences(matrix, u) + self.row_sums * u


@dataclass(frozen=True)
class Operator:
    """A linear combination of terms, such as ``discrete.operator + discrete.mass / tau``.

    Operators with the same terms and factors are equal, so they can be keys of a cache.
    """

    terms: tuple[tuple[Term, float], ...]

    @staticmethod
    def of(assemble: Callable[[], sp.csr_array], row_sums: Floats | None = None) -> "Operator":
        """The operator of a single `Term`."""
        return Operator(((Term(assemble, row_sums), 1.0),))

    def __add__(self, other: "Operator") -> "Operator":
        factors = dict(self.terms)
        for term, factor in other.terms:
            factors[term] = factors.get(term, 0.0) + factor
        return Operator(tuple((term, factor) for term, factor in factors.items() if factor))

    def __mul__(self, number: float) -> "Operator":
        return Operator(tuple((term, factor * float(number)) for term, factor in self.terms))

    __rmul__ = __mul__

    def __sub__(self, other: "Operator") -> "Operator":
        return self + other * -1

    def __truediv__(self, number: float) -> "Operator":
        return self * (1 / number)

    def __matmul__(self, u: Floats) -> Floats:
        """The product with a broken function, or with a column for each of several."""
        return self.sum(lambda term: term.matrix @ u)

    def factor(self, other: "Operator") -> float:
        """The factor in this sum of the single term of ``other``; 0 if the term is absent."""
        ((term, _),) = other.terms
        return dict(self.terms).get(term, 0.0)

    def apply(self, u: Floats) -> Floats:
        """The product with one broken function, slower but accurate enough for residuals."""
        return self.sum(lambda term: term.apply(u))

    def image(self, constants: Floats) -> Floats:
        """The product with some constant functions, without the rounding of diffusion."""
        return self.sum(lambda term: term.image(constants))

    @property
    def T(self) -> "Operator":
        """The transposed operator. Whatever solves with an operator can solve with this one."""
        return Operator(tuple((term.T, factor) for term, factor in self.terms))

    @property
    def matrix(self) -> sp.csr_array:
        """The block-diagonal matrix."""
        return self.sum(lambda term: term.matrix)

    @property
    def diagonal(self) -> Floats:
        """The diagonal of the matrix."""
        return self.sum(lambda term: term.diagonal)

    def sum(self, linear: Callable[[Term], Any]) -> Any:
        """Σ factor · linear(term). The result may be a term's own array, so do not write to it."""
        first, *others = (linear(t) if f == 1 else linear(t) * f for t, f in self.terms)
        return sum(others, first)
