"""What every coefficient of the operator must be: finite, and constant in time."""

from typing import Any

import numpy as np
import ufl

from cem_dolfinx.errors import InputError
from cem_dolfinx.fields.scalar import Cellwise, Field, FieldLike, as_field
from cem_dolfinx.mesh.grid import Grid

#: The remedies that messages name for a cell whose diffusion or capacity is 0.
IF_ZERO = (
    "Leave out the cells that do not conduct with mesh.active (Domain.restricted in Python), "
    "or give the field a floor, its least value"
)


def coefficient(grid: Grid, name: str, value: FieldLike) -> Field:
    """Turn a user's value into a coefficient field, which must be finite and constant in time."""
    field = constant_in_time(as_field(grid, name, value))
    field.require_finite()
    field.update(grid.domain.cells)
    return field


def constant_in_time(field: Field) -> Field:
    """Return a coefficient field, or raise if it depends on t."""
    if field.varies_in_time:
        raise InputError(
            f"{field.name}: cannot depend on t, as the multiscale space is built from it"
        )
    field.warn_if_frozen()
    return field


def sharp_coefficient(grid: Grid, name: str, value: FieldLike) -> Field:
    """A `coefficient` that keeps its sign: a callable is taken at the midpoints of the cells.

    The callable's interpolant would undershoot at a jump.
    """
    field = as_field(grid, name, value)
    if field.is_interpolated:
        return Cellwise(grid, name, constant_in_time(field).at_cells())
    return coefficient(grid, name, field)


def require_sign(field: Field, *, strict: bool) -> Field:
    """Return a coefficient, or raise if it is < 0 at a cell's midpoint (≤ 0 if ``strict``)."""
    values, demand = field.at_cells(), "must be positive" if strict else "cannot be negative"
    valid, where = values > 0 if strict else values >= 0, field.grid.domain.midpoints
    field.grid.require(valid, where, values, f"{field.name}: {demand}", IF_ZERO * strict)
    return field


def components(value: FieldLike, dim: int) -> list[Any] | None:
    """The entries of a vector or the rows of a matrix; None for a scalar field."""
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape:
        rest = (slice(None),) * (len(value.ufl_shape) - 1)
        return [value[i, *rest] for i in range(value.ufl_shape[0])]
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.shape == (dim,)):
        return list(value)
    return None
