"""The data f, g and q as vectors: a few shapes in space, each with a weight in time."""

from collections import deque
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from cem_dolfinx.discrete.closed_flows import require_balance
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.loads.lifting import (
    HarmonicExtension,
    initial_level,
    nodal_values,
    steady_level,
)
from cem_dolfinx.discrete.loads.load_term import (
    LoadTerm,
    Slot,
    Terms,
    Weight,
    evaluated,
    key_of,
    terms_of,
)
from cem_dolfinx.discrete.loads.missed_pulses import warn_of_pulse
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.parallel import Floats, collective, total
from cem_dolfinx.problem.exchanges import PlacedExchange
from cem_dolfinx.problem.problem import Load
from cem_dolfinx.problem.time import Time
from cem_dolfinx.problem.wells import PlacedWell

#: A given lifting may miss the Dirichlet values by the first share of its range, plus the second of
#: its size for rounding.
_MISFIT, _ROUNDING = 1e-6, 1e-12

#: The vector that each slot's field gives at one time.
type Sample = dict[Slot, Floats]


class SeparatedLoad:
    """A load, split as far as its form shows into shapes that have weights in time.

    Args:
        discrete: The discrete problem, on whose broken space the shapes live.
        load: The user's data, or its terms if they have been read.
        time: The interval over which the split must hold; None for a steady problem.
        extension: If given, g̃ is smooth as in the paper: the load's own, or the harmonic one.
            Otherwise g̃ is the level of u at all nodes but the Dirichlet ones.
        level: The constant taken out of u; by default it follows from the data or initial value.

    Attributes:
        terms: The fields of the load that are not zero, each with its weight in time.
        loose: The time-dependent fields that could not be split.
        varies_in_time: Whether any field or weight depends on t.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        load: Load | Terms,
        time: Time | None = None,
        extension: HarmonicExtension | None = None,
        level: float | None = None,
    ) -> None:
        self._discrete, self._time, self._level = discrete, time, level
        given = terms_of(discrete, load, time) if isinstance(load, Load) else load
        has_lifting = any(term.slot == "lifting" for term, _ in given)
        self.terms = present = [(d, w) for d, w in given if not d.field.is_zero]
        self._varying = [(d, w) for d, w in present if d.field.varies_in_time or w != "1"]
        self.varies_in_time = bool(self._varying)
        if self._varying and time is None:
            key = key_of(self._varying[0][0].slot)
            raise InputError(f"{key}: depends on t, but the problem has no [time]")
        self._sampled = [(d, w, None if d.field.varies_in_time else d.sample()) for d, w in present]
        self._extension = None if has_lifting else extension
        self._arrange(smooth=extension is not None)
        if has_lifting:
            self._check_lifting()
        if discrete.is_anchored:
            self._check_balance()

    @property
    def count(self) -> int:
        """The number of `shapes`."""
        return len(self._samples)

    @property
    def levelled(self) -> "SeparatedLoad":
        """A copy whose lifting g̃ is the level of u at all nodes but the Dirichlet ones."""
        data = copy(self)
        data._extension = None
        data._arrange(smooth=False)
        return data

    def _arrange(self, *, smooth: bool) -> None:
        """Sum the samples that have the same weight."""
        self._is_smooth = smooth
        self.loose: list[LoadTerm] = []
        self._samples: dict[Weight, Sample] = {"1": {}}
        for term, weight, vector in self._sampled:
            if term.slot == "lifting" and not smooth:
                continue
            if vector is None:
                self.loose.append(term)
            else:
                sample = self._samples.setdefault(weight, {})
                sample[term.slot] = sample.get(term.slot, 0) + vector
        if smooth and len(self._samples) > 1 and not self._samples["1"]:
            del self._samples["1"]  # otherwise it carries the level

    def shapes(self) -> Shapes:
        """A shape for each distinct weight in time. The `loose` fields are not among them."""
        discrete, shapes = self._discrete, self.shapes_of(list(self._samples.values()))
        if self._is_smooth:
            return shapes
        level = np.zeros(shapes.count)
        if self._level is not None:
            level[0] = self._level
        elif self._time is None:
            level[0] = steady_level(discrete, shapes)
        else:
            level[0] = initial_level(discrete, nodal_values(discrete, self._time.initial, 0.0))
        lifting = np.where(discrete.broken.fixed[:, None], shapes.lifting, level)
        return replace(shapes, lifting=lifting, level=level)

    def shapes_of(self, samples: Sequence[Sample]) -> Shapes:
        """The shapes of some samples, a column for each."""
        broken, problem = self._discrete.broken, self._discrete.problem
        conditions = problem.conditions
        holder = conditions.holder[: len(broken.fixed_nodes)]
        parts = np.array([index for index, _ in conditions.pieces])
        lifting, source, influx = (np.zeros((len(samples), broken.size)).T for _ in range(3))
        totals = np.zeros((problem.inlet_count, len(samples)))
        for column, sample in enumerate(samples):
            nodal = np.zeros(len(holder))
            for slot, vector in sample.items():
                if slot == "source":
                    source[:, column] += vector
                elif slot == "lifting":
                    nodal[holder < 0] = vector[holder < 0]
                elif isinstance(slot, PlacedExchange) and slot.is_fixed:
                    nodal[holder == problem.holder_of(slot)] = vector
                elif isinstance(slot, PlacedWell | PlacedExchange):
                    source[:, column] += vector[:-1]
                    totals[problem.inlet(slot.name), column] = vector[-1]
                elif conditions.parts[int(slot)].type == "dirichlet":
                    nodal[holder == slot] = vector
                else:
                    influx[:, column] += vector[: broken.size]
                    totals[np.flatnonzero(parts == slot), column] = vector[broken.size :]
            lifting[:, column] = broken.read(self._extension(nodal) if self._extension else nodal)
        return Shapes(lifting, source, influx, total(broken.comm, totals), np.zeros(len(samples)))

    def weights(self, times: Floats) -> Floats:
        """The weight of each shape (a row) at each time."""
        rows = []
        with collective(self._discrete.comm):
            for weight, sample in self._samples.items():
                rows.append(evaluated(weight, times))
                if not np.isfinite(rows[-1]).all():
                    key, time = key_of(next(iter(sample))), times[~np.isfinite(rows[-1])][0]
                    raise InputError(f"{key}: is not finite at t = {time:.6g}")
        return np.array(rows)

    def terms_at(self, times: Floats) -> Iterator[tuple[LoadTerm, Floats | None, Floats]]:
        """Each term: its field, its sample unless that varies, and its weight at some times."""
        for term, weight, vector in self._sampled:
            if term.slot != "lifting":
                with collective(self._discrete.comm):
                    weights = evaluated(weight, times)
                yield term, vector, weights

    def read_run(self) -> None:
        """Read the weights of all stages of the run now, and warn of pulses that the steps miss."""
        time = self._time
        assert time is not None
        deque(self.terms_at(time.stage_times()), maxlen=0)
        for term, weight in self._varying:
            if term.slot != "lifting":
                warn_of_pulse(term, weight, time)

    def _check_balance(self) -> None:
        """Raise unless the constant sources and influxes of each closed piece sum to zero."""
        broken = self._discrete.broken
        constant = [v for d, w, v in self._sampled if v is not None and w == "1" and not d.is_nodal]
        load = sum((vector[: broken.size] for vector in constant), np.zeros(broken.size))
        require_balance(broken, self._discrete.anchored, load)

    def _check_lifting(self) -> None:
        """Warn if the given lifting does not have the Dirichlet values at time 0."""
        broken = self._discrete.broken
        given, fixed = np.zeros((2, len(broken.fixed_nodes)))
        for term, weight, vector in self._sampled:
            if term.is_nodal:
                with collective(broken.comm):
                    factor = evaluated(weight, np.zeros(1))[0]
                values = term.sample() if vector is None else vector
                (given if term.slot == "lifting" else fixed)[term.nodes] += factor * values
        gap = broken.largest((given - fixed)[broken.fixed_nodes])
        span = Range.of(broken.comm, given)
        if gap > _MISFIT * span.width + _ROUNDING * span.size:
            warn(
                f"equation.lifting differs from the Dirichlet values by up to {gap:.3g}. "
                "The Dirichlet values hold; correct the lifting or leave it out."
            )
