"""Fields on the boundary: the values and coefficients of natural conditions."""

from collections.abc import Iterator

import numpy as np
import ufl

from cem_dolfinx.fields.scalar import CallableField, Field, FieldLike, UflField, as_field
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.mesh.named_mesh import geometry_functions
from cem_dolfinx.parallel import Floats, Indices, collective


class OnFacets(Field):
    """A callable that is only ever asked for its values on some boundary facets.

    UFL sees its interpolant through points inside each facet, so a jump between facets, or around
    a corner, stays sharp.

    Args:
        sampled: The callable, as a field on the cells.
        facets: The local boundary facets.
    """

    def __init__(self, sampled: CallableField, facets: Indices) -> None:
        super().__init__(grid := sampled.grid, sampled.name)
        self.sampled, self.varies_in_time = sampled, sampled.varies_in_time
        self.formula_numbers = sampled.formula_numbers
        self._facets, self.expression = facets, grid.surface_function()
        space = self.expression.function_space
        cells = grid.domain.surface[1].sub_topology_to_topology(facets.astype(np.int32), True)
        self._dofs, shape = space.dofmap.list[cells], space.mesh.geometry
        nodes = shape.x[shape.dofmaps[0][cells]]
        weights = geometry_functions(space.mesh, space.element.interpolation_points)[0]
        # As offsets from the first node, a coordinate that all nodes of a facet share stays exact.
        self._points = nodes[:, :1] + weights @ (nodes - nodes[:, :1])

    def on(self, grid: Grid) -> Field:
        return self.sampled.on(grid)  # `surface_field` puts it on the facets again

    def at_cells(self) -> Floats:
        return self.sampled.at_cells()

    def update(self, cells: Indices) -> None:
        with collective(self.grid.comm):
            if len(self._dofs):
                values = self.sampled.at(self._points.reshape(-1, 3).T)
                self.expression.x.array[self._dofs.ravel()] = values

    def over_time(self, cells: Indices, times: Floats) -> Iterator[Floats]:
        """The values at a point of each facet of some cells at each time."""
        chosen = np.isin(self.grid.domain.cells_behind(self._facets), cells)
        x = self._points[chosen, 0].T
        return (self.sampled.at(x) for _ in map(self.grid.set_time, times))

    def warn_if_frozen(self) -> None:
        self.sampled.warn_if_frozen()


def surface_field(
    grid: Grid, name: str, value: FieldLike, facets: Indices, diffusion: Field
) -> Field:
    """A field to integrate over some boundary facets. A UFL one may use their normal."""
    if isinstance(value, ufl.core.expr.Expr):
        return UflField(grid, name, value, on_facets=True)
    field = as_field(grid, name, value, diffusion)
    if isinstance(field, CallableField) and field.is_interpolated:
        return OnFacets(field, facets)
    return field
