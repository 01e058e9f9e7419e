"""The fluxes of u through boundaries, wells, exchanges and planes, as linear functionals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import mesh as dmesh
from mpi4py import MPI

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.errors import InputError
from cem_dolfinx.mesh.named_mesh import NamedMesh, facets_of_cells
from cem_dolfinx.online.functionals.functional import Functional
from cem_dolfinx.online.span import Span
from cem_dolfinx.parallel import Floats, Indices, Mask, shared_sum, total
from cem_dolfinx.problem.darcy_velocity import CellAmounts
from cem_dolfinx.problem.exchanges import PlacedExchange
from cem_dolfinx.problem.problem import Problem

#: A node lies on the Dirichlet facets if its area there is above this share of the largest; less is
#: rounding.
LEAST_AREA = 1e-12
#: A point lies in a plane if it is within this share of the mesh's longest side: about single
#: precision. Components of a normal that agree to so many digits tie, whatever the rounding.
IN_PLANE, NORMAL_DIGITS = 1e-7, 6


def flux(system: Span, name: str | int, *, stored: bool = False) -> Functional:
    """What leaves by a named boundary, well or exchange, or crosses a plane; and the storage.

    The first row is the flux of a steady solution without reaction. With ``stored`` the second,
    applied to ∂u/∂t, must be added in a run. A reaction adds the first row of `Functional.of_load`.
    """
    key = "flux", str(name), stored
    return system.functionals.get(
        key, lambda: replace(_named_flux(system.discrete, str(name), stored), key=key)
    )


def own_names(problem: Problem) -> list[str]:
    """The names of the fluxes that a problem adds to the boundaries of its mesh."""
    return [*problem.wells, *problem.exchanges, *problem.conditions.labelled]


def _named_flux(discrete: DiscreteProblem, name: str, stored: bool) -> Functional:
    problem, domain = discrete.problem, discrete.grid.domain
    if name in problem.wells:
        return through_well(discrete, name)
    if name in problem.exchanges:
        return through_exchange(discrete, name, stored=stored)
    if name in problem.conditions.labelled:
        return through_facets(discrete, problem.conditions.labelled[name], stored=stored)
    try:
        outer, inner = domain.facets(name), domain.inner_facets(name)
    except InputError as error:
        others = ", ".join(own_names(problem))
        raise InputError(f"{error}{'; the problem has: ' * bool(others)}{others}") from None
    facets = np.union1d(outer, np.intersect1d(inner, problem.conditions.inner))
    leaving, crossing = total(discrete.comm, [len(facets), len(inner)])
    if crossing and not leaving:
        return _flux_rows(discrete, plane_flux(discrete, name, inner))
    return through_facets(discrete, facets, stored=stored)


def through_well(discrete: DiscreteProblem, name: str) -> Functional:
    """The two rows of `flux` for a well: what it draws with the fluid, less what it adds."""
    return drawn(discrete, discrete.problem.wells[name].drawn, [discrete.problem.inlet(name)])


def through_exchange(discrete: DiscreteProblem, name: str, *, stored: bool) -> Functional:
    """The two rows of `flux` for an exchange: ∫ C (u − level), or what its fixed nodes take up."""
    problem, broken, forms = discrete.problem, discrete.broken, discrete.forms
    if not (exchange := problem.exchanges[name]).is_fixed:
        row = broken.vector(discrete.grid.compiled(forms.leakage(exchange, 1.0, forms.v)))
        return _flux_rows(discrete, row, inlets=[problem.inlet(name)])
    test = broken.read(nodes_fixed_by(problem, exchange)).astype(float)
    storage = -test @ discrete.mass.matrix if stored else 0 * test
    return _flux_rows(discrete, -test @ discrete.operator.matrix, storage, test)


def nodes_fixed_by(problem: Problem, exchange: PlacedExchange) -> Mask:
    """The local nodes whose flux counts for a fixed exchange: those on no Dirichlet facet."""
    conditions = problem.conditions
    on_facets = problem.grid.on_facets(np.union1d(conditions.dirichlet, conditions.inner))
    return (conditions.holder == problem.holder_of(exchange)) & ~on_facets


def drawn(discrete: DiscreteProblem, fluid: CellAmounts, inlets: Sequence[int] = ()) -> Functional:
    """The two rows of `flux` for the u that leaves with some fluid, less what ``inlets`` add."""
    forms, row = discrete.forms, np.zeros(discrete.broken.size)
    if total(discrete.comm, len(fluid.cells)):
        density = forms.density(fluid.spread(discrete.grid.domain.owned_cells))
        row = discrete.broken.vector(discrete.grid.compiled(density * forms.v * forms.dx))
    return _flux_rows(discrete, row, inlets=inlets)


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
        on_facets = broken.fixed & (whole > LEAST_AREA * broken.largest(whole))
        np.divide(area(fixed), whole, out=test, where=on_facets)
        row += integral(forms.throughflow(fixed)) - test @ discrete.operator.matrix
        row += test @ broken.matrix(forms.conormal(conditions.dirichlet))
        row -= integral(forms.conormal(fixed))
    storage = -test @ discrete.mass.matrix if stored else 0 * test
    inside = [np.isin(piece, facets).sum() for _, piece in conditions.pieces]
    inlets = np.flatnonzero(total(comm, np.array(inside, int))).tolist()
    return _flux_rows(discrete, row, storage, test, inlets)


def _flux_rows(
    discrete: DiscreteProblem,
    row: Floats,
    storage: Floats | float = 0.0,
    test: Floats | float = 0.0,
    inlets: Sequence[int] = (),
) -> Functional:
    """The flux row·u + test·(f + q) − Σ inlets, and as a second row its storage term.

    ``inlets`` are the entries of `Shapes.influx_totals` that enter where this flux is taken.
    """
    zero, totals = 0 * row, np.zeros((2, discrete.problem.inlet_count))
    totals[0, list(inlets)] = -1
    matrix, loads = np.array([row, zero + storage]), np.array([zero + test, zero])
    return Functional(discrete.comm, None, sp.csr_array(matrix), sp.csr_array(loads), totals)


def plane_flux(discrete: DiscreteProblem, name: str, facets: Indices) -> Floats:
    """The row whose product with u is ∫ ν·(βu − A∇u) over some owned inner facets in one plane.

    The row takes the mean flux in the cells on both sides, ∓½ ∫ (βu − A∇u)·∇ψ, where ψ sums the
    nodal functions of the plane. The equations conserve that mean, and not the flux on the facets.
    ν points up the axis that it is nearest to.
    """
    broken, grid, forms = discrete.broken, discrete.grid, discrete.forms
    centre, normal = plane_of(grid.domain, name, facets)
    side = np.sign((grid.domain.midpoints[:, : grid.dim] - centre) @ normal)
    psi = _covered(discrete, facets, centre, normal)
    across = -grid.cell_function(side) / 2 * ufl.grad(forms.v)
    flux = -ufl.dot(forms.A * ufl.grad(forms.u), across) * forms.dx_diffusion
    if forms.beta is not None:
        flux += ufl.dot(forms.beta * forms.u, across) * forms.dx
    row = psi @ broken.matrix(flux)
    # Upwinding carries dᵢⱼ (uᵢ − uⱼ) along each edge that leaves the plane.
    heights = (broken.points[:, : grid.dim] - centre) @ normal
    beside = np.where(np.abs(heights) > _tolerance(grid.domain), np.sign(heights), 0)
    edges = -sp.diags_array(psi) @ discrete.upwinding.matrix @ sp.diags_array(beside / 2)
    return row + edges.sum(axis=1) - edges.sum(axis=0)


def _covered(discrete: DiscreteProblem, facets: Indices, centre: Floats, normal: Floats) -> Floats:
    """ψ: at each node of a plane, the share of its facets in that plane that are in ``facets``."""
    grid, domain = discrete.grid, discrete.grid.domain
    named = shared_sum(grid.mesh.topology.index_map(grid.dim - 1), facets) > 0
    sides = facets_of_cells(grid.mesh)[: domain.owned_cells]
    nodes, wanted = [], []
    for index, facet in enumerate(sides.T):
        on_facet = grid.facet_nodes(index)
        heights = (grid.points[on_facet, : grid.dim] - centre) @ normal
        inside = (np.abs(heights) <= _tolerance(domain)).all(axis=1)
        nodes.append(on_facet[inside].ravel())
        wanted.append(np.repeat(named[facet[inside]], on_facet.shape[1]))
    around = np.concatenate(nodes)
    shares = grid.shared_sum(around, np.concatenate(wanted)) / grid.shared_sum(around).clip(min=1)
    return discrete.broken.read(shares)


def plane_of(domain: NamedMesh, name: str, facets: Indices) -> tuple[Floats, Floats]:
    """A point of the plane that holds some facets, and its unit normal."""
    vertices = dmesh.entities_to_geometry(domain.mesh, domain.dim - 1, facets.astype(np.int32))
    x, comm = domain.mesh.geometry.x[vertices.ravel(), : domain.dim], domain.comm
    centre = total(comm, x.sum(axis=0)) / total(comm, len(x))
    normal = np.linalg.eigh(total(comm, (x - centre).T @ (x - centre)))[1][:, 0]
    if total(comm, np.abs((x - centre) @ normal).max(initial=0), MPI.MAX) > _tolerance(domain):
        raise InputError(
            f"flux: {name!r} lies inside the mesh but not in one plane, so it has no direction. "
            "Give each of its flat parts a name"
        )
    return centre, normal * np.sign(normal[np.abs(normal).round(NORMAL_DIGITS).argmax()])


def _tolerance(domain: NamedMesh) -> float:
    return IN_PLANE * float(np.max(domain.upper - domain.lower))
