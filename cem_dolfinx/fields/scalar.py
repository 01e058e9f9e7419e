"""Scalar fields in every form that users give them, seen by UFL and by NumPy alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type
from ufl.domain import extract_domains

from cem_dolfinx.errors import InputError, naming, warn
from cem_dolfinx.fields.callables import takes_time, with_time
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.fields.raster import Raster, cell_values
from cem_dolfinx.fields.scattered import Scattered
from cem_dolfinx.fields.time_series import Series
from cem_dolfinx.kernels.forms import compile_expression
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats, Indices, collective, total

#: A number, a formula, a callable ``f(x)`` or ``f(x, t)``, an array, a mapping from materials to
#: numbers, a DOLFINx function or constant, or a UFL expression.
type FieldLike = Any

#: The remedies that messages name for a cell without data, and for a field on another mesh.
_IF_MISSING = (
    "Leave such cells out with mesh.active (Domain.restricted in Python), "
    "or give the field a floor, its least value"
)
_IF_RESTRICTED = (
    ". A restricted domain has a mesh of its own, and a steady problem leaves out its pockets: "
    "build both the field and the problem on domain.without_pockets(boundary)"
)


@dataclass(frozen=True)
class Separable:
    """Time-dependent data ``Σ shape(x) weight(t)``, whose correctors cost one solve a shape.

    Args:
        terms: Pairs of a field that is constant in time, and a formula, callable or series in t.

    Example:
        >>> source = cem.Separable([(2.0, "t")])  # u′ = 2t, so u(1) = 1
        >>> mesh, time = cem.box_mesh(MPI.COMM_WORLD, (2, 2)), cem.Time(1.0, 2)
        >>> problem = cem.Problem(mesh, diffusion=1.0, source=source, time=time)
        >>> cem.FineSpace(problem).solve().probe([(0.5, 0.5)]).round(6).tolist()
        [1.0]
    """

    terms: Sequence[tuple[FieldLike, str | Series | Callable[[float], float]]]


@dataclass(frozen=True)
class Multiplied:
    """A source or a well's rate, in any form, times a field that is constant in time."""

    value: FieldLike
    factor: "Field"


class Field(ABC):
    """A scalar field on a grid, at the time that the grid's clock shows.

    Attributes:
        expression: The field in UFL.
        is_cellwise: Whether the field is constant on each cell.
        is_interpolated: Whether ``expression`` interpolates a callable at points inside the cells.
        formula_numbers: The numbers written in the field's formula, if it has one.
    """

    expression: Any
    varies_in_time = is_cellwise = is_zero = is_interpolated = False
    formula_numbers: Sequence[float] = ()

    def __init__(self, grid: Grid, name: str) -> None:
        self.grid, self.name = grid, name

    @abstractmethod
    def at_cells(self) -> Floats:
        """The values at the midpoints of the local cells."""

    def at_nodes(self, nodes: Indices) -> Floats:
        """The values at some local nodes. Where the field jumps, the mean over the cells."""
        return self.grid.node_means(self.at_cells()[:, None])[nodes]

    def over_time(self, cells: Indices, times: Floats) -> Iterator[Floats]:
        """The values at one point of each of some cells, at each time."""
        return repeat(self.at_cells()[cells], len(times))

    def update(self, cells: Indices) -> None:  # noqa: B027
        """Bring `expression` up to the clock on some cells, if it does not follow by itself."""

    def warn_if_frozen(self) -> None:  # noqa: B027
        """Warn if the field is an ``f(x, t=0.0)`` that keeps its default t throughout a run."""

    def on(self, grid: Grid) -> "Field":
        """This field for a grid with the same mesh and clock, and any degree."""
        other = copy(self)
        other.grid = grid
        return other

    def require_finite(self) -> None:
        """Raise if a value on a cell is NaN or infinite, and say where."""
        values, where = self.at_cells(), self.grid.domain.midpoints
        self.grid.require(np.isfinite(values), where, values, f"{self.name}: must be finite")


class Uniform(Field):
    """A field with one value everywhere."""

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
    """A field that is constant on each cell. Every owned cell must have a finite value."""

    is_cellwise = True

    def __init__(self, grid: Grid, name: str, values: Floats) -> None:
        super().__init__(grid, name)
        where = grid.domain.midpoints[: len(values)]
        present, values = ~np.ma.getmaskarray(values), np.ma.filled(values, np.nan)
        grid.require(present, where, None, f"{name}: has no data", _IF_MISSING)
        grid.require(np.isfinite(values), where, values, f"{name}: must be finite", _IF_MISSING)
        self.expression = grid.cell_function(values)

    def at_cells(self) -> Floats:
        return self.expression.x.array[self.grid.cell_space.dofmap.list[:, 0]]


class ByMaterial(Cellwise):
    """A field for each material of the domain, taken at the midpoints of its cells."""

    def __init__(self, grid: Grid, name: str, materials: Mapping[Any, FieldLike]) -> None:
        values = np.full(grid.domain.owned_cells, np.nan)
        given = np.zeros(len(values), bool)
        self.parts: dict[Any, Field] = {}
        for material, value in materials.items():
            with naming(name):
                cells = grid.domain.material(material)
            self.parts[material] = field = as_field(grid, f"{name}.materials.{material}", value)
            if field.varies_in_time:
                raise InputError(f"{field.name}: a material's value cannot depend on t")
            field.warn_if_frozen()
            cells = cells[cells < len(values)]
            values[cells], given[cells] = field.at_cells()[cells], True
        names = ", ".join(grid.domain.materials)
        demand = f"every material (the mesh has: {names}) needs a value, so it must be a number"
        grid.require(given, grid.domain.midpoints, values, f"{name}: {demand}")
        super().__init__(grid, name, values)


class UflField(Field):
    """A UFL expression, a DOLFINx function or a constant.

    Attributes:
        on_facets: Whether the field is integrated over facets alone, and so may use their normal.
    """

    def __init__(self, grid: Grid, name: str, expression: Any, *, on_facets: bool = False) -> None:
        super().__init__(grid, name)
        if expression.ufl_shape:
            raise InputError(f"{name}: must be a scalar, but has shape {expression.ufl_shape}")
        if any(domain != grid.mesh.ufl_domain() for domain in extract_domains(expression)):
            remedy = _IF_RESTRICTED if grid.domain.is_restricted else ""
            raise InputError(
                f"{name}: lives on another mesh; interpolate it onto the problem's{remedy}"
            )
        self.expression, self.on_facets = expression, on_facets
        self._needs_facet = bool(extract_type(expression, ufl.classes.GeometricFacetQuantity))
        elements = [function.ufl_element() for function in extract_coefficients(expression)]
        self._needs_quadrature = any(element.is_quadrature for element in elements)
        if self._needs_facet and not on_facets:
            raise InputError(
                f"{name}: FacetNormal and other quantities of a facet have no value here; "
                "they can be used in neumann, robin and outflow conditions"
            )
        if on_facets:
            self._refuse_quadrature()
        self.varies_in_time = any(c is grid.clock for c in extract_constants(expression))
        self.is_cellwise = ufl.checks.is_cellwise_constant(expression)

    def at_cells(self) -> Floats:
        return self._evaluate(self.grid.cell_space)[:, 0]

    def at_nodes(self, nodes: Indices) -> Floats:
        return self.grid.node_means(self._evaluate(self.grid.space))[nodes]

    def over_time(self, cells: Indices, times: Floats) -> Iterator[Floats]:
        """The values at the midpoints of some cells at each time; 0 if it has none there."""
        grid, points = self.grid, self.grid.cell_space.element.interpolation_points
        if self._needs_facet or self._needs_quadrature:
            return repeat(np.zeros(len(cells)), len(times))  # it has no value at a midpoint
        compiled = compile_expression(grid.comm, self.expression, points)
        return (
            np.asarray(compiled.eval(grid.mesh, cells), float) for _ in map(grid.set_time, times)
        )

    def _refuse_quadrature(self) -> None:
        if self._needs_quadrature:
            raise InputError(
                f"{self.name}: a function of a Quadrature element has values at its own points "
                'alone; project it onto a space such as ("DG", 0) or ("DG", 1)'
            )

    def _evaluate(self, space: fem.FunctionSpace) -> Floats:
        self._refuse_quadrature()
        return self.grid.sampled(self.expression, space.element.interpolation_points)


class CallableField(Field):
    """A callable ``f(x)`` or ``f(x, t)``, with ``x`` of shape ``(3, n)`` as in DOLFINx.

    UFL sees its interpolant, one degree above the grid's, through points inside each cell: a jump
    along cell boundaries stays sharp.
    """

    is_interpolated = True

    def __init__(self, grid: Grid, name: str, function: Callable[..., Any]) -> None:
        super().__init__(grid, name)
        self._function = function
        self.varies_in_time = takes_time(function)
        self._at_cells: Floats | None = None

    def warn_if_frozen(self) -> None:
        timed, end = with_time(self._function), self.grid.end
        if timed is self._function or end is None:
            return
        x = self.grid.domain.midpoints.T
        with collective(self.grid.comm):
            frozen = self._function(x)
            differs = any(np.any(timed(x, t) != frozen) for t in (end / np.e, end))
        if total(self.grid.comm, int(differs)):
            warn(
                f"{self.name}: cannot depend on t, so the callable keeps its default time "
                "throughout the run. If that is meant, give lambda x: f(x)."
            )

    @cached_property
    def expression(self) -> Any:
        return self.grid.inner_function()

    def on(self, grid: Grid) -> Field:
        other = super().on(grid)
        if self.is_interpolated:
            vars(other).pop("expression", None)  # it makes an interpolant of its own
        return other

    def update(self, cells: Indices) -> None:
        if self.is_interpolated:
            function = self.expression  # creating it communicates
            with collective(self.grid.comm):
                function.interpolate(self.at, cells)

    def at_cells(self) -> Floats:
        if self._at_cells is None or self.varies_in_time:  # else it was read, once and for all
            with collective(self.grid.comm):
                self._at_cells = self.at(self.grid.domain.midpoints.T)
        return self._at_cells

    def at_nodes(self, nodes: Indices) -> Floats:
        with collective(self.grid.comm):
            return self.at(self.grid.points[nodes].T)

    def over_time(self, cells: Indices, times: Floats) -> Iterator[Floats]:
        """The values at the midpoints of some cells at each time."""
        x = self.grid.domain.midpoints[cells].T
        return (self.at(x) for _ in map(self.grid.set_time, times))

    def at(self, x: Floats) -> Floats:
        """The values at some points, without communication."""
        time = [float(self.grid.clock.value)] if self.varies_in_time else []
        values = np.ma.filled(np.asanyarray(self._function(x, *time), dtype=float), np.nan)
        if values.shape not in ((), x.shape[1:]):
            raise InputError(f"{self.name}: gave shape {values.shape} for {x.shape[1]} points")
        return np.array(np.broadcast_to(values, x.shape[1:]))


class FormulaField(CallableField):
    """A formula in x, y, z and t. UFL integrates it as written, if UFL has all its functions."""

    def __init__(self, grid: Grid, name: str, formula: Formula, diffusion: Field | None) -> None:
        super().__init__(grid, name, lambda x, t: formula(x=x[0], y=x[1], z=x[2], t=t))
        self.formula, self.formula_numbers = formula, formula.numbers
        self.diffusion = diffusion if "diffusion" in formula.uses else None
        self.varies_in_time = "t" in formula.uses
        self.is_interpolated = not formula.has_ufl
        if self.diffusion and self.is_interpolated:
            raise InputError(f"{name}: floor, ceil, erfc and % cannot be combined with diffusion")

    @cached_property
    def expression(self) -> Any:
        if self.is_interpolated:
            return super().expression
        x = [*ufl.SpatialCoordinate(self.grid.mesh), 0.0]
        diffusion = self.diffusion.expression if self.diffusion else 0.0
        values = {"x": x[0], "y": x[1], "z": x[2], "t": self.grid.clock, "diffusion": diffusion}
        return self.formula.ufl_on(self.grid.mesh, **values)

    def on(self, grid: Grid) -> Field:
        return FormulaField(
            grid, self.name, self.formula, self.diffusion and self.diffusion.on(grid)
        )

    def at_cells(self) -> Floats:
        diffusion = self.diffusion.at_cells() if self.diffusion else 0.0
        return self.at(self.grid.domain.midpoints.T, diffusion)

    def at_nodes(self, nodes: Indices) -> Floats:
        diffusion = self.diffusion.at_nodes(nodes) if self.diffusion else 0.0
        return self.at(self.grid.points[nodes].T, diffusion)

    def at(self, x: Floats, diffusion: Floats | float = 1.0) -> Floats:
        time = float(self.grid.clock.value)
        values = self.formula(x=x[0], y=x[1], z=x[2], t=time, diffusion=diffusion)
        return np.array(np.broadcast_to(values, x.shape[1:]))


def is_number_zero(value: FieldLike) -> bool:
    """Whether what a user gave for a field is the number 0."""
    return isinstance(value, Real) and float(value) == 0


class Product(Field):
    """A field times a factor that is constant on each cell and in time. See `times`."""

    def __init__(self, field: Field, factor: Field) -> None:
        super().__init__(field.grid, field.name)
        self._field, self._factor = field, factor
        self.varies_in_time, self.is_cellwise = field.varies_in_time, field.is_cellwise
        self.is_interpolated, self.formula_numbers = field.is_interpolated, field.formula_numbers

    @cached_property
    def expression(self) -> Any:
        return self._factor.expression * self._field.expression

    def on(self, grid: Grid) -> Field:
        return Product(self._field.on(grid), self._factor.on(grid))

    def at_cells(self) -> Floats:
        return self._factor.at_cells() * self._field.at_cells()

    def at_nodes(self, nodes: Indices) -> Floats:
        return self._factor.at_nodes(nodes) * self._field.at_nodes(nodes)

    def over_time(self, cells: Indices, times: Floats) -> Iterator[Floats]:
        factors = self._factor.at_cells()[cells]
        return (factors * values.ravel() for values in self._field.over_time(cells, times))

    def update(self, cells: Indices) -> None:
        self._field.update(cells)


def times(field: Field, factor: Field) -> Field:
    """A field times a factor that is constant on each cell, in the simplest form that holds it."""
    if field.is_zero:
        return field
    if isinstance(field, Uniform) and isinstance(factor, Uniform):
        return Uniform(field.grid, field.name, field.value * factor.value)
    if isinstance(field, Uniform | Cellwise):
        return Cellwise(field.grid, field.name, field.at_cells() * factor.at_cells())
    return Product(field, factor)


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
            return FormulaField(grid, name, value, diffusion)
        case ufl.classes.ScalarValue() | ufl.classes.Zero() if not value.ufl_shape:
            return Uniform(grid, name, float(value))  # a bare number belongs to no mesh
        case ufl.core.expr.Expr():
            return UflField(grid, name, value)
        case np.ndarray() if not value.ndim:
            return Uniform(grid, name, float(value))
        case Raster() | np.ndarray():
            return Cellwise(grid, name, cell_values(grid.domain, name, value))
        case Scattered():
            return Cellwise(grid, name, value.at_cells(grid.domain))
        case Mapping():
            return ByMaterial(grid, name, value)
        case Series():
            raise InputError(f"{name}: cannot depend on t, so it cannot be a series")
        case _ if callable(value):
            return CallableField(grid, name, value)
    raise InputError(f"{name}: a scalar field cannot be made of a {type(value).__name__}")
