"""A growing set of fine functions, with the matrices of the problem on it."""

import numpy as np
from mpi4py import MPI

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.norms import Norms, Range
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.online.run_norms import StepNorms
from cem_dolfinx.online.span import Span
from cem_dolfinx.parallel import Floats, total

#: A function adds nothing if orthogonalisation leaves less than this share of it.
DEPENDENT = 1e-13
#: `ResponseSpan.ranges` builds its states at so many nodes at a time, to stay in the CPU's cache.
NODES = 1024
#: Rows are first set aside for so many functions for each given one, and so many more, as growing
#: the array copies it.
ROWS_PER_GIVEN, SPARE_ROWS = 10, 30


class Subspace:
    """Some given functions, and then L²-orthonormal ones that are zero at the Dirichlet nodes.

    Args:
        discrete: The problem.
        norms: The norms that the problem defines.
        given: The first functions, a column for each.
        loads: The broken loads to test with the functions, a column for each.

    Attributes:
        given: The number of given functions.
        size: The number of all functions, the given ones included.
    """

    def __init__(
        self, discrete: DiscreteProblem, norms: Norms, given: Floats, loads: Floats
    ) -> None:
        self._discrete, self._norms, self._loads = discrete, norms, loads
        self.comm = discrete.comm
        self._rows = np.empty((ROWS_PER_GIVEN * given.shape[1] + SPARE_ROWS, discrete.broken.size))
        self._images = np.empty((7, discrete.broken.size))  # reused, as fresh memory is slow
        self._matrices, self._moments = np.empty((5, 0, 0)), np.empty((0, loads.shape[1] + 1))
        self.given, self.size = given.shape[1], 0
        for function in np.ascontiguousarray(given.T):
            self._append(function, discrete.gram @ function)

    @property
    def functions(self) -> Floats:
        """The functions, a row for each."""
        return self._rows[: self.size]

    def matrices(self, size: int) -> tuple[Floats, Floats, Floats]:
        """𝒜, M and the loads, on the first so many functions, tested with the orthonormal ones."""
        tests = slice(self.given, size)
        operator, mass = self._matrices[:2, tests, :size]
        return operator, mass, self._moments[tests, :-1]

    def solve(self, operator: Operator, load: Floats) -> Floats:
        """The Galerkin solution of (𝒜 + σM) v = load, where σ is the factor of M in `operator`."""
        stiffness, mass, _ = self.matrices(self.size)
        matrix = stiffness + operator.factor(self._discrete.mass) * mass
        functions = self.functions[self.given :]
        moments = total(self._discrete.comm, functions @ load)
        return np.linalg.solve(matrix[:, self.given :], moments) @ functions

    def step_norms(self, times: Floats, errors: Floats, exact: Floats, level: float) -> StepNorms:
        """The norms of steps, from rows of coordinates of their errors and of u less its level."""

        def norm(matrix: Floats, rows: Floats) -> Floats:
            return np.sqrt(np.abs(np.sum(rows @ matrix * rows, axis=1)))

        size = exact.shape[1]
        energy, variation, gram = self._matrices[2:, :size, :size]
        integrals, volume = self._moments[:size, -1], self._norms.volume
        deviation = norm(gram - np.outer(integrals, integrals) / volume, exact)
        mean = level + exact @ integrals / volume
        return StepNorms(
            times, norm(energy, errors), norm(gram, errors), norm(variation, exact), mean, deviation
        )

    def extend(self, function: Floats) -> bool:
        """Add what is new in a function, by Gram-Schmidt twice. Return whether anything was."""
        basis, gram, comm = self.functions[self.given :], self._discrete.gram, self._discrete.comm
        broken, parts = self._discrete.broken, total(comm, basis @ (gram @ function))
        # The copies of a node round differently. Where little is left, that would tear it apart.
        rest = broken.read(broken.join(function - parts @ basis))
        rest -= total(comm, basis @ (gram @ rest)) @ basis
        squares = gram @ rest
        norm = np.sqrt(total(comm, rest @ squares))
        if is_new := bool(norm > DEPENDENT * np.linalg.norm(parts)):
            self._append(rest / norm, squares / norm)
        return is_new

    def _append(self, function: Floats, squares: Floats) -> None:
        """Add a function v, and border the matrices. ``squares`` is the Gram matrix times v."""
        if self.size == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows[: self.size // 2])])
        self._rows[self.size], self.size = function, self.size + 1
        discrete = self._discrete
        is_plain = discrete.mass == discrete.gram
        diffused = discrete.diffusion.apply(function)
        symmetric = diffused + (discrete.exchange - discrete.throughflow) @ function
        convection, mass = discrete.convection.matrix, discrete.mass.matrix
        absorption = discrete.absorption.matrix
        images = [
            symmetric + convection @ function + absorption @ function,
            squares if is_plain else mass @ function,
            diffused + self._norms.boundary_energy(function),
            diffused + self._norms.boundary_variation(function),
            squares,
            symmetric + function @ convection + function @ absorption,
            squares if is_plain else function @ mass,
        ]
        products = total(discrete.comm, np.stack(images, out=self._images) @ self.functions.T)
        self._matrices = np.pad(self._matrices, [(0, 0), (0, 1), (0, 1)])
        self._matrices[:, :, -1] = products[:5]
        self._matrices[:, -1] = products[[5, 6, 2, 3, 4]]
        moments = total(discrete.comm, np.append(function @ self._loads, squares.sum()))
        self._moments = np.vstack([self._moments, moments])


class ResponseSpan(Span):
    """The span Ψ of the first responses of a run: orthonormal functions of a `Subspace`."""

    is_reduced = True

    def __init__(self, discrete: DiscreteProblem, functions: Floats) -> None:
        super().__init__(discrete)
        self._functions = functions

    @property
    def size(self) -> int:
        return len(self._functions)

    def prolong(self, coefficients: Floats) -> Floats:
        return self._functions.T @ coefficients

    def ranges(self, lifting: Floats, weights: Floats, coefficients: Floats) -> list[Range]:
        """The range of the nodal values of Zθ + Ψc for each row of θ and c, in one pass over Ψ."""
        ends = np.full((2, len(weights)), -np.inf)
        both = np.hstack([weights, coefficients])
        for start in range(0, len(lifting), NODES):
            nodes = slice(start, start + NODES)
            values = both @ np.vstack([lifting[nodes].T, self._functions[:, nodes]])
            ends = np.maximum(ends, [-values.min(axis=1), values.max(axis=1)])
        return [Range(-below, high) for below, high in total(self.comm, ends, MPI.MAX).T.tolist()]

    def restrict(self, loads: Floats) -> Floats:
        return total(self.comm, self._functions @ loads)
