"""The diffusion, checked, and what follows from it on each cell."""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.fields.coefficients import IF_ZERO, components, sharp_coefficient
from cem_dolfinx.fields.scalar import Cellwise, Field, FieldLike
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats, Indices, Mask, total
from cem_dolfinx.problem.dispersion import Spreading

DIFFUSION = "equation.diffusion"
#: Where a flow spreads u and the given diffusion is 0, no eigenvalue of A is below this share of
#: the largest anywhere: the local problems would be singular where the fluid stands still.
FLOOR = 1e-9
#: Rounding may leave a tensor unsymmetric, or an eigenvalue below 0, by these shares of its size.
_SKEW, _NEGATIVE = 1e-10, 1e-12
_IF_ZERO = f'{IF_ZERO}. It may be 0 with a dispersivity, or with stabilization = "upwind"'


class Diffusion:
    """The diffusion A, from a scalar field or from the rows of a tensor of them, and dispersion.

    Attributes:
        expression: A in UFL, a scalar or a matrix.
        largest: κ, the largest eigenvalue of A.
        mean: The geometric mean of the eigenvalues of A, with the diffusion of upwinding added.
        smallest: The smallest eigenvalue of A on each local cell, with upwinding's diffusion added.
        lowest: The minimum of ``smallest`` over all ranks.
        is_cellwise: Whether the given A is constant on each cell.
        is_below_floor: Whether A is below the `FLOOR` on some cell, because the user's A is.
        is_absent: Whether the fluid moves in some cell where, but for the floor, A is 0 along it.
    """

    def __init__(self, grid: Grid, rows: list[list[Field]], spreading: Spreading | None) -> None:
        self._grid = grid
        self._numerical = 0.0 if spreading is None else spreading.numerical[:, None]
        self.is_cellwise = all(field.is_cellwise for row in rows for field in row)
        self._tensors: Floats | None = None
        self.is_below_floor = self.is_absent = False
        if len(rows) == 1:
            self.largest = self.mean = rows[0][0]
            self.expression, self.smallest = self.largest.expression, self.largest.at_cells()
            if spreading is None:
                self._require(self.smallest > 0, self.smallest, "must be positive", _IF_ZERO)
        else:
            self.expression = ufl.as_matrix(
                [[0 if field.is_zero else field.expression for field in row] for row in rows]
            )
            entries = np.array([[field.at_cells() for field in row] for row in rows])
            self._tensors = A = np.moveaxis(entries, -1, 0)
            skew, size = (np.abs(each).max(axis=(1, 2)) for each in (A - A.mT, A))
            demand = "must be symmetric; the difference from its transpose must be 0"
            self._require(skew <= _SKEW * size, skew, demand)
        if spreading is not None:
            self._spread(spreading)
        if self._tensors is not None:
            remedy = _IF_ZERO if spreading is None else spreading.why_none
            self._take_eigenvalues(self._tensors, remedy)
        self.lowest = float(total(grid.comm, self.smallest.min(initial=np.inf), MPI.MIN))

    @cached_property
    def resistance(self) -> float:
        """∫ 1/λ_min(A). The domain's volume over it is a lower bound of the effective diffusion."""
        volumes = self._grid.domain.volumes
        return float(total(self._grid.comm, np.sum(volumes / self.smallest[: len(volumes)])))

    @property
    def diagonal(self) -> Floats:
        """Aᵢᵢ plus upwinding's diffusion, as ``[local cell, axis]``."""
        if self._tensors is None:
            return np.broadcast_to(self.smallest[:, None], (len(self.smallest), self._grid.dim))
        return self._tensors.diagonal(axis1=1, axis2=2) + self._numerical

    def along(self, directions: Floats) -> Floats:
        """d·A d on each local cell, for a unit vector d on each."""
        if self._tensors is None:
            return self.smallest
        return np.einsum("ci,cij,cj->c", directions, self._tensors, directions)

    def tensors(self, cells: Indices) -> Floats:
        """A at the midpoints of some local cells, as matrices."""
        if self._tensors is None:
            return self.smallest[cells, None, None] * np.eye(self._grid.dim)
        return self._tensors[cells]

    def _spread(self, spreading: Spreading) -> None:
        """Add the dispersion to A, and a multiple of I where that leaves it all but singular.

        A diffusion that the user gave stays, and the floor of the other cells is no higher than it.
        """
        grid, unit, is_scalar = self._grid, np.eye(self._grid.dim), self._tensors is None
        given = self.tensors(grid.domain.cells)
        low, high = np.linalg.eigvalsh(given)[:, [0, -1]].T
        self._require(low >= -_NEGATIVE * np.abs(high), low, "cannot be negative")
        added = 0 * given if spreading.dispersion is None else spreading.dispersion
        eigenvalues, flow = np.linalg.eigvalsh(given + added), spreading.velocity
        along = np.einsum("ci,cij,cj->c", flow.directions, given + added, flow.directions)
        is_absent = (flow.speed > 0) & (along <= _NEGATIVE * eigenvalues[:, -1])
        self.is_absent = bool(total(grid.comm, is_absent.sum()))
        top = total(grid.comm, np.max(eigenvalues + self._numerical, initial=0), MPI.MAX)
        is_given = low > _NEGATIVE * high
        floor = total(grid.comm, low[is_given].min(initial=FLOOR * top), MPI.MIN)
        floors = np.maximum(np.where(is_given, 0.0, floor), _NEGATIVE * eigenvalues[:, -1])
        below = np.maximum(eigenvalues[:, 0], floors) < FLOOR * top
        self.is_below_floor = bool(total(grid.comm, below.sum()))
        added = added + (floors - eigenvalues[:, 0]).clip(min=0)[:, None, None] * unit
        self._tensors = given + added
        cellwise = self._tensors if spreading.is_upwind else added
        upper = {
            (i, j): grid.cell_function(cellwise[:, i, j])
            for i, j in combinations_with_replacement(range(grid.dim), 2)
        }
        axes = range(grid.dim)
        matrix: Any = ufl.as_matrix([[upper[min(i, j), max(i, j)] for j in axes] for i in axes])
        own = self.expression * (ufl.Identity(grid.dim) if is_scalar else 1)
        self.expression = matrix if spreading.is_upwind else own + matrix

    def _take_eigenvalues(self, tensors: Floats, remedy: str) -> None:
        eigenvalues = np.linalg.eigvalsh(tensors)
        demand = "must be positive definite; its smallest eigenvalue must be positive"
        self._require(eigenvalues[:, 0] > 0, eigenvalues[:, 0], demand, remedy)
        self.largest = Cellwise(self._grid, DIFFUSION, eigenvalues[:, -1])
        eigenvalues += self._numerical
        self.smallest = eigenvalues[:, 0]
        self.mean = Cellwise(self._grid, DIFFUSION, np.exp(np.log(eigenvalues).mean(axis=1)))

    def _require(self, valid: Mask, values: Floats, demand: str, remedy: str = "") -> None:
        where = self._grid.domain.midpoints
        self._grid.require(valid, where, values, f"{DIFFUSION}: {demand}", remedy)


def diffusion_fields(grid: Grid, value: FieldLike) -> list[list[Field]]:
    """The rows of A, from a field, a diagonal tensor (a list) or a full one (a list of lists)."""
    dim = grid.dim
    if isinstance(value, np.ndarray) and value.shape == (dim, dim):
        raise InputError(
            f"{DIFFUSION}: a {dim} × {dim} array could be a tensor or a picture of the medium; "
            "give a list of lists for the first, or Raster(array) for the second"
        )
    if (rows := components(value, dim)) is None:
        return [[sharp_coefficient(grid, DIFFUSION, value)]]
    table = [components(row, dim) for row in rows]
    if all(row is None for row in table):
        table = [[d if i == j else 0 for j in range(dim)] for i, d in enumerate(rows)]
    if len(table) != dim or any(row is None or len(row) != dim for row in table):
        raise InputError(f"{DIFFUSION}: a tensor needs {dim} entries, or {dim} lists of {dim}")
    return [[sharp_coefficient(grid, DIFFUSION, x) for x in row or ()] for row in table]
