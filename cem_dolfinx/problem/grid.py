"""The fine grid: the Lagrange space, and what is known of its cells and nodes."""

from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, la
from mpi4py import MPI
from ufl.domain import extract_domains

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Indices, Mask, total
from cem_dolfinx.problem.domain import Domain


class Grid:
    """The continuous Lagrange space on a domain. Its degrees of freedom are called nodes.

    Args:
        domain: The domain.
        degree: That of the space.
        clock: The constant that stands for the time.
        end: The final time, if the problem has one.
    """

    def __init__(
        self,
        domain: Domain,
        degree: int,
        clock: fem.Constant | None = None,
        end: float | None = None,
    ) -> None:
        if degree not in (1, 2):
            raise InputError(f"mesh.degree: must be 1 or 2, not {degree!r}")
        self.domain, self.mesh, self.comm, self.dim = domain, domain.mesh, domain.comm, domain.dim
        self.degree, self.end = degree, end
        self.space = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.nodes = self.space.dofmap.index_map
        self.clock = fem.Constant(self.mesh, 0.0) if clock is None else clock
        self._zeros: dict[int, fem.Function] = {}

    @cached_property
    def points(self) -> Floats:
        """The coordinates of the local nodes, with shape ``(nodes, 3)``."""
        points, domain = self.space.tabulate_dof_coordinates().copy(), self.domain
        # Rounding must not take a node off a side or an axis, where sqrt(x) or x <= 0 would see it.
        for x, lower, upper in zip(points.T, domain.lower, domain.upper, strict=False):
            for level in (0.0, lower, upper):
                x[np.abs(x - level) <= 1e-14 * max(abs(lower), abs(upper))] = level
        return points

    @cached_property
    def numbers(self) -> Indices:
        """The global numbers of the local nodes."""
        return np.concatenate([np.arange(*self.nodes.local_range), self.nodes.ghosts])

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """The functions that are constant on each cell."""
        return fem.functionspace(self.mesh, ("DG", 0))

    def set_time(self, time: float) -> None:
        """Set the clock."""
        self.clock.value = np.asarray(time, float)

    def cell_function(self, values: Any, name: str = "f") -> fem.Function:
        """The function with these values on the cells. Those of ghosts may be left out."""
        function = self._zero(self.cell_space, name)
        function.x.array[self.cell_space.dofmap.list[: len(values), 0]] = values
        function.x.scatter_forward()
        return function

    def function(self, owned: Floats, name: str = "u") -> fem.Function:
        """The function with these values at the owned nodes."""
        function = self._zero(self.space, name)
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()
        return function

    def surface_function(self) -> fem.Function:
        """A zero function on `Domain.surface`: discontinuous, and one degree above the grid's."""
        return self._zero(self._surface_space, "f")

    def compiled(self, form: ufl.Form) -> fem.Form:
        """Compile a form, which may hold a `surface_function`."""
        if all(domain == self.mesh.ufl_domain() for domain in extract_domains(form)):
            return fem.form(form)
        return fem.form(form, entity_maps=[self.domain.surface[1]])

    def shared_sum(self, nodes: Indices, values: Floats | None = None) -> Floats:
        """Sum values (ones by default) into the nodes, over all ranks."""
        vector = la.vector(self.nodes)
        vector.array[:] = np.bincount(nodes, values, len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    def node_means(self, corners: Floats) -> Floats:
        """Average, at each node, the values that the cells around it give to it."""
        nodes = self.space.dofmap.list[: self.domain.owned_cells]
        corners = np.broadcast_to(corners[: len(nodes)], nodes.shape)
        return self.shared_sum(nodes.ravel(), corners.ravel()) / self.shared_sum(nodes.ravel())

    def on_facets(self, facets: Indices) -> Mask:
        """Which local nodes lie on some facets, of this rank or another."""
        nodes = fem.locate_dofs_topological(self.space, self.dim - 1, facets.astype(np.int32))
        return self.shared_sum(nodes) > 0

    def ds(self, facets: Indices) -> ufl.Measure:
        """The measure on some boundary facets."""
        kind = fem.IntegralType.exterior_facet
        found = fem.compute_integration_domains(kind, self.mesh.topology, facets.astype(np.int32))
        return ufl.ds(1, domain=self.mesh, subdomain_data=[(1, found)], degree=2 * self.degree + 3)

    def keys(self, points: Floats) -> Indices:
        """Integers that order points by position, whichever rank holds them."""
        bits = 62 // self.dim
        unit = (points[:, : self.dim] - self.domain.lower) / (self.domain.upper - self.domain.lower)
        digits = np.rint(unit * 2 ** (bits - 1)).astype(np.int64)
        return digits @ (1 << bits * np.arange(self.dim))

    def require(
        self, valid: Mask, points: Floats, values: Floats | None, message: str, remedy: str = ""
    ) -> None:
        """Raise on all ranks, with the first value that is not valid and its position."""
        if not total(self.comm, int(not valid.all())):
            return
        bad, shown = np.flatnonzero(~valid), np.zeros(len(valid)) if values is None else values
        first = bad[np.argsort(self.keys(points[bad]))[:1]]
        found = [(self.keys(points[[i]])[0], points[i].tolist(), float(shown[i])) for i in first]
        _, point, value = min(self.comm.allreduce(found))
        position = ", ".join(f"{x:.6g}" for x in point[: self.dim])
        fault = message if values is None else f"{message}, but is {value:.6g}"
        fault += f" at ({position})"
        raise InputError(f"{fault}. {remedy}." if remedy else fault)

    def as_points(self, points: Any) -> Floats:
        """What a user gave as one point or several, with a row for each."""
        try:
            given = np.array(points, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            given = np.empty((0, 0))
        if given.ndim != 2 or given.shape[1] != self.dim or not np.isfinite(given).all():
            raise InputError(f"probes: each must be a point with {self.dim} finite coordinates")
        return given

    def locate(self, points: Any) -> tuple[Floats, Indices, Indices]:
        """The points as an array, those that this rank answers for, and the cell of each point."""
        given = self.as_points(points)
        cells = self._cells_at(np.pad(given, [(0, 0), (0, 3 - self.dim)]))
        holder = total(self.comm, np.where(cells >= 0, self.comm.rank, self.comm.size), MPI.MIN)
        if (holder == self.comm.size).any():
            outside = given[holder == self.comm.size][0].tolist()
            raise InputError(f"probes: the point {outside} is outside the mesh")
        mine = np.flatnonzero(holder == self.comm.rank)
        return given, mine, cells

    def interpolation(self, points: Any) -> tuple[Indices, Floats]:
        """For each point, on all ranks, the global nodes around it and their weights there."""
        given, mine, cells = self.locate(points)
        shape, nodes = self.mesh.geometry, self.space.dofmap.list[cells[mine]]
        corners = shape.x[shape.dofmaps[0][cells[mine]]][:, :, : self.dim]
        local = [
            shape.cmaps[0].pull_back(given[[i]], np.ascontiguousarray(cell))
            for i, cell in zip(mine, corners, strict=True)
        ]
        basis = self.space.element.basix_element.tabulate(0, np.reshape(local, (-1, self.dim)))
        numbers, weights = (np.zeros((len(given), nodes.shape[1]), kind) for kind in (int, float))
        numbers[mine], weights[mine] = self.numbers[nodes], np.reshape(basis, nodes.shape)
        return total(self.comm, numbers), total(self.comm, weights)

    @cached_property
    def _surface_space(self) -> fem.FunctionSpace:
        surface, inside = self.domain.surface[0], basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element("DG", surface.basix_cell(), self.degree + 1, inside)
        return fem.functionspace(surface, element)

    def _zero(self, space: fem.FunctionSpace, name: str) -> fem.Function:
        """A new function. Copies share their MPI communicators, of which there are only 2,048."""
        if id(space) not in self._zeros:
            self._zeros[id(space)] = fem.Function(space)
        function = self._zeros[id(space)].copy()
        function.name = name
        return function

    def _cells_at(self, points: Floats) -> Indices:
        """The owned cell that holds each point, or -1."""
        owned = self._cells_near(points)
        if not len(owned):
            return np.full(len(points), -1)
        slack = 1e-9 * np.linalg.norm(self.domain.upper - self.domain.lower)
        tree = geometry.bb_tree(self.mesh, self.dim, padding=float(slack), entities=owned)
        near = geometry.compute_collisions_points(tree, points)
        probes = np.repeat(np.arange(len(points)), np.diff(near.offsets))
        squares = geometry.squared_distance(self.mesh, self.dim, near.array, points[probes])
        cells = np.full(len(points), -1)
        cells[probes[squares <= slack**2]] = near.array[squares <= slack**2]
        return cells

    def _cells_near(self, points: Floats) -> Indices:
        """Owned cells, among them all that hold a point. A tree of all cells would take seconds."""
        domain = self.domain
        cells = domain.cells[: domain.owned_cells]
        reach = self.mesh.h(self.dim, cells) if len(cells) else np.zeros(0)
        for axis in range(self.dim):
            x, marks = domain.midpoints[cells, axis], np.sort(points[:, axis])
            near = np.searchsorted(marks, x - reach) < np.searchsorted(marks, x + reach)
            cells, reach = cells[near], reach[near]
        return cells
