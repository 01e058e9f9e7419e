"""The fluxes of u through boundaries, wells and planes, as linear functionals."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.errors import InputError
from cem_dolfinx.online.functionals.functional import Functional
from cem_dolfinx.online.functionals.plane_flux import plane_flux
from cem_dolfinx.online.span import Span
from cem_dolfinx.parallel import Floats, Indices, Mask, total
from cem_dolfinx.problem.darcy_velocity import CellAmounts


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
