"""The fields of a load, each split into shapes in space with weights in time."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from functools import cache, cached_property, reduce
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.fields.callables import with_time
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.fields.on_facets import surface_field
from cem_dolfinx.fields.scalar import (
    Cellwise,
    Field,
    FieldLike,
    Multiplied,
    Separable,
    Uniform,
    as_field,
    times,
)
from cem_dolfinx.fields.selection import only_on
from cem_dolfinx.fields.snapshot import Snapshot, warn_of_change
from cem_dolfinx.fields.time_series import Series
from cem_dolfinx.kernels.forms import compile_form
from cem_dolfinx.parallel import Floats, Indices, collective, scrambled, total
from cem_dolfinx.problem.exchanges import PlacedExchange
from cem_dolfinx.problem.problem import Load
from cem_dolfinx.problem.time import Time
from cem_dolfinx.problem.wells import PlacedWell

#: Data that cannot be split is traced at about so many pairs of a cell and a time at most.
TRACED = 4e6
#: A callable has not changed if its means over the cells agree within this share.
_SAME_MEANS = 1e-10

#: Where a field enters: ``"source"``, ``"lifting"``, a condition's index, a well, an exchange.
type Slot = str | int | PlacedWell | PlacedExchange
#: A weight in time: the text of a formula, or a callable.
type Weight = Any


class LoadTerm:
    """One field of a load, as it was when the load was read.

    Attributes:
        slot: Where the field enters the equation.
        field: The field, whose functions and constants are copies.
        is_nodal: Whether the field gives values at nodes (fixed values, a lifting), not a load.
    """

    def __init__(
        self, discrete: DiscreteProblem, slot: Slot, value: FieldLike, factors: Sequence[Field] = ()
    ) -> None:
        problem = discrete.problem
        self.slot, self._discrete, self._grid = slot, discrete, problem.grid
        self.comm, self._conditions = problem.comm, problem.conditions
        self._part = problem.conditions.parts[slot] if isinstance(slot, int) else None
        part, key, diffusion = self._part, key_of(slot), problem.diffusion.largest
        self._exchange = exchange = slot if isinstance(slot, PlacedExchange) else None
        self.is_nodal = part.type == "dirichlet" if part else slot == "lifting"
        if exchange:
            self.is_nodal = exchange.is_fixed
            value = only_on(problem.grid, key, value, exchange.cells)
        if part and not self.is_nodal:
            field = surface_field(problem.grid, key, value, part.facets, diffusion)
        else:
            field = as_field(problem.grid, key, value, diffusion if part else None)
        self.field = reduce(times, factors, Snapshot(problem.grid.clock).of(field, diffusion))
        # The checksum of each sample of a callable, which cannot be copied.
        is_callable = callable(value) and not isinstance(value, Formula | ufl.core.expr.Expr)
        self._checksums: dict[float, int] | None = {} if is_callable else None
        self._callable: Field | None = None

    def on(self, discrete: DiscreteProblem, factor: float = 1.0) -> "LoadTerm":
        """A new term of the same data times a factor, for the same problem at any degree."""
        grid = discrete.grid
        factors = [] if factor == 1 else [Uniform(grid, "weights", factor)]
        return LoadTerm(discrete, self.slot, self._whole_field().on(grid), factors)

    def whole_expression(self) -> Any:
        """A field that is constant in time, in UFL. Unlike `expression_at`, it is never a mean."""
        return self._expression if self._callable is None else self._whole_field().expression

    def _whole_field(self) -> Field:
        """The field, or a new interpolant of the callable whose means it holds."""
        if self._callable is None:
            return self.field
        (field := self._callable.on(self._grid)).update(self._cells)
        old = self.in_cells(0.0)
        new = self._grid.cell_integrals(field.expression, self._discrete.forms.dx)
        gap, size = total(self.comm, [np.abs(new - old).sum(), np.abs(old).sum()])
        if gap > _SAME_MEANS * size:
            warn_of_change(self.field.name)
        return field

    def sample(self, time: float = 0.0) -> Floats:
        """The vector at a time: nodal values, or a load. All loads but f append their sums."""
        vector = self._sample(time)
        if self._checksums is not None and self.field.varies_in_time:
            checksum = zlib.crc32(np.ascontiguousarray(vector).data)
            if total(self.comm, int(self._checksums.setdefault(time, checksum) != checksum)):
                warn_of_change(self.field.name)
        return vector

    def _sample(self, time: float) -> Floats:
        broken, grid, name = self._discrete.broken, self._grid, self.field.name
        if self.field.varies_in_time:
            grid.set_time(time)
            name += f" at t = {time:.6g}"
        if self.is_nodal:
            if self._exchange and isinstance(self.field, Cellwise):  # other cells have no say
                corners = self.field.at_cells()[:, None]
                values = grid.node_means(corners, self._exchange.cells)[self.nodes]
            else:
                values = self.field.at_nodes(self.nodes)
            where = grid.points[self.nodes]
            grid.require(np.isfinite(values), where, values, f"{name}: must be finite")
            return values
        self.field.update(self._cells)
        loads = [broken.vector(form) for form in self._forms]
        load = sum(loads, np.zeros(broken.size))
        broken.require_finite(load, f"{name}:")
        if self.field.is_interpolated and not self.field.varies_in_time and self.slot == "source":
            # Solutions keep the term, and its interpolant is large. Most need only its means.
            self._callable = self.field.on(grid)
            self.field = Cellwise(grid, name, self.in_cells(time) / grid.domain.volumes)
            del self._forms
        return load if self.slot == "source" else np.append(load, [each.sum() for each in loads])

    def expression_at(self, time: float) -> Any:
        """The field at a time, in UFL."""
        if self.field.varies_in_time:
            self.sample(time)
        return self._expression

    def in_cells(self, time: float) -> Floats:
        """The integral of the field over each owned cell, at a time."""
        return self._grid.cell_integrals(self.expression_at(time), self._discrete.forms.dx)

    def trace(self, times: Floats) -> Floats:
        """The field on a sample of this rank's cells (rows), at each time (columns)."""
        grid, cells = self._grid, self._cells[self._cells < self._grid.domain.owned_cells]
        lots = scrambled(grid.keys(grid.domain.midpoints[cells]))
        chosen = lots * total(self.comm, len(cells)) < TRACED / len(times)
        series = self.field.over_time(cells[chosen], times)
        with collective(self.comm):
            return np.array([values.ravel() for values in series]).T

    @cached_property
    def nodes(self) -> Indices:
        """The owned nodes at which nodal values are given."""
        holder = self._conditions.holder[: self._grid.nodes.size_local]
        if self._exchange:
            return np.flatnonzero(holder == self._discrete.problem.holder_of(self._exchange))
        return np.flatnonzero(holder == self.slot) if self._part else np.arange(len(holder))

    @cached_property
    def _cells(self) -> Any:
        domain, part = self._grid.domain, self._part
        if self._exchange:
            return self._exchange.cells
        return domain.cells if part is None else np.unique(domain.cells_behind(part.facets))

    @property
    def _expression(self) -> Any:
        value, forms = self.field.expression, self._discrete.forms
        if self._part and self._part.type == "open":  # its q is what the entering fluid brings
            value *= 0 if forms.beta is None else forms.inflow
        return fem.Constant(self._grid.mesh, 0.0) if isinstance(value, ufl.classes.Zero) else value

    @cached_property
    def _forms(self) -> list[fem.Form]:
        forms, value = self._discrete.forms, self._expression
        if isinstance(self.slot, PlacedWell):
            value *= forms.density(self.slot.fed.spread(self._grid.domain.owned_cells))
        if self._exchange:
            return [compile_form(forms.leakage(self._exchange, value))]
        if self._part is None:
            return [compile_form(forms.source(value))]
        pieces = self._conditions.pieces
        influxes = [forms.influx(value, facets) for i, facets in pieces if i == self.slot]
        return [self._grid.compiled(form) for form in influxes]


#: The fields of a load, each with its weight in time.
type Terms = list[tuple[LoadTerm, Weight]]


def terms_of(discrete: DiscreteProblem, load: Load, time: Time | None) -> Terms:
    """Read a load: its fields, each with its weight in time. Later changes reach none of them."""
    domain, end = discrete.grid.domain, time.end if time else 1.0
    lower, upper = (np.append(x, 0.0) for x in (domain.lower, domain.upper))
    bounds = dict(zip("xyz", zip(lower, upper, strict=True), strict=False), t=(0.0, end))
    given: dict[Slot, FieldLike] = {"source": load.source, "lifting": load.lifting}
    given.update(enumerate(discrete.problem.boundary_values(load)))
    given |= _by_slot("wells", "well", discrete.problem.wells, load.wells)
    given |= _by_slot("levels", "exchange", discrete.problem.exchanges, load.levels)
    terms, remembering = [], cache(cache)  # a callable of t is asked once for each time
    for slot, value in given.items():
        factors = []
        while isinstance(value, Multiplied):
            factors.append(value.factor)
            value = value.value
        if isinstance(slot, PlacedWell) and not slot.is_exchange:
            value = _uniform(slot, value)
        elif isinstance(value, Series):
            value = Separable([(1.0, value)])
        for shape, weight in _split(slot, with_time(value) if time else value, bounds):
            if isinstance(weight, Series) and time:
                weight.warn_if_short(key_of(slot), end)
                weight = deepcopy(weight).on_steps(time.instants)
            elif callable(weight):
                weight = remembering(weight)
            terms.append((term := LoadTerm(discrete, slot, shape, factors), weight))
            if isinstance(value, Separable) and term.field.varies_in_time:
                raise InputError(f"{key_of(slot)}: a shape cannot depend on t")
            term.field.warn_if_frozen()
    return terms


def evaluated(weight: Weight, times: Floats) -> Floats:
    """The values of a weight in time, which is a formula, a series or a callable, at some times."""
    if isinstance(weight, str):
        return np.broadcast_to(Formula(weight, "t")(t=times), times.shape)
    if isinstance(weight, Series):
        return weight(times)
    return np.array([float(weight(time)) for time in times])


def key_of(slot: Slot) -> str:
    """The key by which case files and messages name a slot, such as ``equation.source``."""
    if isinstance(slot, PlacedWell):
        return slot.key
    if isinstance(slot, PlacedExchange):
        return f"{slot.key}.level"
    return f"equation.{slot}" if isinstance(slot, str) else f"boundary[{slot}].value"


def _by_slot(
    key: str, kind: str, slots: Mapping[str, Slot], values: Mapping[str, Any] | None
) -> dict[Slot, FieldLike]:
    """Some values that are given by the names of wells or exchanges, by their slots."""
    for name in values or ():
        if name not in slots:
            known = ", ".join(slots) or "none"
            raise InputError(f"{key}: unknown {kind} {name!r}; there are: {known}")
    return {slots[name]: value for name, value in (values or {}).items()}


def _uniform(well: PlacedWell, value: Any) -> FieldLike:
    """The rate or the value of a well, as a field that is uniform in space."""
    if isinstance(value, str):
        with naming(well.key):
            formula = Formula(value, "t")
        value = value if formula.uses else float(formula())
    if value is None or (isinstance(value, Real) and not isinstance(value, bool)):
        return value
    if isinstance(value, str) or callable(value):
        return Separable([(1.0, value)])
    raise InputError(f"{well.key}: must be a number, a formula in t or a series")


def _split(
    slot: Slot, value: FieldLike, bounds: dict[str, Any]
) -> Iterator[tuple[FieldLike, Weight]]:
    """The terms of a field as pairs of a shape and a weight, a formula's text or a callable."""
    if isinstance(value, Separable):
        for shape, weight in value.terms:
            with naming(key_of(slot)):
                checked = weight if callable(weight) else Formula(str(weight), "t").text
            yield shape, checked
    elif isinstance(value, str):
        with naming(key_of(slot)):
            formula = Formula(value, [*"xyzt", *["diffusion"] * isinstance(slot, int)])
        terms = formula.separate(**bounds)
        yield from [(formula, "1")] if terms is None else [(s, w.text) for s, w in terms]
    elif value is not None:
        yield value, "1"
