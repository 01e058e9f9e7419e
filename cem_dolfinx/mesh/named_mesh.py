"""A mesh with names for parts of its boundary and for its materials."""

import difflib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.kernels.forms import compile_form
from cem_dolfinx.mesh.pieces import Pieces
from cem_dolfinx.mesh.shared import boundary_mesh, function_space
from cem_dolfinx.parallel import Floats, Indices, lasting, require_communicators, total

SIDES = ("left", "right", "bottom", "top", "back", "front")
#: Coordinates agree within this share of the mesh's extent or, far from 0, this many ulps.
_OF_EXTENT, _ULPS = 1e-9, 4


class NamedMesh:
    """A mesh with its names and the geometry of its cells: all of a `Domain` that needs no field.

    The public `Domain`, in problem/domain.py, derives from this class and explains its arguments.

    Attributes:
        is_restricted: Whether inactive cells were left out of the mesh.
    """

    is_restricted = False

    def __init__(
        self,
        mesh: dmesh.Mesh,
        *,
        boundaries: dmesh.MeshTags | Mapping[str, Indices] | None = None,
        materials: dmesh.MeshTags | Mapping[str, Indices] | None = None,
    ) -> None:
        self.mesh = mesh
        self.comm = lasting(mesh.comm)
        require_communicators(self.comm)
        self.dim = mesh.topology.dim
        if self.dim not in (2, 3) or mesh.geometry.dim != self.dim:
            raise InputError(
                f"mesh: its cells have dimension {self.dim} and its points {mesh.geometry.dim}; "
                "both must be 2, or both 3"
            )
        if mesh.geometry.x.dtype != np.float64:
            raise InputError(f"mesh: its points must be float64, not {mesh.geometry.x.dtype}")
        self.boundaries = self._named(boundaries)
        self.boundary_names = list(dict.fromkeys([*self.boundaries, *SIDES[: 2 * self.dim], "all"]))
        self.materials = self._named(materials)
        cell_map = mesh.topology.index_map(self.dim)
        self.owned_cells = cell_map.size_local
        self.cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
        points = mesh.geometry.x[:, : self.dim]
        self.lower: Floats = total(self.comm, points.min(axis=0, initial=np.inf), MPI.MIN)
        self.upper: Floats = total(self.comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
        mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.exterior = dmesh.exterior_facet_indices(mesh.topology)

    @cached_property
    def pieces(self) -> Pieces:
        """The connected parts of the mesh."""
        return Pieces.of(self.comm, self.mesh)

    @property
    def is_fragmented(self) -> bool:
        """Whether a small region may well fall apart: the mesh is restricted, or in pieces."""
        return self.is_restricted or self.pieces.count > 1

    @cached_property
    def midpoints(self) -> Floats:
        """The midpoints of the cells, ghosts included, with shape ``(cells, 3)``."""
        self.mesh.topology.create_connectivity(self.dim, self.dim)
        return dmesh.compute_midpoints(self.mesh, self.dim, self.cells)

    @cached_property
    def volumes(self) -> Floats:
        """The volumes of the owned cells."""
        space = function_space(self.mesh, ("DG", 0))
        integrals = fem.assemble_vector(compile_form(ufl.TestFunction(space) * ufl.dx))
        return integrals.array[space.dofmap.list[: self.owned_cells, 0]]

    @cached_property
    def volume(self) -> float:
        """The volume of the whole mesh."""
        return float(total(self.comm, self.volumes.sum()))

    @property
    def extents(self) -> Floats:
        """The least and greatest coordinate of each owned cell, as ``[axis, end, cell]``."""
        corners = self.mesh.geometry.dofmaps[0][: self.owned_cells].T.copy()
        along = (x[corners] for x in self.mesh.geometry.x.T[: self.dim])
        return np.array([(x.min(axis=0), x.max(axis=0)) for x in along])

    @cached_property
    def spans(self) -> Floats:
        """The length of each owned cell along each axis, as ``[cell, axis]``."""
        return np.diff(self.extents, axis=1)[:, 0].T.copy()

    @cached_property
    def surface(self) -> tuple[dmesh.Mesh, dmesh.EntityMap]:
        """The mesh of the boundary facets, and the map from its cells to those facets."""
        return boundary_mesh(self.mesh, self.exterior)

    def cells_behind(self, facets: Indices) -> Indices:
        """The cell that each of some boundary facets belongs to; of an inner facet, one of two."""
        cells = self.mesh.topology.connectivity(self.dim - 1, self.dim)
        return cells.array[cells.offsets[facets]]

    def facet_midpoints(self, facets: Indices) -> Floats:
        """The midpoints of some facets, with shape ``(facets, 3)``."""
        return dmesh.compute_midpoints(self.mesh, self.dim - 1, np.asarray(facets, np.int32))

    def facets(self, name: str | int) -> Indices:
        """This rank's boundary facets that have a name or a tag."""
        name = _known(name, self.boundary_names, "boundary")
        if name in self.boundaries:
            return np.intersect1d(self.boundaries[name], self.exterior)
        if name == "all":
            return self.exterior
        axis, end = divmod(SIDES.index(name), 2)
        corner = (self.lower, self.upper)[end]
        distance = self.facet_midpoints(self.exterior)[:, axis] - corner[axis]
        return self.exterior[np.abs(distance) <= rounding_at(self, corner)[axis]]

    def inner_facets(self, name: str | int) -> Indices:
        """This rank's facets that have a name or a tag and lie inside the mesh."""
        named = self.boundaries.get(_known(name, self.boundary_names, "boundary"), self.cells[:0])
        owned = self.mesh.topology.index_map(self.dim - 1).size_local
        return np.setdiff1d(named[named < owned], self.exterior)

    def material(self, name: str | int) -> Indices:
        """The local cells of a material."""
        return self.materials[_known(name, list(self.materials), "material")]

    def _named(self, tags: dmesh.MeshTags | Mapping[str, Indices] | None) -> dict[str, Indices]:
        if isinstance(tags, dmesh.MeshTags):
            values = np.unique(np.concatenate(self.comm.allgather(np.unique(tags.values))))
            return {str(value): tags.find(value) for value in values}
        return {str(name): np.asarray(found, np.int32) for name, found in (tags or {}).items()}


def new_mesh(comm: MPI.Comm, cells: Indices, x: Floats, *deal: Any, **element: Any) -> dmesh.Mesh:
    """Create a mesh with a layer of ghost cells.

    Args:
        comm: The ranks.
        cells: The global numbers of the points of some cells, a row for each cell.
        x: The coordinates of some points, numbered on from those of the rank before.
        *deal: A graph partitioner, if DOLFINx's own is not to be used.
        **element: The geometry's ``cell``, ``degree`` and perhaps ``lagrange_variant``, for Basix.
    """
    require_communicators(comm)
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", shape=x.shape[1:], **element))
    partitioner = dmesh.create_cell_partitioner(*deal, dmesh.GhostMode.shared_facet, 2)  # type: ignore[call-arg]
    return dmesh.create_mesh(comm, cells, geometry, x, partitioner)


def rounding_at(domain: NamedMesh, x: Floats) -> Floats:
    """How far rounding may have moved each coordinate of the points x of a mesh."""
    return np.maximum(_OF_EXTENT * (domain.upper - domain.lower), _ULPS * np.spacing(np.abs(x)))


def facets_of_cells(mesh: dmesh.Mesh) -> Indices:
    """The facets of each local cell, in the order of the reference cell."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    count = len(basix.topology(mesh.basix_cell())[dim - 1])
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, count)


def geometry_element(mesh: dmesh.Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element whose functions map the reference cell onto each cell."""
    cmap, lagrange = mesh.geometry.cmaps[0], basix.ElementFamily.P
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(lagrange, mesh.basix_cell(), cmap.degree, variant)


def geometry_functions(mesh: dmesh.Mesh, points: Floats, derivatives: int = 0) -> Floats:
    """The basis of `geometry_element` at reference points, as ``[derivative, point, node]``."""
    table = geometry_element(mesh).tabulate(derivatives, np.ascontiguousarray(points))
    return np.asarray(table)[..., 0]


def _known(name: str | int, names: list[str], what: str) -> str:
    """Match a name as it is spelt or, if that leaves no doubt, in any letter case."""
    name = str(name)
    matches = [name] if name in names else [n for n in names if n.lower() == name.lower()]
    if len(matches) == 1:
        return matches[0]
    hint = "".join(f" (did you mean {n!r}?)" for n in difflib.get_close_matches(name, names, 1))
    raise InputError(f"unknown {what} {name!r}{hint}; the mesh has: {', '.join(names) or 'none'}")
