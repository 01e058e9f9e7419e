"""The medium: diffusion and velocity, checked, and what follows from them on each cell."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Mask, total
from cem_dolfinx.problem.callables import component
from cem_dolfinx.problem.fields import Cellwise, Field, FieldLike, Sampled, as_field
from cem_dolfinx.problem.grid import Grid
from cem_dolfinx.problem.raster import Raster
from cem_dolfinx.problem.snapshot import Snapshot

DIFFUSION = "equation.diffusion"
#: The remedies for a cell that does not conduct.
_IF_ZERO = (
    "Leave out the cells that do not conduct with mesh.active (Domain.restricted in Python), "
    "or give the field a floor, its least value"
)


class Diffusion:
    """The diffusion A, from a scalar field or from the rows of a tensor of them.

    Attributes:
        expression: A in UFL, a scalar or a matrix.
        largest: κ, the largest eigenvalue of A.
        mean: The geometric mean of its eigenvalues.
        smallest: The smallest eigenvalue of A on each local cell.
        lowest: The least of those on any rank.
        is_cellwise: Whether A is constant on each cell.
    """

    def __init__(self, grid: Grid, rows: list[list[Field]]) -> None:
        self._grid, self._rows = grid, rows
        self.is_cellwise = all(field.is_cellwise for row in rows for field in row)
        self._tensors: Floats | None = None
        if len(rows) == 1:
            self.largest = self.mean = rows[0][0]
            self.expression, self.smallest = self.largest.expression, self.largest.at_cells()
            self._require(self.smallest > 0, self.smallest, "must be positive", _IF_ZERO)
        else:
            self.expression = ufl.as_matrix(
                [[0 if field.is_zero else field.expression for field in row] for row in rows]
            )
            self._tensors = np.moveaxis(np.array([[f.at_cells() for f in r] for r in rows]), -1, 0)
            eigenvalues = self._eigenvalues(self._tensors)
            self.smallest = eigenvalues[:, 0]
            self.largest = Cellwise(grid, DIFFUSION, eigenvalues[:, -1])
            self.mean = Cellwise(grid, DIFFUSION, np.exp(np.log(eigenvalues).mean(axis=1)))
        self.lowest = float(total(grid.comm, self.smallest.min(initial=np.inf), MPI.MIN))

    @staticmethod
    def of(grid: Grid, value: FieldLike) -> "Diffusion":
        """From a field, a diagonal tensor (a list) or a full one (a list of lists)."""
        dim = grid.dim
        if isinstance(value, np.ndarray) and value.shape == (dim, dim):
            raise InputError(
                f"{DIFFUSION}: a {dim} × {dim} array could be a tensor or a picture of the medium; "
                "give a list of lists for the first, or Raster(array) for the second"
            )
        if (rows := _components(value, dim)) is None:
            return Diffusion(grid, [[_diffusivity(grid, value)]])
        table = [_components(row, dim) for row in rows]
        if all(row is None for row in table):
            table = [[d if i == j else 0 for j in range(dim)] for i, d in enumerate(rows)]
        if len(table) != dim or any(row is None or len(row) != dim for row in table):
            raise InputError(f"{DIFFUSION}: a tensor needs {dim} entries, or {dim} lists of {dim}")
        return Diffusion(grid, [[_diffusivity(grid, x) for x in row or ()] for row in table])

    def frozen(self, snapshot: Snapshot) -> "Diffusion":
        """The diffusion as it is now."""
        rows = [[snapshot.of(field) for field in row] for row in self._rows]
        return self if rows == self._rows else Diffusion(self._grid, rows)

    @cached_property
    def resistance(self) -> float:
        """∫ 1 / the smallest eigenvalue. The volume over it bounds the effective diffusion."""
        volumes = self._grid.domain.volumes
        return float(total(self._grid.comm, np.sum(volumes / self.smallest[: len(volumes)])))

    @property
    def diagonal(self) -> Floats:
        """The diffusion along each axis on each local cell."""
        if self._tensors is None:
            return np.broadcast_to(self.smallest[:, None], (len(self.smallest), self._grid.dim))
        return self._tensors.diagonal(axis1=1, axis2=2)

    @property
    def reach(self) -> Floats:
        """How far diffusion typically goes along each axis, if it goes 1 along the first."""
        volumes, domain = self._grid.domain.volumes, self._grid.domain
        diagonal = self.diagonal[: len(volumes)]
        logarithms = total(domain.comm, volumes @ np.log(diagonal / diagonal[:, :1]))
        return np.exp(np.round(logarithms / domain.volume, 6) / 2)

    def along(self, directions: Floats) -> Floats:
        """The diffusion in a unit direction on each cell."""
        if self._tensors is None:
            return self.smallest
        return np.einsum("ci,cij,cj->c", directions, self._tensors, directions)

    def _eigenvalues(self, tensors: Floats) -> Floats:
        """Those on each cell, of a tensor that must be symmetric and positive definite."""
        skew = np.abs(tensors - tensors.mT).max(axis=(1, 2))
        demand = "must be symmetric; the difference from its transpose must be 0"
        self._require(skew <= 1e-10 * np.abs(tensors).max(axis=(1, 2)), skew, demand)
        eigenvalues = np.linalg.eigvalsh(tensors)
        demand = "must be positive definite; its smallest eigenvalue must be positive"
        self._require(eigenvalues[:, 0] > 0, eigenvalues[:, 0], demand, _IF_ZERO)
        return eigenvalues

    def _require(self, valid: Mask, values: Floats, demand: str, remedy: str = "") -> None:
        where = self._grid.domain.midpoints
        self._grid.require(valid, where, values, f"{DIFFUSION}: {demand}", remedy)


class Velocity:
    """The velocity β, from a field for each axis.

    Attributes:
        expression: β in UFL, or None where there is no flow.
        cells: β at the midpoints of the local cells.
        speed: Its length there.
        top_speed: The largest speed on any rank.
    """

    def __init__(self, grid: Grid, fields: list[Field]) -> None:
        self._grid, self._fields = grid, fields
        self.cells = np.column_stack([field.at_cells() for field in fields])
        self.speed = np.linalg.norm(self.cells, axis=1)
        self.top_speed = float(total(grid.comm, self.speed.max(initial=0), MPI.MAX))
        still = all(field.is_zero for field in fields)
        self.expression = None if still else ufl.as_vector([field.expression for field in fields])

    @staticmethod
    def of(grid: Grid, value: FieldLike) -> "Velocity":
        """From a list of fields, a vector function or expression, or a callable."""
        name, parts = "equation.velocity", _velocity_components(value, grid.dim)
        if parts is None or len(parts) != grid.dim:
            raise InputError(f"{name}: needs {grid.dim} components on a {grid.dim}-D mesh")
        return Velocity(grid, [coefficient(grid, f"{name}[{i}]", x) for i, x in enumerate(parts)])

    def frozen(self, snapshot: Snapshot) -> "Velocity":
        """The velocity as it is now."""
        fields = [snapshot.of(field) for field in self._fields]
        return self if fields == self._fields else Velocity(self._grid, fields)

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


def coefficient(grid: Grid, name: str, value: FieldLike) -> Field:
    """A field of the operator: finite, and constant in time."""
    field = constant_in_time(as_field(grid, name, value))
    field.require_finite()
    field.update(grid.domain.cells)
    return field


def constant_in_time(field: Field) -> Field:
    """Return a field of the operator, which must not depend on the time."""
    if field.varies_in_time:
        raise InputError(
            f"{field.name}: cannot depend on t, as the multiscale space is built from it"
        )
    field.warn_if_frozen()
    return field


def _diffusivity(grid: Grid, value: FieldLike) -> Field:
    field = as_field(grid, DIFFUSION, value)
    if isinstance(field, Sampled) and field.is_interpolated:
        # An interpolant would undershoot at a jump.
        return Cellwise(grid, DIFFUSION, constant_in_time(field).at_cells())
    return coefficient(grid, DIFFUSION, field)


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
        lines = value.lines if isinstance(value, Raster) else None
        layers = np.moveaxis(array, axes[0], 0) if len(axes) == 1 else ()
        return [Raster(layer, lines=lines) for layer in layers] or None
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        return [component(value, index) for index in range(dim)]
    return None
