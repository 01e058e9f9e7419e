"""The error that the steps' length causes, from a second run with other steps.

A run with half the steps costs half as much. By Richardson's rule it differs from the run by
2ᵖ − 1 times that one's error, for a scheme of order p. That needs many like steps, and data that
switches only between pairs of them. Otherwise the second run has twice the steps, and counts as
exact. So it does for a run in the space of its responses, where steps cost next to nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.norms import Norms
from cem_dolfinx.errors import SolveError
from cem_dolfinx.online.functionals.functional import Functional
from cem_dolfinx.online.outputs.step_errors import StepErrors
from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.responses.reduced_run import ReducedRun
from cem_dolfinx.online.responses.reduced_steps import ReducedSteps
from cem_dolfinx.online.run_norms import RunError, StepNorms
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats, Indices, total
from cem_dolfinx.problem.time import FINE_OPTIONS, INSIDE, Time

#: Steps are paired in a run of at least so many, if none is this many times as long as the next.
FEWEST_PAIRED, LIKE = 12, 1.5
#: The data switches if a weight jumps by the first share of its range from one step to the next; or
#: within a step, if it also changes there by so many times as much as in the steps beside it.
SWITCH, SUDDEN = 1e-3, 4
#: Two runs are compared at about so many steps that are spread evenly, at so many that follow the
#: start in geometric progression, and after so many of the largest switches.
EVEN, EARLY, SWITCHES = 14, 6, 6
#: What the difference from paired steps is divided by, for schemes of 1 and 2 stages: just after a
#: switch, and later. Fronts and abrupt starts lower the order p, so that is less than 2ᵖ − 1.
DIVISORS = {1: (0.7, 0.75), 2: (1.8, 2.7)}
#: Between the steps, the data may depart by this share from the shapes that they have shown.
ROUGHLY = 1e-4


class Pairing:
    """The steps at which a run is compared with another, and those that are taken in pairs.

    Args:
        time: The run's interval.
        first: The step from which it starts.
        data: Its load.

    Attributes:
        ends: The steps at which a pair, or a step that is left over, ends; None if pairs won't do.
        compared: The steps at which the run is compared.
        starts: The steps at which the run starts, or its data switches.
    """

    def __init__(self, time: Time, first: int, data: SeparatedLoad) -> None:
        self._time, (between, within) = time, _switches(time, first, data)
        self.starts = first + np.append(0, np.flatnonzero(between))
        bounds = [*self.starts.tolist(), time.steps]
        pairs = np.concatenate([np.append(np.arange(a, b, 2)[1:], b) for a, b in pairwise(bounds)])
        self.ends = pairs if not within.any() and self._allows_pairs(first, bounds) else None

        count, sizes = time.steps - first, np.maximum(between, within)
        largest = np.argsort(-sizes, kind="stable")[:SWITCHES]
        after = first + 1 + np.append(0, largest[sizes[largest] > 0])
        spread = first + np.append(np.linspace(1, count, EVEN), np.geomspace(1, count, EARLY))
        wanted = np.append(np.rint(spread).astype(int), after)
        wanted = wanted if self.ends is None else pairs[np.searchsorted(pairs, wanted)]
        self.compared: Indices = np.union1d(
            wanted, np.append(after, (after + 1).clip(max=time.steps))
        )

    def _allows_pairs(self, first: int, bounds: list[int]) -> bool:
        time = self._time
        ratios = np.abs(np.diff(np.log(time.lengths[first:])))
        is_plain = all(getattr(time, key) == value for key, value in FINE_OPTIONS.items())
        is_long = time.steps - first >= FEWEST_PAIRED and np.diff(bounds).min() > 1
        return bool(is_plain and is_long and ratios.max() <= np.log(LIKE))


def _switches(time: Time, first: int, data: SeparatedLoad) -> tuple[Floats, Floats]:
    """For each step from ``first`` on, the size of the switch at its start and of one within it."""
    starts, ends = time.instants[first:-1], time.instants[first + 1 :]
    early, late = data.weights(starts + INSIDE * ends), data.weights(ends * (1 - INSIDE))
    ranges = np.ptp(np.hstack([early, late]), axis=1, keepdims=True)
    ranges[ranges == 0] = 1
    between = np.append(0, (np.abs(early[:, 1:] - late[:, :-1]) / ranges).max(axis=0))
    changes = np.abs(late - early) / ranges
    beside = np.pad(changes, [(0, 0), (1, 1)], mode="edge")
    within = (changes * (changes > SUDDEN * np.maximum(beside[:, :-2], beside[:, 2:]))).max(axis=0)
    return between * (between > SWITCH), within * (within > SWITCH)


class SecondRun:
    """Compares a run of single steps with one of other steps, as far as it is asked to.

    Args:
        time: The run's interval.
        first: The step from which it starts.
        start: Its u there, a broken function.
        pairing: Its `Pairing`.
        step: Gives the states of the same run for an interval, from a step of that on.
        norms: The problem's norms.
    """

    def __init__(
        self,
        time: Time,
        first: int,
        start: Floats,
        pairing: Pairing,
        step: Callable[[Time, int], Iterator[State]],
        norms: Norms,
    ) -> None:
        self._time, self._first, self._start, self._pairing = time, first, start, pairing
        self._step, self._norms = step, norms
        self._own: dict[int, State | Floats] = {}
        self._errors: dict[bool, dict[int, tuple[StepNorms, Floats]]] = {False: {}, True: {}}
        self._others: dict[bool, Iterator[tuple[int, State]]] = {}

    def record(self, step: int, state: State, previous: State) -> None:
        """Take note of a step of the run: as a few numbers if it can, or else as a field."""
        if step in self._pairing.compared:
            keeps_shapes = step == self._first + 1 or state.particular is previous.particular
            is_small = state.system.is_reduced and keeps_shapes
            self._own[step] = state.without_field() if is_small else state.without_field().fine

    def errors(self, step: int, closely: bool) -> StepErrors:
        """The errors up to a step: by pairs, unless they won't do or it is asked ``closely``."""
        steps, ends = self._pairing.compared[self._pairing.compared <= step], self._pairing.ends
        is_rough = not closely and ends is not None and bool(np.isin(steps, ends).any())
        steps = steps[np.isin(steps, ends)] if is_rough and ends is not None else steps
        norms, errors = zip(*(self._error(n, is_rough) for n in steps.tolist()), strict=True)

        def measure(functional: Functional) -> tuple[Floats, Floats]:
            fields = self._start, *map(self._field, steps.tolist()), *errors
            values = total(functional.comm, [functional.matrix @ each for each in fields])
            return values[: len(steps) + 1], values[len(steps) + 1 :]

        run = RunError.of(list(norms), self._initial_mean, self._norms)
        is_abrupt = np.isin(steps - 1 - is_rough, self._pairing.starts)
        return StepErrors(steps, run, self._start, measure, is_abrupt, is_rough)

    @cached_property
    def _initial_mean(self) -> float:
        return self._norms.mean(self._start)

    def _field(self, step: int) -> Floats:
        own = self._own[step]
        return own.without_field().fine if isinstance(own, State) else own

    def _error(self, step: int, in_pairs: bool) -> tuple[StepNorms, Floats]:
        """The norms of the error at a step, and that error. Steps must be asked for in turn."""
        known, norms = self._errors[in_pairs], self._norms
        if step not in known:
            u, time = self._field(step), float(self._time.instants[step])
            if in_pairs not in self._others:
                self._others[in_pairs] = self._paired() if in_pairs else self._halved()
            try:
                error = next(s for n, s in self._others[in_pairs] if n == step).fine - u
            except (SolveError, StopIteration):
                known[step] = StepNorms(time, np.inf, np.inf, 1.0, 0.0, 1.0), np.zeros(len(u))
                return known[step]
            if in_pairs:
                early, late = DIVISORS[self._time.tableau.stages]
                error /= early if step - 2 in self._pairing.starts else late
            mean = norms.mean(u)
            measured = StepNorms(time, 0.0, norms.l2(error), 1.0, mean, norms.l2(u - mean))
            known[step] = measured, error
            if step == self._time.steps:
                del self._others[in_pairs]
        return known[step]

    def _paired(self) -> Iterator[tuple[int, State]]:
        """The states of the run with paired steps, each with the number of the run's own step."""
        first, ends = self._first, self._pairing.ends
        assert ends is not None
        time = self._time.ending_at(self._time.instants[np.union1d([0, first], ends)])
        return zip([first, *ends.tolist()], self._step(time, int(first > 0)), strict=False)

    def _halved(self) -> Iterator[tuple[int, State]]:
        """The states of the run with halved steps, after each of the run's own steps."""
        states = enumerate(self._step(self._time.halved(), 2 * self._first), 2 * self._first)
        return ((number // 2, state) for number, state in states if not number % 2)


def in_responses(found: ReducedRun, data: SeparatedLoad, pairing: Pairing) -> StepErrors | None:
    """The errors of a run in the space of its responses; None if its data has further shapes."""
    inputs, space, first = found.inputs, found.space, found.first
    finer = RunInputs.of(data, inputs.time.halved(), 2 * first, inputs.initial)
    if finer is None or (finer := finer.by_shapes_of(inputs, space.comm, ROUGHLY)) is None:
        return None
    steps = pairing.compared
    finer = replace(finer, wanted=2 * (steps - first))
    halved = ReducedSteps(space, found.reference.size, finer)
    if not halved.is_bounded:
        return None
    own = np.array([found.reference.at(n - first) for n in [first, *steps.tolist()]])
    errors = np.array([halved.at(n) for n in (2 * (steps - first)).tolist()]) - own[1:]
    level, norms = float(inputs.shapes.level[0]), found.error.norms
    measured = space.step_norms(inputs.time.instants[steps], errors, own[1:], level)

    def measure(functional: Functional) -> tuple[Floats, Floats]:
        used = np.unique(functional.matrix.indices)
        rows = functional.matrix[:, used] @ space.functions[: own.shape[1], used].T
        values = total(functional.comm, rows).T
        return own @ values, errors @ values

    run = RunError(measured, found.error.initial_mean, norms)
    return StepErrors(steps, run, inputs.initial, measure, np.isin(steps - 1, pairing.starts))
