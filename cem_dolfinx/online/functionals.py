"""Probes and fluxes as linear functionals, which the reduced space evaluates by itself."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from mpi4py import MPI

from cem_dolfinx.online.system import Span
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.discrete import DiscreteProblem
from cem_dolfinx.problem.shapes import Shapes


@dataclass(eq=False)
class Functional:
    """Some linear functionals of a field and of its data, a row for each.

    Attributes:
        key: What they measure.
        matrix: Their part for a broken function.
        loads: Their part for the broken loads of f and q, if any.
        influx_totals: Their part for `Shapes.influx_totals`, if any.
    """

    comm: MPI.Comm
    key: Hashable
    matrix: sp.csr_array
    loads: sp.csr_array | None = None
    influx_totals: Floats | None = None
    _reduced: Floats | None = field(default=None, init=False)

    def reduced(self, system: Span) -> Floats:
        """Their values for each basis function."""
        if self._reduced is None:
            chunks = range(0, self.matrix.shape[0], 8)
            rows = [system.restrict(self.matrix[i : i + 8].toarray().T).T for i in chunks]
            self._reduced = np.vstack(rows)
        return self._reduced

    def of_shapes(self, shapes: Shapes) -> Floats:
        """Their values for each shape."""
        values = _applied(self.matrix, shapes.lifting)
        if self.loads is not None:
            values += _applied(self.loads, shapes.source) + _applied(self.loads, shapes.influx)
        values = total(self.comm, values)
        return (
            values
            if self.influx_totals is None
            else values + self.influx_totals @ shapes.influx_totals
        )


def _applied(rows: sp.csr_array, columns: Floats) -> Floats:
    """The product, reading only the few entries of the columns that it needs."""
    picked = rows.data, np.arange(rows.nnz), rows.indptr
    return sp.csr_array(picked, (rows.shape[0], rows.nnz)) @ columns[rows.indices]


def probes(system: Span, points: Any) -> Functional:
    """The values at some points."""
    points = system.problem.grid.as_points(points)
    key = "probes", points.tobytes()

    def build() -> Functional:
        broken = system.broken
        numbers, weights = system.problem.grid.interpolation(points)
        nodes, columns = np.unique(numbers, return_inverse=True)
        rows = np.repeat(np.arange(len(numbers)), numbers.shape[1])
        nodal = sp.csr_array((weights.ravel(), (rows, columns.ravel())))
        copies = np.flatnonzero(np.isin(broken.numbers, nodes))
        places = np.searchsorted(nodes, broken.numbers[copies]), copies
        mean = sp.csr_array((1 / broken.multiplicity[copies], places), (len(nodes), broken.size))
        return Functional(system.comm, key, nodal @ mean)

    return system.functionals.get(key, build)


def flux(system: Span, name: str | int, *, stored: bool = False) -> Functional:
    """The outward flux ∫ν·(βu − A∇u) through a named boundary, and the storage next to it.

    On a Dirichlet part the diffusive flux is the residual of the equation at its nodes, which
    conserves mass. A node that two parts share gives each the part's own ∫ν·A∇u, and divides what
    is left of its residual by area. The first row is the flux of a steady solution without
    reaction. With ``stored`` the second, applied to ∂u/∂t − reaction, is what must be added.
    """
    key = "flux", str(name), stored
    return system.functionals.get(key, lambda: _flux(system.discrete, key))


def _flux(discrete: DiscreteProblem, key: tuple[str, str, bool]) -> Functional:
    (_, name, stored), comm = key, discrete.comm
    broken, conditions = discrete.broken, discrete.problem.conditions
    forms, grid = discrete.forms, discrete.grid
    facets = grid.domain.facets(name)
    fixed = np.intersect1d(facets, conditions.dirichlet)

    def area(of: Any) -> Floats:
        return broken.gather.read(broken.gather.add(broken.matrix(forms.surface(of)).diagonal()))

    def integral(*terms: ufl.Form | None) -> Floats:
        return broken.matrix(*terms).sum(axis=0)

    row, test = integral(*forms.exchange(facets)), np.zeros(broken.size)
    inner = np.intersect1d(grid.domain.inner_facets(name), conditions.inner)
    if total(comm, len(inner)):  # what these nodes take up leaves the domain too
        test[broken.read(grid.on_facets(inner))] = 1
    if total(comm, len(fixed) + len(inner)):
        whole = area(conditions.dirichlet)
        np.divide(
            area(fixed),
            whole,
            out=test,
            where=broken.fixed & (whole > 1e-12 * broken.largest(whole)),
        )
        row += integral(forms.throughflow(fixed)) - test @ discrete.operator.matrix
        row += test @ broken.matrix(forms.conormal(conditions.dirichlet))
        row -= integral(forms.conormal(fixed))
    storage = -test @ discrete.mass.matrix if stored else 0 * test
    inside = [np.isin(piece, facets).sum() for _, piece in conditions.pieces]
    return Functional(
        comm,
        key,
        sp.csr_array(np.array([row, storage])),
        loads=sp.csr_array(np.array([test, 0 * test])),
        influx_totals=np.outer([-1.0, 0.0], total(comm, np.array(inside, int)) > 0),
    )
