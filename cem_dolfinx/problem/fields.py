"""Scalar fields in every form that users give them, seen by UFL and by NumPy alike."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from numbers import Real
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.domain import extract_domains

from cem_dolfinx.errors import AccuracyWarning, InputError, naming
from cem_dolfinx.parallel import Floats, Indices, collective, total
from cem_dolfinx.problem.formula import Formula
from cem_dolfinx.problem.grid import Grid

#: A number, a formula, a callable ``f(x)`` or ``f(x, t)``, an array, a mapping from materials to
#: numbers, a DOLFINx function or constant, or a UFL expression.
type FieldLike = Any


@dataclass(frozen=True)
class Raster:
    """An array ``[iy, ix]`` or ``[iz, iy, ix]`` that is stretched over the bounding box."""

    values: Floats


@dataclass(frozen=True)
class Separable:
    """Time-dependent data ``Σ shape(x) weight(t)``, whose correctors cost one solve a shape.

    Args:
        terms: Pairs of a field that is constant in time and a formula or a callable of ``t``.
    """

    terms: Sequence[tuple[FieldLike, str | Callable[[float], float]]]


class Field(ABC):
    """A scalar field on a grid, at the time that the grid's clock shows."""

    varies_in_time = False
    is_cellwise = False
    is_zero = False

    def __init__(self, grid: Grid, name: str) -> None:
        self.grid, self.name = grid, name

    @property
    @abstractmethod
    def expression(self) -> Any:
        """The field in UFL."""

    @abstractmethod
    def at_cells(self) -> Floats:
        """The values at the midpoints of the local cells."""

    def at_nodes(self, nodes: Indices) -> Floats:
        """The values at some local nodes. Where the field jumps, the mean over the cells."""
        return self.grid.node_means(self.at_cells()[:, None])[nodes]

    def update(self, cells: Indices) -> None:  # noqa: B027
        """Bring `expression` up to the clock on some cells, if it does not follow by itself."""

    def over_time(self, cells: Indices, times: Floats) -> Iterator[Floats]:
        """The values at the midpoints of some cells at each time, without communication."""
        return repeat(self.at_cells()[cells], len(times))

    def require_finite(self) -> None:
        """Raise if a value on a cell is NaN or infinite, and say where."""
        values, where = self.at_cells(), self.grid.domain.midpoints
        self.grid.require(np.isfinite(values), where, values, f"{self.name}: must be finite")


class Uniform(Field):
    """A number."""

    is_cellwise = True

    def __init__(self, grid: Grid, name: str, value: float) -> None:
        super().__init__(grid, name)
        if not np.isfinite(value):
            raise InputError(f"{name}: must be finite, but is {value}")
        self.value, self.is_zero = value, value == 0

    @cached_property
    def expression(self) -> Any:
        return fem.Constant(self.grid.mesh, self.value)

    def at_cells(self) -> Floats:
        return np.full(len(self.grid.domain.cells), self.value)

    def at_nodes(self, nodes: Indices) -> Floats:
        return np.full(len(nodes), self.value)


class Cellwise(Field):
    """A value for each cell."""

    is_cellwise = True

    def __init__(self, grid: Grid, name: str, values: Floats) -> None:
        super().__init__(grid, name)
        where = grid.domain.midpoints[: len(values)]
        grid.require(np.isfinite(values), where, values, f"{name}: must be finite")
        self._function = grid.cell_function(values)

    @property
    def expression(self) -> Any:
        return self._function

    def at_cells(self) -> Floats:
        return self._function.x.array[self.grid.cell_space.dofmap.list[:, 0]]


class ByMaterial(Cellwise):
    """A field for each material of the domain, taken at the midpoints of its cells."""

    def __init__(self, grid: Grid, name: str, materials: Mapping[Any, FieldLike]) -> None:
        values = np.zeros(grid.domain.owned_cells)
        given = np.zeros(len(values), bool)
        self.parts: dict[Any, Field] = {}
        for material, value in materials.items():
            with naming(name):
                cells = grid.domain.material(material)
            self.parts[material] = field = as_field(grid, f"{name}.materials.{material}", value)
            if field.varies_in_time:
                raise InputError(f"{field.name}: a material's value cannot depend on t")
            cells = cells[cells < len(values)]
            values[cells], given[cells] = field.at_cells()[cells], True
        names = ", ".join(grid.domain.materials)
        message = (
            f"{name}: every material (the mesh has: {names}) needs a value, so it must be a number"
        )
        grid.require(given, grid.domain.midpoints, np.where(given, values, np.nan), message)
        super().__init__(grid, name, values)


class Symbolic(Field):
    """A UFL expression, a DOLFINx function or a constant."""

    def __init__(self, grid: Grid, name: str, expression: Any) -> None:
        super().__init__(grid, name)
        if expression.ufl_shape:
            raise InputError(f"{name}: must be a scalar, but has shape {expression.ufl_shape}")
        if any(domain != grid.mesh.ufl_domain() for domain in extract_domains(expression)):
            raise InputError(f"{name}: lives on another mesh; interpolate it onto the problem's")
        self._expression = expression
        self.varies_in_time = any(c is grid.clock for c in extract_constants(expression))
        self.is_cellwise = ufl.checks.is_cellwise_constant(expression)

    @property
    def expression(self) -> Any:
        return self._expression

    def at_cells(self) -> Floats:
        return self._evaluate(self.grid.cell_space)[:, 0]

    def at_nodes(self, nodes: Indices) -> Floats:
        return self.grid.node_means(self._evaluate(self.grid.space))[nodes]

    def over_time(self, cells: Indices, times: Floats) -> Iterator[Floats]:
        grid, points = self.grid, self.grid.cell_space.element.interpolation_points
        if extract_type(self._expression, ufl.classes.GeometricFacetQuantity):
            return repeat(np.zeros(len(cells)), len(times))  # it has no value inside a cell
        compiled = fem.Expression(self._expression, points, comm=grid.comm)
        return (
            np.asarray(compiled.eval(grid.mesh, cells), float) for _ in map(grid.set_time, times)
        )

    def _evaluate(self, space: fem.FunctionSpace) -> Floats:
        points = space.element.interpolation_points
        compiled = fem.Expression(self._expression, points, comm=self.grid.comm)
        cells = self.grid.domain.cells
        return np.asarray(compiled.eval(self.grid.mesh, cells), float).reshape(
            len(cells), len(points)
        )


class Sampled(Field):
    """A callable ``f(x)`` or ``f(x, t)``, with ``x`` of shape ``(3, n)`` as in DOLFINx.

    UFL sees its interpolant, one degree above the grid's, through points inside each cell: a jump
    along cell boundaries stays sharp.
    """

    is_interpolated = True

    def __init__(self, grid: Grid, name: str, function: Callable[..., Any]) -> None:
        super().__init__(grid, name)
        self._function = function
        self.varies_in_time = takes_time(function)

    @cached_property
    def expression(self) -> Any:
        degree, inside = self.grid.degree + 1, basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element("DG", self.grid.mesh.basix_cell(), degree, inside)
        return fem.Function(fem.functionspace(self.grid.mesh, element))

    def update(self, cells: Indices) -> None:
        function = self.expression
        with collective(self.grid.comm):
            function.interpolate(self._at, cells)

    def at_cells(self) -> Floats:
        with collective(self.grid.comm):
            return self._at(self.grid.domain.midpoints.T)

    def at_nodes(self, nodes: Indices) -> Floats:
        with collective(self.grid.comm):
            return self._at(self.grid.points[nodes].T)

    def over_time(self, cells: Indices, times: Floats) -> Iterator[Floats]:
        x = self.grid.domain.midpoints[cells].T
        return (self._at(x) for _ in map(self.grid.set_time, times))

    def _at(self, x: Floats) -> Floats:
        time = [float(self.grid.clock.value)] if self.varies_in_time else []
        values = np.asarray(self._function(x, *time), dtype=float)
        if values.shape not in ((), x.shape[1:]):
            raise InputError(f"{self.name}: gave shape {values.shape} for {x.shape[1]} points")
        return np.array(np.broadcast_to(values, x.shape[1:]))


class Written(Sampled):
    """A formula. UFL integrates it as it is written, unless UFL lacks one of its functions."""

    def __init__(self, grid: Grid, name: str, formula: Formula, diffusion: Field | None) -> None:
        super().__init__(grid, name, lambda x, t: formula(x=x[0], y=x[1], z=x[2], t=t))
        self.formula = formula
        self.diffusion = diffusion if "diffusion" in formula.uses else None
        self.varies_in_time = "t" in formula.uses
        self.is_interpolated = not formula.has_ufl
        if self.diffusion and self.is_interpolated:
            raise InputError(f"{name}: floor, ceil and % cannot be combined with diffusion")

    @cached_property
    def expression(self) -> Any:
        if self.is_interpolated:
            return super().expression
        x = [*ufl.SpatialCoordinate(self.grid.mesh), 0.0]
        diffusion = self.diffusion.expression if self.diffusion else 0.0
        return self.formula.ufl(x=x[0], y=x[1], z=x[2], t=self.grid.clock, diffusion=diffusion)

    def update(self, cells: Indices) -> None:
        if self.is_interpolated:
            super().update(cells)

    def at_cells(self) -> Floats:
        diffusion = self.diffusion.at_cells() if self.diffusion else 0.0
        return self._at(self.grid.domain.midpoints.T, diffusion)

    def at_nodes(self, nodes: Indices) -> Floats:
        diffusion = self.diffusion.at_nodes(nodes) if self.diffusion else 0.0
        return self._at(self.grid.points[nodes].T, diffusion)

    def _at(self, x: Floats, diffusion: Floats | float = 1.0) -> Floats:
        time = float(self.grid.clock.value)
        values = self.formula(x=x[0], y=x[1], z=x[2], t=time, diffusion=diffusion)
        return np.array(np.broadcast_to(values, x.shape[1:]))


def as_field(grid: Grid, name: str, value: FieldLike, diffusion: Field | None = None) -> Field:
    """Turn what a user gave for ``name`` into a field. Formulas may use ``diffusion`` if given."""
    match value:
        case Field():
            return value
        case Real() if not isinstance(value, bool):
            return Uniform(grid, name, float(value))
        case str():
            with naming(name):
                formula = Formula(value, ["x", "y", "z", "t", *["diffusion"] * bool(diffusion)])
            return as_field(grid, name, formula, diffusion)
        case Formula() if not value.uses:
            return Uniform(grid, name, float(value()))
        case Formula():
            return Written(grid, name, value, diffusion)
        case ufl.core.expr.Expr():
            return Symbolic(grid, name, value)
        case Raster():
            return Cellwise(grid, name, _stretched(grid, name, value.values))
        case np.ndarray() if value.ndim == 1:
            with collective(grid.comm):
                if len(value) not in (grid.domain.owned_cells, len(grid.domain.cells)):
                    raise InputError(f"{name}: a flat array needs a value for each local cell")
            return Cellwise(grid, name, value.astype(float))
        case np.ndarray():
            return as_field(grid, name, Raster(value) if value.ndim else float(value))
        case Mapping():
            return ByMaterial(grid, name, value)
        case _ if callable(value):
            return Sampled(grid, name, value)
    raise InputError(f"{name}: a scalar field cannot be made of a {type(value).__name__}")


def takes_time(function: Callable[..., Any]) -> bool:
    """Whether a callable needs a second argument, the time."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and positional[1].default is inspect.Parameter.empty


def _stretched(grid: Grid, name: str, values: Floats) -> Floats:
    """Sample an array at the cell midpoints."""
    domain, given = grid.domain, values.shape
    if values.ndim == grid.dim + 1 and 1 in given:
        values = values.squeeze(given.index(1))
    if values.ndim != grid.dim or not values.size:
        raise InputError(f"{name}: an array of shape {given} does not fit a {grid.dim}-D mesh")
    pixels = np.array(values.shape[::-1])
    unit = (domain.midpoints[:, : grid.dim] - domain.lower) / (domain.upper - domain.lower)
    # A midpoint on the edge between two pixels takes the upper one, whatever the rounding.
    index = np.minimum((unit * pixels + 1e-9).astype(int), pixels - 1)

    spans = domain.spans / (domain.upper - domain.lower) * pixels
    widest = total(grid.comm, spans.max(axis=0, initial=0), MPI.MAX)
    if widest.max() > 1.001:
        warnings.warn(
            f"{name}: the mesh is coarser than the field's {' × '.join(map(str, pixels))} values "
            f"(a cell spans up to {widest.max():.3g}), so thin channels may be lost. "
            "Refine the mesh.",
            AccuracyWarning,
            stacklevel=2,
        )
    return values[tuple(index.T[::-1])].astype(float)
