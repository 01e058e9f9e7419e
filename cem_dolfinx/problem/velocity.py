"""The velocity, and what follows from it on each cell."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.fields.callables import component
from cem_dolfinx.fields.coefficients import coefficient, components
from cem_dolfinx.fields.raster import Raster
from cem_dolfinx.fields.scalar import Field, FieldLike, is_number_zero
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.darcy_velocity import Flow

#: Below this share of a cell's speed, β at its midpoint is rounding and gives no direction.
_STILL = 1e-9


class Velocity:
    """The velocity β, from a field for each axis.

    Attributes:
        expression: β in UFL, or None where there is no flow.
        cells: β at the midpoints of the local cells.
        speed: |β| at the midpoint of each local cell; for a Darcy velocity, its mean over the cell.
        top_speed: The largest speed on any rank.
        flow: The wells and the recharge of a Darcy velocity; None for any other.
    """

    def __init__(self, grid: Grid, fields: list[Field], flow: Flow | None) -> None:
        self._grid, self._fields, self.flow = grid, fields, flow
        self.cells = np.column_stack([field.at_cells() for field in fields])
        self.speed = np.linalg.norm(self.cells, axis=1)
        still = all(field.is_zero for field in fields)
        self.expression = None if still else ufl.as_vector([field.expression for field in fields])
        if flow is not None:  # around a well it is fast, though it may be zero at the midpoint
            beta, weights = self.samples()
            self.speed = np.linalg.norm(beta, axis=2) @ weights
        self.top_speed = float(total(grid.comm, self.speed.max(initial=0), MPI.MAX))

    def on(self, grid: Grid) -> "Velocity":
        """This velocity for a grid with the same mesh, and any degree."""
        return Velocity(grid, self._fields, self.flow)

    def samples(self) -> tuple[Floats, Floats]:
        """β at the Gauss points, as ``[local cell, point, axis]``, and their shares of a cell."""
        points, weights = map(np.asarray, basix.make_quadrature(self._grid.mesh.basix_cell(), 2))
        beta = ufl.as_vector([field.expression for field in self._fields])
        return self._grid.sampled(beta, points), weights / weights.sum()

    @cached_property
    def directions(self) -> Floats:
        """The unit vector of the flow on each cell, or of the x axis where there is none."""
        speed, axis = np.linalg.norm(self.cells, axis=1, keepdims=True), np.eye(self._grid.dim)[0]
        moving = speed > _STILL * self.speed[:, None]
        return np.where(moving, self.cells / np.where(moving, speed, 1), axis)

    @cached_property
    def lengths(self) -> Floats:
        """The distance between nodes along the flow: the cell's extent over the degree."""
        shape = self._grid.mesh.geometry
        corners = shape.x[shape.dofmaps[0], : self._grid.dim]
        along = np.einsum("cvi,ci->vc", corners, self.directions)
        return np.ptp(along, axis=0) / self._grid.degree


def velocity_fields(grid: Grid, value: FieldLike) -> list[Field]:
    """β on each axis, from a list of fields, a vector function or expression, or a callable."""
    name, parts = "equation.velocity", _velocity_components(value, grid.dim)
    if parts is None or len(parts) != grid.dim:
        raise InputError(f"{name}: needs {grid.dim} components on a {grid.dim}-D mesh")
    return [coefficient(grid, f"{name}[{i}]", x) for i, x in enumerate(parts)]


def _velocity_components(value: FieldLike, dim: int) -> list[Any] | None:
    if value is None or is_number_zero(value):
        return [0] * dim
    if (parts := components(value, dim)) is not None:
        return parts
    raster = Raster(value) if isinstance(value, np.ndarray) else value
    if isinstance(raster, Raster) and len(raster.shape) == dim + 1:
        axes = [axis for axis in (0, -1) if raster.shape[axis] == dim]
        return [raster.layer(axes[0], index) for index in range(dim)] if len(axes) == 1 else None
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        return [component(value, index) for index in range(dim)]
    return None
