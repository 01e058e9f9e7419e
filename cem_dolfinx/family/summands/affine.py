"""Matrices that are linear in some coefficients w, and those coefficients as functions of θ."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.parallel import Floats, Indices


class Coefficients:
    """The coefficients w(θ) of a family's equations. The first is 1.

    Each of the others is a monomial Π θ_p^power, perhaps over a sum of monomials.
    """

    def __init__(self, size: int) -> None:
        self._powers = sp.csr_array((1, size))
        self._divisors: list[tuple[slice, sp.csr_array, Floats]] = []

    @property
    def count(self) -> int:
        """The number of coefficients."""
        return self._powers.shape[0]

    def add(self, powers: sp.csr_array, divisor: tuple[sp.csr_array, Floats] | None = None) -> int:
        """Append some monomials, a row of powers for each. Return the place of the first.

        Args:
            powers: The monomials.
            divisor: Other monomials and a weight for each, by whose weighted sum these are divided.
        """
        start, self._powers = self.count, sp.vstack([self._powers, powers], format="csr")
        if divisor is not None:
            self._divisors.append((slice(start, self.count), *divisor))
        return start

    def __call__(self, values: Floats) -> Floats:
        """The coefficients w for the values θ."""
        logarithms = np.log(values)
        w = np.exp(self._powers @ logarithms)
        for rows, powers, weights in self._divisors:
            w[rows] /= weights @ np.exp(powers @ logarithms)
        return w

    def jacobian(self, values: Floats) -> sp.csr_array:
        """∂w/∂θ, from ∂ ln w / ∂ ln θ."""
        slopes = self._powers
        for rows, powers, weights in self._divisors:
            terms, chosen = weights * np.exp(powers @ np.log(values)), np.zeros((self.count, 1))
            chosen[rows] = 1
            slopes = slopes - sp.csr_array(chosen) @ sp.csr_array([terms @ powers / terms.sum()])
        return sp.diags_array(self(values)) @ slopes @ sp.diags_array(1 / values)


@dataclass(frozen=True, eq=False)
class Summand:
    """Part of an `AffineMatrix`: w[coefficients[i]] · matrix[i] adds to its row ``rows[i]``."""

    matrix: sp.csr_array
    rows: Indices
    coefficients: Indices

    @staticmethod
    def of(matrix: sp.sparray, coefficients: Indices | int) -> "Summand":
        """A matrix whose rows have a coefficient each, or one for all. Empty rows are left out."""
        matrix = sp.csr_array(matrix)
        if not matrix.data.all():
            matrix = matrix.copy()  # its arrays may be shared
            matrix.eliminate_zeros()
        rows = np.flatnonzero(np.diff(matrix.indptr)).astype(np.int32)
        pointers = np.append(matrix.indptr[rows], matrix.nnz).astype(matrix.indptr.dtype)
        packed = sp.csr_array((matrix.data, matrix.indices, pointers), (len(rows), matrix.shape[1]))
        numbers = np.broadcast_to(np.asarray(coefficients, np.int32), matrix.shape[0])
        return Summand(packed, rows, numbers[rows])

    def shifted(self, start: int, width: int) -> "Summand":
        """These rows as the columns from ``start`` on of a matrix of some width."""
        matrix = self.matrix
        entries = matrix.data, matrix.indices + start, matrix.indptr
        return replace(self, matrix=sp.csr_array(entries, (len(self.rows), width)))


class AffineMatrix:
    """A(w) = Σ_q w_q A_q, held as the rows of the A_q that are not zero.

    Args:
        shape: The shape of A.
        summands: Its rows, in any number of sets.
    """

    def __init__(self, shape: tuple[int, int], summands: Iterable[Summand]) -> None:
        self.shape, self.summands = shape, list(summands)

    def at(self, w: Floats) -> sp.csr_array:
        """A(w)."""
        terms = (
            _spread(w[each.coefficients], each.rows, self.shape[0]) @ each.matrix
            for each in self.summands
        )
        return sp.csr_array(sum(terms, sp.csc_array(self.shape)))

    def dense(self, w: Floats) -> Floats:
        """A(w) as an array, for a matrix of few rows and columns."""
        return (self._by_entry @ w[: self._by_entry.shape[1]]).reshape(self.shape)

    def derivative(self, x: Floats, count: int) -> sp.coo_array:
        """∂(A x)/∂w, whose column q is A_q x, for so many coefficients.

        The column of the constant first coefficient is not needed, and may lack parts.
        """
        varying, nothing = [s for s in self.summands if s.coefficients.any()], np.zeros(0, np.int32)
        products = np.concatenate([nothing, *(each.matrix @ x for each in varying)], dtype=float)
        rows = np.concatenate([nothing, *(each.rows for each in varying)])
        columns = np.concatenate([nothing, *(each.coefficients for each in varying)])
        return sp.coo_array((products, (rows, columns)), (self.shape[0], count))

    def tested(self, y: Floats, count: int) -> Floats:
        """∂(yᵀA)/∂w, whose row q is yᵀA_q, for so many coefficients."""
        terms = (_spread(y[s.rows], s.coefficients, count) @ s.matrix for s in self.summands)
        return sum((term.toarray() for term in terms), np.zeros((count, self.shape[1])))

    def entries(self) -> tuple[Indices, Indices, Indices, Floats]:
        """The row, the column, the coefficient and the value of each entry of each A_q."""
        parts = [(np.zeros(0, np.int32),) * 3 + (np.zeros(0),)]
        for each in self.summands:
            lengths = np.diff(each.matrix.indptr)
            rows, coefficients = each.rows.repeat(lengths), each.coefficients.repeat(lengths)
            parts.append((rows, each.matrix.indices, coefficients, each.matrix.data))
        rows, columns, coefficients, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, coefficients, values

    @cached_property
    def _by_entry(self) -> sp.csr_array:
        """The matrix that takes w to the entries of A(w), row after row."""
        rows, columns, coefficients, values = self.entries()
        shape = self.shape[0] * self.shape[1], coefficients.max(initial=0) + 1
        return sp.csr_array(
            (values, (rows.astype(int) * self.shape[1] + columns, coefficients)), shape
        )


def _spread(weights: Floats, targets: Indices, height: int) -> sp.csr_array:
    """The matrix that adds row i of another, times ``weights[i]``, into its row ``targets[i]``."""
    pointers = np.arange(len(targets) + 1, dtype=targets.dtype)
    return sp.csc_array((weights, targets, pointers), (height, len(targets))).tocsr()
