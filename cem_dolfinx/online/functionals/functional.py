"""Probes and fluxes as linear functionals, which the reduced space evaluates by itself."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from mpi4py import MPI

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.errors import InputError
from cem_dolfinx.online.functionals.plane_flux import plane_flux
from cem_dolfinx.online.systems.system import Span
from cem_dolfinx.parallel import Floats, Indices, Mask, total
from cem_dolfinx.problem.darcy_velocity import CellAmounts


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

    @staticmethod
    def stack(key: Hashable, parts: list["Functional"]) -> "Functional":
        """The rows of several that have all their parts."""
        return Functional(
            parts[0].comm,
            key,
            sp.vstack([part.matrix for part in parts], format="csr"),
            sp.vstack([part.loads for part in parts], format="csr"),
            np.vstack([part.influx_totals for part in parts]),  # type: ignore[misc]
        )

    def reduced(self, system: Span) -> Floats:
        """Their values for each basis function."""
        if self._reduced is None:
            chunks = range(0, self.matrix.shape[0], 8)
            rows = [system.restrict(self.matrix[i : i + 8].toarray().T).T for i in chunks]
            self._reduced = np.vstack(rows)
        return self._reduced

    def of_load(self, load: Floats) -> Floats:
        """Their part for a further broken load."""
        assert self.loads is not None
        return total(self.comm, self.loads @ load)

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
    """What leaves through a named boundary or well, or crosses an inner plane; and the storage.

    The first row is the flux of a steady solution without reaction. With ``stored`` the second,
    applied to ∂u/∂t, is what must be added. So is the first row's part for the reaction's load.
    """
    key = "flux", str(name), stored
    return system.functionals.get(
        key, lambda: replace(_named_flux(system.discrete, str(name), stored), key=key)
    )


def _named_flux(discrete: DiscreteProblem, name: str, stored: bool) -> Functional:
    problem, domain = discrete.problem, discrete.grid.domain
    if name in problem.wells:
        return through_well(discrete, name)
    if name in problem.conditions.labelled:
        return through_facets(discrete, problem.conditions.labelled[name], stored=stored)
    try:
        outer, inner = domain.facets(name), domain.inner_facets(name)
    except InputError as error:
        others = ", ".join([*problem.wells, *problem.conditions.labelled])
        raise InputError(f"{error}{'; the problem has: ' * bool(others)}{others}") from None
    facets = np.union1d(outer, np.intersect1d(inner, problem.conditions.inner))
    leaving, crossing = total(discrete.comm, [len(facets), len(inner)])
    if crossing and not leaving:
        return _flux_rows(discrete, plane_flux(discrete, name, inner))
    return through_facets(discrete, facets, stored=stored)


def through_well(discrete: DiscreteProblem, name: str) -> Functional:
    """The two rows of `flux` for a well: what it draws with the fluid, less what it adds."""
    wells = discrete.problem.wells
    functional = drawn(discrete, wells[name].drawn)
    assert functional.influx_totals is not None
    functional.influx_totals[0, list(wells).index(name) - len(wells)] = -1
    return functional


def drawn(discrete: DiscreteProblem, fluid: CellAmounts) -> Functional:
    """The two rows of `flux` for the u that leaves with some fluid."""
    forms, row = discrete.forms, np.zeros(discrete.broken.size)
    if total(discrete.comm, len(fluid.cells)):
        density = forms.density(fluid.spread(discrete.grid.domain.owned_cells))
        row = discrete.broken.vector(discrete.grid.compiled(density * forms.v * forms.dx))
    return _flux_rows(discrete, row)


def through_facets(discrete: DiscreteProblem, chosen: Indices, *, stored: bool) -> Functional:
    """The two rows of `flux`, ∫ν·(βu − A∇u), for facets on the boundary or with a condition.

    On a Dirichlet part the diffusive flux is the residual of the equation at its nodes, which
    conserves mass. A node that two parts share gives each the part's own ∫ν·A∇u, and divides what
    is left of its residual by area.
    """
    comm, broken, conditions = discrete.comm, discrete.broken, discrete.problem.conditions
    forms, grid = discrete.forms, discrete.grid
    inner, facets = np.intersect1d(chosen, conditions.inner), np.setdiff1d(chosen, conditions.inner)
    fixed = np.intersect1d(facets, conditions.dirichlet)

    def area(of: Any) -> Floats:
        return broken.gather.read(broken.gather.add(broken.matrix(forms.surface(of)).diagonal()))

    def integral(*terms: ufl.Form | None) -> Floats:
        return broken.matrix(*terms).sum(axis=0)

    row, test = integral(*forms.exchange(facets)), np.zeros(broken.size)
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
    return _flux_rows(discrete, row, storage, test, total(comm, np.array(inside, int)) > 0)


def _flux_rows(
    discrete: DiscreteProblem,
    row: Floats,
    storage: Floats | float = 0.0,
    test: Floats | float = 0.0,
    pieces: Mask | tuple[()] = (),
) -> Functional:
    """A flux, from its parts for u, for ∂u/∂t and for the loads, and the pieces whose q it has."""
    zero, totals = 0 * row, np.zeros((2, discrete.problem.inlet_count))
    totals[0, np.flatnonzero(pieces)] = -1
    matrix, loads = np.array([row, zero + storage]), np.array([zero + test, zero])
    return Functional(discrete.comm, None, sp.csr_array(matrix), sp.csr_array(loads), totals)
