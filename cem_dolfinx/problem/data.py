"""The data f, g and q as vectors: a few shapes in space, each with a weight in time."""

import warnings
from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.errors import AccuracyWarning, InputError, naming
from cem_dolfinx.parallel import Floats, Indices, collective, scrambled, total
from cem_dolfinx.problem import pulses
from cem_dolfinx.problem.callables import with_time
from cem_dolfinx.problem.discrete import DiscreteProblem
from cem_dolfinx.problem.fields import Field, FieldLike, Separable, Written, as_field
from cem_dolfinx.problem.formula import Formula
from cem_dolfinx.problem.lifting import HarmonicExtension, initial_level, nodal_values, steady_level
from cem_dolfinx.problem.norms import Range
from cem_dolfinx.problem.problem import Load
from cem_dolfinx.problem.series import Series
from cem_dolfinx.problem.shapes import Shapes
from cem_dolfinx.problem.surface import OnFacets, surface_field
from cem_dolfinx.problem.time import Time

#: Data that cannot be split is searched for pulses among about so many of its values.
TRACED = 4e6

#: Where a field enters: ``"source"``, ``"lifting"``, or the index of a boundary condition.
type Slot = str | int
#: The vector that each slot's field gives at one time.
type Sample = dict[Slot, Floats]
#: A weight in time: the text of a formula, or a callable.
type Weight = Any


class Datum:
    """One field of a load, which can be sampled again and again."""

    def __init__(self, discrete: DiscreteProblem, slot: Slot, value: FieldLike) -> None:
        problem = discrete.problem
        self.slot, self._discrete, self._grid = slot, discrete, problem.grid
        self.comm, self._conditions = problem.comm, problem.conditions
        self._part = problem.conditions.parts[slot] if isinstance(slot, int) else None
        part, key, diffusion = self._part, _key(slot), problem.diffusion.largest
        self.is_nodal = part.type == "dirichlet" if part else slot == "lifting"
        if part and not self.is_nodal:
            self.field: Field = surface_field(problem.grid, key, value, part.facets, diffusion)
        else:
            self.field = as_field(problem.grid, key, value, diffusion if part else None)

    def sample(self, time: float = 0.0) -> Floats:
        """The vector at a time: nodal values, or an assembled load."""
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
        return np.append(load, [piece.sum() for piece in loads]) if self._part else load

    def trace(self, times: Floats) -> Floats:
        """Its values on some of this rank's cells (rows), at each time."""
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

    @cached_property
    def _forms(self) -> list[fem.Form]:
        forms, value = self._discrete.forms, self.field.expression
        if isinstance(value, ufl.classes.Zero):
            value = fem.Constant(self._grid.mesh, 0.0)
        if self._part is None:
            return [fem.form(forms.source(value))]
        pieces = self._conditions.pieces
        influxes = [forms.influx(value, facets) for i, facets in pieces if i == self.slot]
        return [self._grid.compiled(form) for form in influxes]


class Data:
    """A load, split as far as its form shows into shapes that have weights in time.

    Args:
        discrete: The problem.
        load: The load.
        time: The interval over which the split must hold; None for a steady problem.
        extension: With it, g̃ is smooth as in the paper: the load's own, or the harmonic one.
            Without, g̃ is the level of u at all nodes but the Dirichlet ones.
        level: That level, if it is not to follow from the data or the initial value.

    Attributes:
        loose: The time-dependent fields that could not be split.
        varies_in_time: Whether anything does.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        load: Load,
        time: Time | None = None,
        extension: HarmonicExtension | None = None,
        level: float | None = None,
    ) -> None:
        self._discrete, self._time, self._level = discrete, time, level
        self._terms = _terms(discrete, load, time)
        present = [(datum, weight) for datum, weight in self._terms if not datum.field.is_zero]
        varying = [d for d, weight in present if d.field.varies_in_time or weight != "1"]
        self.varies_in_time = bool(varying)
        if varying and time is None:
            key = _key(varying[0].slot)
            raise InputError(f"{key}: depends on t, but the problem has no [time]")
        self._sampled = [(d, w, None if d.field.varies_in_time else d.sample()) for d, w in present]
        self._extension = extension if load.lifting is None else None
        self._arrange(smooth=extension is not None)
        if load.lifting is not None:
            self._check_lifting()

    @property
    def levelled(self) -> "Data":
        """The same data, with the level of u for its lifting."""
        data = copy(self)
        data._extension = None
        data._arrange(smooth=False)
        return data

    def _arrange(self, *, smooth: bool) -> None:
        """Sum the samples that have the same weight."""
        self._is_smooth = smooth
        self.loose: list[Datum] = []
        samples: dict[Weight, Sample] = {"1": {}}
        for datum, weight, vector in self._sampled:
            if datum.slot == "lifting" and not smooth:
                continue
            if vector is None:
                self.loose.append(datum)
            else:
                sample = samples.setdefault(weight, {})
                sample[datum.slot] = sample.get(datum.slot, 0) + vector
        if smooth and len(samples) > 1 and not samples["1"]:
            del samples["1"]  # otherwise it carries the level
        self._samples, self._weights = list(samples.values()), list(samples)

    def shapes(self) -> Shapes:
        """The shapes that the form of the data shows."""
        discrete, shapes = self._discrete, self.shapes_of(self._samples)
        if self._is_smooth:
            return shapes
        level = np.zeros(shapes.count)
        if self._level is not None:
            level[0] = self._level
        elif self._time is None:
            level[0] = steady_level(discrete, shapes)
        else:
            level[0] = initial_level(discrete, nodal_values(discrete, self._time.initial, 0.0))
        return shapes.at_level(level, discrete.broken.fixed)

    def shapes_of(self, samples: Sequence[Sample]) -> Shapes:
        """The shapes of some samples, a column for each."""
        broken, conditions = self._discrete.broken, self._discrete.problem.conditions
        holder = conditions.holder[: len(broken.fixed_nodes)]
        parts = np.array([index for index, _ in conditions.pieces])
        lifting, source, influx = (np.zeros((len(samples), broken.size)).T for _ in range(3))
        totals = np.zeros((len(parts), len(samples)))
        for column, sample in enumerate(samples):
            nodal = np.zeros(len(holder))
            for slot, vector in sample.items():
                if slot == "source":
                    source[:, column] = vector
                elif slot == "lifting":
                    nodal[holder < 0] = vector[holder < 0]
                elif conditions.parts[int(slot)].type == "dirichlet":
                    nodal[holder == slot] = vector
                else:
                    influx[:, column] += vector[: broken.size]
                    totals[parts == slot, column] = vector[broken.size :]
            lifting[:, column] = broken.read(self._extension(nodal) if self._extension else nodal)
        return Shapes(lifting, source, influx, total(broken.comm, totals), np.zeros(len(samples)))

    def weights(self, times: Floats) -> Floats:
        """The weight of each shape (a row) at each time."""
        rows = []
        with collective(self._discrete.comm):
            for weight, sample in zip(self._weights, self._samples, strict=True):
                rows.append(_evaluated(weight, times))
                if not np.isfinite(rows[-1]).all():
                    time = times[~np.isfinite(rows[-1])][0]
                    raise InputError(f"{_key(next(iter(sample)))}: is not finite at t = {time:.6g}")
        return np.array(rows)

    def warn_of_pulses(self, time: Time) -> None:
        """Warn of data that comes and goes within a step."""
        comm, ends = self._discrete.comm, pulses.end_times(time)
        for datum, weight, vector in self._sampled:
            if datum.slot == "lifting" or (vector is not None and weight == "1"):
                continue
            if vector is None:
                field = datum.field.sampled if isinstance(datum.field, OnFacets) else datum.field
                formula = field.formula if isinstance(field, Written) else None
                times = pulses.inner_times(time, 400, formula.numbers if formula else [])
                values = datum.trace(np.append(times, ends))
            else:
                numbers = _numbers(weight)
                is_quick = isinstance(weight, str | Series)
                times = pulses.inner_times(time, 100_000 if is_quick else 4000, numbers)
                with collective(comm):
                    values = _evaluated(weight, np.append(times, ends))[None]
            if (when := pulses.first_pulse(comm, time, times, values)) < np.inf:
                pulses.warn_of_pulse(_key(datum.slot), time, when)

    def _check_lifting(self) -> None:
        """Warn if the given lifting does not have the Dirichlet values at time 0."""
        broken = self._discrete.broken
        given, fixed = np.zeros((2, len(broken.fixed_nodes)))
        for datum, weight in self._terms:
            if datum.is_nodal:
                with collective(broken.comm):
                    factor = _evaluated(weight, np.zeros(1))[0]
                (given if datum.slot == "lifting" else fixed)[datum.nodes] += (
                    factor * datum.sample()
                )
        gap = broken.largest((given - fixed)[broken.fixed_nodes])
        span = Range.of(broken.comm, given)
        if gap > 1e-6 * span.width + 1e-12 * span.size:
            warnings.warn(
                f"equation.lifting differs from the Dirichlet values by up to {gap:.3g}. "
                "The Dirichlet values hold; correct the lifting or leave it out.",
                AccuracyWarning,
                stacklevel=2,
            )


def _terms(discrete: DiscreteProblem, load: Load, time: Time | None) -> list[tuple[Datum, Weight]]:
    """The fields of a load, each with its weight in time."""
    domain, end = discrete.grid.domain, time.end if time else 1.0
    lower, upper = (np.append(x, 0.0) for x in (domain.lower, domain.upper))
    bounds = dict(zip("xyz", zip(lower, upper, strict=True), strict=False), t=(0.0, end))
    given: dict[Slot, FieldLike] = {"source": load.source, "lifting": load.lifting}
    given.update(enumerate(discrete.problem.boundary_values(load)))
    terms = []
    for slot, value in given.items():
        if isinstance(value, Series):
            value = Separable([(1.0, value)])
        for shape, weight in _split(slot, with_time(value) if time else value, bounds):
            if isinstance(weight, Series) and time:
                weight.warn_if_short(_key(slot), end)
                weight = weight.on_steps(time.instants)
            terms.append((datum := Datum(discrete, slot, shape), weight))
            if isinstance(value, Separable) and datum.field.varies_in_time:
                raise InputError(f"{_key(slot)}: a shape cannot depend on t")
            datum.field.warn_if_frozen()
    return terms


def _evaluated(weight: Weight, times: Floats) -> Floats:
    if isinstance(weight, str):
        return np.broadcast_to(Formula(weight, "t")(t=times), times.shape)
    if isinstance(weight, Series):
        return weight(times)
    return np.array([float(weight(time)) for time in times])


def _numbers(weight: Weight) -> list[float]:
    """Those that may be times at which a weight switches."""
    if isinstance(weight, Series):
        return weight.times.tolist()
    return Formula(weight, "t").numbers if isinstance(weight, str) else []


def _key(slot: Slot) -> str:
    return f"equation.{slot}" if isinstance(slot, str) else f"boundary[{slot}].value"


def _split(
    slot: Slot, value: FieldLike, bounds: dict[str, Any]
) -> Iterator[tuple[FieldLike, Weight]]:
    """The terms of a field as pairs of a shape and a weight, a formula's text or a callable."""
    if isinstance(value, Separable):
        for shape, weight in value.terms:
            with naming(_key(slot)):
                checked = weight if callable(weight) else Formula(str(weight), "t").text
            yield shape, checked
    elif isinstance(value, str):
        with naming(_key(slot)):
            formula = Formula(value, [*"xyzt", *["diffusion"] * isinstance(slot, int)])
        terms = formula.separate(**bounds)
        yield from [(formula, "1")] if terms is None else [(s, w.text) for s, w in terms]
    elif value is not None:
        yield value, "1"
