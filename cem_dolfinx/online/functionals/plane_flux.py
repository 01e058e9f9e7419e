"""The flux through a plane inside the mesh."""

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import mesh as dmesh
from mpi4py import MPI

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.errors import InputError
from cem_dolfinx.mesh.named_mesh import NamedMesh, facets_of_cells
from cem_dolfinx.parallel import Floats, Indices, shared_sum, total


def plane_flux(discrete: DiscreteProblem, name: str, facets: Indices) -> Floats:
    """The row whose product with u is ∫ ν·(βu − A∇u) over some owned inner facets in one plane.

    It is the mean flux in the cells on both sides, ∓½ ∫ (βu − A∇u)·∇ψ, where ψ sums the nodal
    functions of the plane. The equations conserve that, and not the flux on the facets themselves.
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
    """ψ: at each node, the share of the facets around it in the plane that are among some."""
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
    return centre, normal * np.sign(normal[np.abs(normal).round(6).argmax()])


def _tolerance(domain: NamedMesh) -> float:
    return 1e-7 * float(np.max(domain.upper - domain.lower))
