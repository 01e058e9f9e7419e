"""The fine grid: the Lagrange space, and what is known of its cells and nodes."""

from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.domain import extract_domains

from cem_dolfinx.errors import InputError
from cem_dolfinx.kernels.forms import compile_expression, compile_form
from cem_dolfinx.mesh.named_mesh import NamedMesh
from cem_dolfinx.mesh.position_keys import Keys
from cem_dolfinx.mesh.shared import function_space, zero_function
from cem_dolfinx.parallel import Floats, Indices, Mask, require_communicators, shared_sum, total

_SNAP = 1e-14  #: A node this near to a side or to 0, relative to the largest coordinate, is on it.
_DATA_DEGREE = 3  #: Boundary integrals are exact for u v times a polynomial of this degree.


class Grid:
    """The continuous Lagrange space on a domain. Its degrees of freedom are called nodes.

    Args:
        domain: The domain.
        degree: The polynomial degree of the space.
        clock: The constant that stands for the time.
        end: The final time, if the problem has one.
    """

    def __init__(
        self,
        domain: NamedMesh,
        degree: int,
        clock: fem.Constant | None = None,
        end: float | None = None,
    ) -> None:
        self.domain, self.mesh, self.comm, self.dim = domain, domain.mesh, domain.comm, domain.dim
        self.degree, self.end = degree, end
        require_communicators(self.comm)  # what the user makes for each problem may use them up
        self.space = function_space(self.mesh, ("Lagrange", degree))
        self.nodes, self.keys = self.space.dofmap.index_map, Keys(domain)
        self.clock = fem.Constant(self.mesh, 0.0) if clock is None else clock

    @cached_property
    def points(self) -> Floats:
        """The coordinates of the local nodes, with shape ``(nodes, 3)``."""
        points, domain = self.space.tabulate_dof_coordinates().copy(), self.domain
        # Rounding must not take a node off a side or an axis, where sqrt(x) or x <= 0 would see it.
        for x, lower, upper in zip(points.T, domain.lower, domain.upper, strict=False):
            for level in (0.0, lower, upper):
                x[np.abs(x - level) <= _SNAP * max(abs(lower), abs(upper))] = level
        return points

    @cached_property
    def numbers(self) -> Indices:
        """The global numbers of the local nodes."""
        return np.concatenate([np.arange(*self.nodes.local_range), self.nodes.ghosts])

    @cached_property
    def node_keys(self) -> Indices:
        """The position keys of the owned nodes, which differ even for nodes at one place."""
        return self.keys.of_nodes(self.space)

    @cached_property
    def node_pieces(self) -> Indices:
        """The number of the connected piece of the mesh that each owned node lies in."""
        pieces = np.empty(len(self.numbers), np.int32)
        pieces[self.space.dofmap.list] = self.domain.pieces.labels[:, None]
        return pieces[: self.nodes.size_local]

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """The functions that are constant on each cell."""
        return function_space(self.mesh, ("DG", 0))

    def set_time(self, time: float) -> None:
        """Set the constant that stands for t in the forms."""
        self.clock.value = np.asarray(time, float)

    def cell_function(self, values: Any, name: str = "f") -> fem.Function:
        """The function with these values on the cells. Those of ghosts may be left out."""
        function = zero_function(self.cell_space, name)
        function.x.array[self.cell_space.dofmap.list[: len(values), 0]] = values
        function.x.scatter_forward()
        return function

    def function(self, owned: Floats, name: str = "u") -> fem.Function:
        """The function with these values at the owned nodes."""
        function = zero_function(self.space, name)
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()
        return function

    def sampled(self, expression: Any, points: Floats) -> Floats:
        """A UFL expression at some reference points of each local cell, ``[cell, point, …]``."""
        compiled, cells = compile_expression(self.comm, expression, points), self.domain.cells
        values = np.asarray(compiled.eval(self.mesh, cells), float)
        return values.reshape(len(cells), len(points), *expression.ufl_shape)

    def cell_integrals(self, density: Any, dx: ufl.Measure = ufl.dx) -> Floats:
        """The integral of a UFL expression over each owned cell."""
        return self.cell_vector(density * ufl.TestFunction(self.cell_space) * dx)

    def cell_vector(self, form: ufl.Form) -> Floats:
        """The entry of each owned cell in a linear form on the `cell_space`."""
        integrals = fem.assemble_vector(self.compiled(form))
        return integrals.array[self.cell_space.dofmap.list[: self.domain.owned_cells, 0]]

    def inner_function(self) -> fem.Function:
        """A zero function: discontinuous, one degree above the grid's, with nodes inside cells."""
        space = self._inner_space(self.mesh)
        # On one rank a vector has no communicators, and a shared one would only take much memory.
        return fem.Function(space) if self.comm.size == 1 else zero_function(space)

    def surface_function(self) -> fem.Function:
        """A zero function on the boundary facets: discontinuous, one degree above the grid's."""
        return zero_function(self._surface_space, "f")

    def compiled(self, form: ufl.Form) -> fem.Form:
        """Compile a form, which may hold a `surface_function`."""
        if all(domain == self.mesh.ufl_domain() for domain in extract_domains(form)):
            return compile_form(form)
        return compile_form(form, entity_maps=[self.domain.surface[1]])

    def shared_sum(self, nodes: Indices, values: Floats | None = None) -> Floats:
        """Sum values (ones by default) into the nodes, over all ranks."""
        return shared_sum(self.nodes, nodes, values)

    def node_means(self, corners: Floats, cells: Indices | slice = slice(None)) -> Floats:
        """Average, at each node, the values that the owned cells around it, or some, give to it."""
        nodes = self.space.dofmap.list[: self.domain.owned_cells]
        corners = np.broadcast_to(corners[: len(nodes)], nodes.shape)[cells].ravel()
        nodes = nodes[cells].ravel()
        return self.shared_sum(nodes, corners) / self.shared_sum(nodes).clip(min=1)

    def on_facets(self, facets: Indices) -> Mask:
        """Which local nodes lie on some facets, of this rank or another."""
        nodes = fem.locate_dofs_topological(self.space, self.dim - 1, facets.astype(np.int32))
        return self.shared_sum(nodes) > 0

    def on_cells(self, cells: Indices) -> Mask:
        """Which local nodes lie on some owned cells, of this rank or another."""
        return self.shared_sum(self.space.dofmap.list[cells].ravel()) > 0

    def facet_nodes(self, index: int) -> Indices:
        """The local nodes on one facet of each owned cell, by its index in the reference cell."""
        places = self.space.dofmap.dof_layout.entity_closure_dofs(self.dim - 1, index)
        return self.space.dofmap.list[: self.domain.owned_cells, places]

    def ds(self, facets: Indices) -> ufl.Measure:
        """The measure on some boundary facets."""
        kind = fem.IntegralType.exterior_facet
        found = fem.compute_integration_domains(kind, self.mesh.topology, facets.astype(np.int32))
        degree = 2 * self.degree + _DATA_DEGREE
        return ufl.ds(1, domain=self.mesh, subdomain_data=[(1, found)], degree=degree)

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

    @cached_property
    def _surface_space(self) -> fem.FunctionSpace:
        return self._inner_space(self.domain.surface[0])

    def _inner_space(self, mesh: Mesh) -> fem.FunctionSpace:
        inside = basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element("DG", mesh.basix_cell(), self.degree + 1, inside)
        return function_space(mesh, element)
