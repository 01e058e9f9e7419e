"""A case's members in plain DOLFINx, PETSc and SciPy on one rank, with no code of the family."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc
from scipy.interpolate import NdBSpline

from benchmarks.family.case import END, PILOTS, STEPS, WELLS, Case
from cem_dolfinx.parallel import Floats

#: Two points along each axis integrate all these forms exactly.
DX = ufl.dx(degree=2)
#: The diagonal of the two-stage, L-stable SDIRK scheme.
GAMMA = 1 - np.sqrt(0.5)
_PREFIXES = (f"plain{number}_" for number in count())


def hats(points: Floats, sides: Floats, counts: Sequence[int]) -> sp.csr_array:
    """Multilinear interpolation to some points from a regular grid, in which x runs fastest."""
    lines = [np.linspace(0, side, n) for side, n in zip(sides, counts, strict=True)]
    knots = tuple(np.pad(line, 1, "edge") for line in lines[::-1])
    matrix = NdBSpline.design_matrix(np.ascontiguousarray(points[:, ::-1]), knots, 1)
    shape = len(points), int(np.prod(counts))
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)


class Plain:
    """One compiled form and one matrix, which every member fills anew.

    Attributes:
        medium: The conductivity of each cell.
        pilots: The multiplier at each cell's midpoint, from the values at the pilots.
        probes: The heads at the probes, from those at the nodes.
        start: Heads that meet the boundary values. A solver finds a member's change from them.
    """

    def __init__(self, case: Case) -> None:
        self.case, dim, spacing = case, len(case.size), case.size / case.cells
        self.space = fem.functionspace(case.mesh, ("Lagrange", 1))
        self._conductivity = fem.Function(fem.functionspace(case.mesh, ("DG", 0)))
        nodes = self.space.tabulate_dof_coordinates()[:, :dim]
        self.midpoints = self._conductivity.function_space.tabulate_dof_coordinates()[:, :dim]
        self.medium = case.medium.T[tuple((self.midpoints // spacing).astype(int).T)]
        self.pilots = hats(self.midpoints[:, :2], case.size[:2], [PILOTS] * 2)
        places, counts = np.rint(nodes / spacing).astype(int), np.add(case.cells, 1)
        numbers = np.ravel_multi_index(tuple(places.T), counts, order="F")
        self.probes = hats(case.probes, case.size, counts)[:, numbers]
        along = places[:, case.axis] / case.cells[case.axis]
        self.fixed, self.start = np.flatnonzero(along % 1 == 0).astype(PETSc.IntType), 1 - along
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self._form = fem.form(self._conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * DX)
        self.matrix = create_matrix(self._form)
        self.change, self._load = self.matrix.createVecs()
        self._product, self._energy = self._load.duplicate(), 0.0

    def solver(self, options: dict[str, Any]) -> PETSc.KSP:
        """A solver that is set up for the matrix as it stands."""
        solver, database = PETSc.KSP().create(self.matrix.comm), PETSc.Options(next(_PREFIXES))
        solver.setOptionsPrefix(database.prefix)
        solver.setOperators(self.matrix)
        for key, value in options.items():
            database[key] = value  # they stay, as multigrid reads them for each new hierarchy
        PETSc.Options()["options_left"] = False
        solver.setFromOptions()
        solver.setUp()
        return solver

    def assemble(self, values: Floats) -> None:
        """Make the matrix and the load those of a member."""
        self._fill(values)
        forces = self._times(self.matrix, self.start)
        self._energy, self._load.array[:] = self.start @ forces, -forces
        self._load.array[self.fixed] = 0
        self._constrain()

    def solve(self, values: Floats, solver: PETSc.KSP) -> Floats:
        """Assemble and solve a member, and return its heads at the probes and then its flux."""
        self.assemble(values)
        solver.solve(self._load, self.change)
        return np.append(self.heads(), self.flux())

    def field(self) -> Floats:
        """The latest heads at the nodes."""
        return self.start + self.change.array_r

    def heads(self) -> Floats:
        """The latest heads at the probes."""
        return self.probes @ self.start + self.probes @ self.change.array_r

    def flux(self) -> float:
        """The latest flux, as the energy, whose error is the square of an iterative solver's."""
        change = self.change.array_r
        return self._energy + change @ (self._times(self.matrix, change) - 2 * self._load.array_r)

    def jacobian(self, values: Floats, solver: PETSc.KSP) -> Floats:
        """The derivatives ``[probe, value]`` of a member's heads, by one adjoint for each."""
        self.solve(values, solver)
        u, adjoint, rows = fem.Function(self.space), fem.Function(self.space), []
        u.x.array[:], cell = self.field(), ufl.TestFunction(self._conductivity.function_space)
        form = fem.form(cell * ufl.inner(ufl.grad(u), ufl.grad(adjoint)) * DX)
        for probe in range(self.probes.shape[0]):
            adjoint.x.array[:] = self._solved(solver, self.probes[[probe]].toarray()[0])
            rows.append(-(self.medium * fem.assemble_vector(form).array) @ self.pilots)
        return np.array(rows)

    def _fill(self, values: Floats) -> None:
        self._conductivity.x.array[:] = self.medium * (self.pilots @ values)
        self.matrix.zeroEntries()
        assemble_matrix(self.matrix, self._form)
        self.matrix.assemble()

    def _constrain(self) -> None:
        self.matrix.zeroRowsColumns(self.fixed)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def _times(self, matrix: PETSc.Mat, vector: Floats) -> Floats:
        matrix.mult(PETSc.Vec().createWithArray(np.array(vector), comm=matrix.comm), self._product)
        return self._product.array_r.copy()

    def _solved(self, solver: PETSc.KSP, load: Floats) -> Floats:
        self._load.array[:] = load
        self._load.array[self.fixed] = 0
        solver.solve(self._load, self.change)
        return self.change.array_r.copy()


class PlainPumping(Plain):
    """The wells' drawdown, by sdirk2 steps with one factorisation for each member."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self._mass = assemble_matrix(fem.form(u * v * DX))
        self._mass.assemble()
        self._mass.scale(STEPS / END / GAMMA)
        self._wells = np.zeros(len(self.start))
        for position, rate in WELLS:
            nodes = self.space.dofmap.list[np.abs(self.midpoints - position).sum(axis=1).argmin()]
            self._wells[nodes] += rate / len(nodes)

    def assemble(self, values: Floats) -> None:
        """Make the matrix that of a member's stages."""
        self._fill(values)
        self.matrix.axpy(1, self._mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._constrain()

    def step(self, solver: PETSc.KSP, u: Floats) -> Floats:
        """The heads one step after some others."""
        first = self._solved(solver, self._times(self._mass, u) + self._wells)
        ahead = u + (1 - GAMMA) / GAMMA * (first - u)
        return self._solved(solver, self._times(self._mass, ahead) + self._wells)

    def solve(self, values: Floats, solver: PETSc.KSP) -> Floats:
        """Assemble and run a member, and return its heads as ``[step, probe]`` from time 0."""
        self.assemble(values)
        rows = [self.probes @ (u := np.zeros(len(self.start)))]
        for _ in range(STEPS):
            rows.append(self.probes @ (u := self.step(solver, u)))
        return np.array(rows)
