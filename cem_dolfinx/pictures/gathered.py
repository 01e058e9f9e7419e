"""A scalar function and its mesh, brought to the first rank as plain arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem, plot
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Indices, Mask, joined

#: VTK's linear cells, which it cuts and draws much faster than its Lagrange cells of degree 1.
_LINEAR = {"triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}
_LAGRANGE = {"triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}
#: A coordinate below this share of the mesh's extent is 0 but for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Gathered:
    """A function on the first rank; on the others the arrays are empty.

    Attributes:
        points: The nodes, with shape ``(nodes, 3)``.
        cells: The nodes of each cell in VTK's order. All functions on a mesh order the cells alike.
        cell_type: VTK's number for the cells.
        values: One for each cell if ``cellwise``, else one for each node.
        cellwise: Whether the function is constant on each cell.
    """

    points: Floats
    cells: Indices
    cell_type: int
    values: Floats
    cellwise: bool

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lower and upper corner of the bounding box, with rounding errors at 0 removed."""
        corners = np.array([self.points.min(axis=0), self.points.max(axis=0)])
        lower, upper = np.where(np.abs(corners) < _ROUNDING * np.ptp(corners, axis=0), 0, corners)
        return lower, upper

    def having(self, values: NDArray[Any]) -> "Gathered":
        """A function with other values on the same points and cells."""
        return replace(self, values=values)

    def on(self, cells: Mask) -> "Gathered":
        """The function on some of the cells."""
        nodes, renumbered = np.unique(self.cells[cells], return_inverse=True)
        values = self.values[cells if self.cellwise else nodes]
        return replace(self, points=self.points[nodes], cells=renumbered, values=values)


def gather(function: fem.Function) -> Gathered:
    """Bring a scalar Lagrange function, continuous or not, to the first rank."""
    values, space = gather_values(function), function.function_space
    mesh, cellwise = space.mesh, _degree(function) == 0
    if cellwise:
        space = fem.functionspace(mesh, ("Lagrange", mesh.geometry.cmaps[0].degree))
    cell_count = mesh.topology.index_map(mesh.topology.dim).size_local
    owned = np.arange(cell_count, dtype=np.int32)
    topology, _, points = plot.vtk_mesh(space, owned)  # type: ignore[arg-type]
    nodes = space.dofmap.index_map
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    cells = numbers[topology.reshape(cell_count, 1 + space.element.space_dimension)[:, 1:]]
    types = _LINEAR if space.ufl_element().degree == 1 else _LAGRANGE
    points, cells = joined(mesh.comm, points[: nodes.size_local]), joined(mesh.comm, cells)
    return Gathered(points, cells, types[mesh.topology.cell_name()], values, cellwise)


def gather_values(function: fem.Function) -> Floats:
    """Bring a function's values to the first rank, in the order of `gather`, without the mesh."""
    degree, space = _degree(function), function.function_space
    owned = space.dofmap.index_map.size_local
    values = function.x.array[space.dofmap.list[:owned, 0] if degree == 0 else slice(owned)]
    return joined(space.mesh.comm, values)


def _degree(function: fem.Function) -> int:
    if not isinstance(function, fem.Function):
        raise InputError(f"function: must be a DOLFINx Function, not a {type(function).__name__}")
    element = function.function_space.ufl_element()
    if function.ufl_shape or element.family_name != "P":
        raise InputError("function: must be a scalar in a Lagrange space, continuous or not")
    return element.degree
