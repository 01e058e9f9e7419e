"""The fields of a load, each split into shapes in space with weights in time."""

import zlib
from collections.abc import Iterator, Sequence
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
    as_field,
    times,
)
from cem_dolfinx.fields.snapshot import Snapshot, warn_of_change
from cem_dolfinx.fields.time_series import Series
from cem_dolfinx.parallel import Floats, Indices, collective, scrambled, total
from cem_dolfinx.problem.problem import Load
from cem_dolfinx.problem.time import Time
from cem_dolfinx.problem.wells import PlacedWell

#: Data that cannot be split is traced at about so many pairs of a cell and a time at most.
TRACED = 4e6

#: Where a field enters: ``"source"``, ``"lifting"``, the index of a condition, or a well.
type Slot = str | int | PlacedWell
#: A weight in time: the text of a formula, or a callable.
type Weight = Any


class LoadTerm:
    """One field of a load, as it was when the load was read.

    Attributes:
        slot: Where the field enters the equation.
        field: The field, whose functions and constants are copies.
        is_nodal: Whether the field gives values at nodes (Dirichlet data, a lifting), not a load.
    """

    def __init__(
        self, discrete: DiscreteProblem, slot: Slot, value: FieldLike, factors: Sequence[Field] = ()
    ) -> None:
        problem = discrete.problem
        self.slot, self._discrete, self._grid = slot, discrete, problem.grid
        self.comm, self._conditions = problem.comm, problem.conditions
        self._part = problem.conditions.parts[slot] if isinstance(slot, int) else None
        part, key, diffusion = self._part, key_of(slot), problem.diffusion.largest
        self.is_nodal = part.type == "dirichlet" if part else slot == "lifting"
        if part and not self.is_nodal:
            field = surface_field(problem.grid, key, value, part.facets, diffusion)
        else:
            field = as_field(problem.grid, key, value, diffusion if part else None)
        self.field = reduce(times, factors, Snapshot(problem.grid.clock).of(field, diffusion))
        # The checksum of each sample of a callable, which cannot be copied.
        is_callable = callable(value) and not isinstance(value, Formula | ufl.core.expr.Expr)
        self._checksums: dict[float, int] | None = {} if is_callable else None

    def sample(self, time: float = 0.0) -> Floats:
        """The vector at a time: nodal values, or a load. A condition or a well appends its sums."""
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
            values = self.field.at_nodes(self.nodes)
            where = grid.points[self.nodes]
            grid.require(np.isfinite(values), where, values, f"{name}: must be finite")
            return values
        self.field.update(self._cells)
        loads = [broken.vector(form) for form in self._forms]
        load = sum(loads, np.zeros(broken.size))
        broken.require_finite(load, f"{name}:")
        if self.field.is_interpolated and not self.field.varies_in_time:
            # Solutions keep the term, and its interpolant is large. They need only its means.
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
        return np.flatnonzero(holder == self.slot) if self._part else np.arange(len(holder))

    @cached_property
    def _cells(self) -> Any:
        domain, part = self._grid.domain, self._part
        return domain.cells if part is None else np.unique(domain.cells_behind(part.facets))

    @property
    def _expression(self) -> Any:
        value = self.field.expression
        return fem.Constant(self._grid.mesh, 0.0) if isinstance(value, ufl.classes.Zero) else value

    @cached_property
    def _forms(self) -> list[fem.Form]:
        forms, value = self._discrete.forms, self._expression
        if isinstance(self.slot, PlacedWell):
            value *= forms.density(self.slot.fed.spread(self._grid.domain.owned_cells))
        if self._part is None:
            return [fem.form(forms.source(value))]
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
    given.update({_well(discrete, name): rate for name, rate in (load.wells or {}).items()})
    terms, remembering = [], cache(cache)  # a callable of t is asked once for each time
    for slot, value in given.items():
        factors = []
        while isinstance(value, Multiplied):
            factors.append(value.factor)
            value = value.value
        if isinstance(slot, PlacedWell):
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
    return f"equation.{slot}" if isinstance(slot, str) else f"boundary[{slot}].value"


def _well(discrete: DiscreteProblem, name: str) -> PlacedWell:
    if name not in (wells := discrete.problem.wells):
        raise InputError(f"wells: unknown well {name!r}; there are: {', '.join(wells) or 'none'}")
    return wells[name]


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
