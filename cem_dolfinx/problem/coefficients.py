"""The medium: diffusion and velocity, checked, and what follows from them on each cell."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.fields import (
    Cellwise,
    Field,
    FieldLike,
    Raster,
    Sampled,
    as_field,
    takes_time,
)
from cem_dolfinx.problem.grid import Grid


class Diffusion:
    """The diffusion A: a scalar, a diagonal tensor (a list) or a full one (a list of lists).

    Attributes:
        expression: A in UFL, a scalar or a matrix.
        largest: κ, the largest eigenvalue of A.
        smallest: The smallest eigenvalue of A on each local cell.
        lowest: The least of those on any rank.
        is_cellwise: Whether A is constant on each cell.
    """

    def __init__(self, grid: Grid, value: FieldLike) -> None:
        name, dim = "equation.diffusion", grid.dim
        if isinstance(value, np.ndarray) and value.shape == (dim, dim):
            raise InputError(
                f"{name}: a {dim} × {dim} array could be a tensor or a picture of the medium; "
                "give a list of lists for the first, or Raster(array) for the second"
            )
        rows = _components(value, dim)
        self._tensors: Floats | None = None
        if rows is None:
            self.largest = _diffusivity(grid, name, value)
            self.expression, self.is_cellwise = self.largest.expression, self.largest.is_cellwise
            self.smallest = self.largest.at_cells()
            demand = "must be positive"
        else:
            self._tensors = self._read_tensor(grid, name, rows)
            eigenvalues = np.linalg.eigvalsh(self._tensors)
            self.smallest, self.largest = (
                eigenvalues[:, 0],
                Cellwise(grid, name, eigenvalues[:, -1]),
            )
            demand = "must be positive definite; its smallest eigenvalue must be positive"
        grid.require(self.smallest > 0, grid.domain.midpoints, self.smallest, f"{name}: {demand}")
        self.lowest = float(total(grid.comm, self.smallest.min(initial=np.inf), MPI.MIN))

    def along(self, directions: Floats) -> Floats:
        """The diffusion in a unit direction on each cell."""
        if self._tensors is None:
            return self.smallest
        return np.einsum("ci,cij,cj->c", directions, self._tensors, directions)

    def _read_tensor(self, grid: Grid, name: str, rows: list[Any]) -> Floats:
        dim = grid.dim
        table = [_components(row, dim) for row in rows]
        if all(row is None for row in table):
            table = [[d if i == j else 0 for j in range(dim)] for i, d in enumerate(rows)]
        if len(table) != dim or any(row is None or len(row) != dim for row in table):
            raise InputError(f"{name}: a tensor needs {dim} entries, or {dim} lists of {dim}")
        fields = [[_diffusivity(grid, name, entry) for entry in row or ()] for row in table]
        self.expression = ufl.as_matrix(
            [[0 if field.is_zero else field.expression for field in row] for row in fields]
        )
        self.is_cellwise = all(field.is_cellwise for row in fields for field in row)
        tensors = np.moveaxis(np.array([[f.at_cells() for f in row] for row in fields]), -1, 0)
        skew = np.abs(tensors - tensors.mT).max(axis=(1, 2))
        symmetric = skew <= 1e-10 * np.abs(tensors).max(axis=(1, 2))
        message = f"{name}: must be symmetric; the difference from its transpose must be 0"
        grid.require(symmetric, grid.domain.midpoints, skew, message)
        return tensors


class Velocity:
    """The velocity β: a list of fields, a vector function or expression, or a callable.

    Attributes:
        expression: β in UFL, or None where there is no flow.
        cells: β at the midpoints of the local cells.
        speed: Its length there.
        top_speed: The largest speed on any rank.
    """

    def __init__(self, grid: Grid, value: FieldLike) -> None:
        name, self._grid = "equation.velocity", grid
        parts = _velocity_components(value, grid.dim)
        if parts is None or len(parts) != grid.dim:
            raise InputError(f"{name}: needs {grid.dim} components on a {grid.dim}-D mesh")
        fields = [coefficient(grid, f"{name}[{i}]", part) for i, part in enumerate(parts)]
        self.cells = np.column_stack([field.at_cells() for field in fields])
        self.speed = np.linalg.norm(self.cells, axis=1)
        self.top_speed = float(total(grid.comm, self.speed.max(initial=0), MPI.MAX))
        still = all(field.is_zero for field in fields)
        self.expression = None if still else ufl.as_vector([field.expression for field in fields])

    @cached_property
    def directions(self) -> Floats:
        """The unit vector of the flow on each cell, or of the x axis where there is none."""
        moving = self.speed[:, None] > 0
        axis = np.eye(self._grid.dim)[0]
        return np.where(moving, self.cells / np.where(moving, self.speed[:, None], 1), axis)

    @cached_property
    def lengths(self) -> Floats:
        """The distance between nodes along the flow: the cell's extent over the degree."""
        shape = self._grid.mesh.geometry
        corners = shape.x[shape.dofmaps[0], : self._grid.dim]
        along = np.einsum("cvi,ci->vc", corners, self.directions)
        return np.ptp(along, axis=0) / self._grid.degree


def coefficient(grid: Grid, name: str, value: FieldLike, diffusion: Field | None = None) -> Field:
    """A field of the operator: finite, and constant in time."""
    field = as_field(grid, name, value, diffusion)
    if field.varies_in_time:
        raise InputError(f"{name}: cannot depend on t, as the multiscale space is built from it")
    values = field.at_cells()
    grid.require(np.isfinite(values), grid.domain.midpoints, values, f"{name}: must be finite")
    field.update(grid.domain.cells)
    return field


def _diffusivity(grid: Grid, name: str, value: FieldLike) -> Field:
    field = as_field(grid, name, value)
    if isinstance(field, Sampled) and field.is_interpolated and not field.varies_in_time:
        return Cellwise(grid, name, field.at_cells())  # an interpolant would undershoot at a jump
    return coefficient(grid, name, field)


def _components(value: FieldLike, dim: int) -> list[Any] | None:
    """The entries of a vector or the rows of a matrix; None for a scalar field."""
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape:
        rest = (slice(None),) * (len(value.ufl_shape) - 1)
        return [value[i, *rest] for i in range(value.ufl_shape[0])]
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.shape == (dim,)):
        return list(value)
    return None


def _velocity_components(value: FieldLike, dim: int) -> list[Any] | None:
    if value is None or (isinstance(value, int | float) and value == 0):
        return [0] * dim
    if (parts := _components(value, dim)) is not None:
        return parts
    array = value.values if isinstance(value, Raster) else value
    if isinstance(array, np.ndarray) and array.ndim == dim + 1:
        axes = [axis for axis in (0, -1) if array.shape[axis] == dim]
        return [Raster(a) for a in np.moveaxis(array, axes[0], 0)] if len(axes) == 1 else None
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        if takes_time(value):
            return [value] * dim  # refused by name, as any coefficient that depends on t
        return [lambda x, i=i: value(x)[i] for i in range(dim)]
    return None
