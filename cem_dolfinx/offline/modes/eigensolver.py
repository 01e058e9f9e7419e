"""SLEPc on one small matrix pencil after another."""

from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from cem_dolfinx.errors import SolveError
from cem_dolfinx.kernels.banded import BandedPC, BandedSolver
from cem_dolfinx.parallel import Floats, scrambled
from cem_dolfinx.solvers import Options, reason

#: SLEPc's options under the prefix ``spectral``: exact solves in the shift-and-invert.
DEFAULTS = {
    "st_ksp_type": "preonly",
    "st_pc_type": "lu",
    "st_pc_factor_mat_ordering_type": "nd",
}
#: The tolerance, and that where modes need only be near to eigenvectors of a symmetric pencil.
TIGHT, LOOSE = 1e-8, 1e-5
#: The size of the Krylov space of `next_eigenvalue`, and its relative accuracy.
ROUGH_WIDTH, ROUGH_TOLERANCE = 6, 0.05
#: A pencil up to this size goes to LAPACK where the Krylov method fails or cannot decide.
RESCUED = 3000
#: A Krylov space for k eigenpairs has 2k + `SPARE_WIDTH` vectors, rounded up to a multiple of
#: `WIDTH_STEP`, since each size needs a solver of its own.
SPARE_WIDTH, WIDTH_STEP = 6, 16


@lru_cache(maxsize=32)
def noise(size: int, seed: int = 0) -> Floats:
    """A fixed vector of numbers between −1/2 and 1/2 that look random."""
    vector = scrambled(np.arange(size), seed) - 0.5
    vector.flags.writeable = False
    return vector


class EigenSolver:
    """Finds the eigenvalues of a x = λ s x nearest to zero, by shift-and-invert.

    While one pencil has the pattern of the last, the solvers and their analyses are reused. The
    options must be `Options.applied` around its use.

    Attributes:
        tolerance: The default relative residual at which an eigenpair counts as converged.
    """

    def __init__(self, symmetric: bool, options: Options, *, loose: bool = False) -> None:
        self.symmetric, self.tolerance = symmetric, LOOSE if loose and symmetric else TIGHT
        self.options = options.scope("spectral", DEFAULTS | {"eps_tol": self.tolerance})
        self._pattern = b""
        self._matrices: list[PETSc.Mat] = []
        self._vectors: list[PETSc.Vec] = []
        # One for each size of the Krylov space: after a deflated run, an EPS of SLEPc 3.25 can
        # return wrong vectors if that size changes.
        self._solvers: dict[int, SLEPc.EPS] = {}
        self._current: set[int] = set()
        self._ksp: PETSc.KSP | None = None
        self._banded = BandedPC() if self.options.scope("st").is_empty else None

    def load(self, a: sp.csr_array, s: sp.csr_array) -> None:
        """Take the next pencil, whose matrices have one pattern, with sorted columns."""
        self._pencil = a, s
        if (pattern := s.indptr.tobytes() + s.indices.tobytes()) != self._pattern:
            self.destroy()
            self._pattern, self._values = pattern, np.empty((2, s.nnz))
            indices = [np.array(each, PETSc.IntType) for each in (s.indptr, s.indices)]
            self._matrices = [
                PETSc.Mat().createAIJWithArrays(s.shape, (*indices, values), comm=MPI.COMM_SELF)
                for values in self._values
            ]
        self._values[0], self._values[1] = a.data, s.data
        for matrix in self._matrices:
            matrix.assemble()
        self._current.clear()

    def run(self, wanted: int, known: Floats) -> tuple[Floats, Floats] | None:
        """Find at least ``wanted`` eigenpairs outside the invariant subspace spanned by ``known``.

        Returns:
            The eigenvalues, complex without symmetry, and real vectors that extend the subspace by
            them. None if SLEPc did not converge, and the pencil is small enough for LAPACK.
        """
        width = WIDTH_STEP * -(-(2 * wanted + SPARE_WIDTH) // WIDTH_STEP)
        if (eps := self._solve(width, wanted, known)) is None:
            return None
        values: list[complex] = []
        basis: list[Floats] = []
        while len(basis) < eps.getConverged():
            value = complex(eps.getEigenpair(len(basis), *self._vectors[:2]))
            basis += [vector.array_r.copy() for vector in self._vectors[: 2 if value.imag else 1]]
            values += [value, value.conjugate()] if value.imag else [value]
        return np.real(values) if self.symmetric else np.array(values), np.array(basis).T

    def next_eigenvalue(self, known: Floats) -> float:
        """The lowest eigenvalue outside an invariant subspace to `ROUGH_TOLERANCE`, or else 0."""
        eps = self._solve(ROUGH_WIDTH, 1, known)
        return 0.0 if eps is None else complex(eps.getEigenvalue(0)).real

    def purified(self, vectors: Floats) -> Floats:
        """Some columns after a step of inverse iteration, which damps their high modes."""
        a, s = self._pencil
        solver = self._banded.solver if self._banded else BandedSolver(a, np.arange(a.shape[0]))
        return solver.solve(s @ vectors)

    def destroy(self) -> None:
        """Free the SLEPc and PETSc objects."""
        for each in (*self._solvers.values(), *self._matrices, *self._vectors):
            each.destroy()
        self._pattern, self._solvers, self._matrices, self._vectors = b"", {}, [], []
        self._ksp = None

    def _solve(self, width: int, wanted: int, known: Floats) -> SLEPc.EPS | None:
        """Run SLEPc, and return its converged EPS, or None if LAPACK is to take over."""
        size, count = known.shape
        eps = self._solver(width)
        eps.setDimensions(wanted, width)
        while len(self._vectors) < count + 2:
            self._vectors.append(self._matrices[0].createVecRight())
        for vector, given in zip(self._vectors, [noise(size, seed=count), *known.T], strict=False):
            vector.array_w[:] = given
        eps.setInitialSpace(self._vectors[:1])
        eps.setDeflationSpace(self._vectors[1 : count + 1])
        eps.solve()
        if (found := eps.getConverged()) < wanted:
            if size <= RESCUED and "eps_max_it" not in self.options:
                return None
            raise SolveError(
                f"The eigensolver under the prefix {self.options.prefix} did not converge on a "
                f"coarse element: {reason(eps)} with {found} of {wanted} eigenpairs"
            )
        return eps

    def _solver(self, width: int) -> SLEPc.EPS:
        """The EPS for a Krylov space of ``width`` vectors, set up with the loaded pencil."""
        if width not in self._solvers:
            self._solvers[width] = eps = SLEPc.EPS().create(MPI.COMM_SELF)
            eps.setOptionsPrefix(self.options.prefix)
            kinds = SLEPc.EPS.ProblemType
            eps.setProblemType(kinds.GHEP if self.symmetric else kinds.GNHEP)
            eps.setTarget(0.0)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            eps.setType("krylovschur")
            eps.getST().setType("sinvert")
            eps.setPurify(False)
            eps.setFromOptions()
            if not self._ksp:  # all widths take the first one's, and share its factorisation
                self._ksp = ksp = eps.getST().getKSP()
                if self._banded:
                    ksp.pc.setType("python")
                    ksp.pc.setPythonContext(self._banded)
            eps.getST().setKSP(self._ksp)
            if width == ROUGH_WIDTH:
                eps.setTolerances(ROUGH_TOLERANCE)
        if self._banded and not self._current:
            self._banded.solver = BandedSolver(a := self._pencil[0], np.arange(a.shape[0]))
        if width not in self._current:
            self._solvers[width].setOperators(*self._matrices)
            self._current.add(width)
        return self._solvers[width]
