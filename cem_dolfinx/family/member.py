"""The solution of a family's member: a `Solution` that also has sensitivities."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial, reduce
from operator import or_
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_dolfinx.discrete.checks.maximum_principle import bounds
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.errors import InputError
from cem_dolfinx.family.models.reduced_model import ReducedModel
from cem_dolfinx.family.models.stages import Readings
from cem_dolfinx.mesh.point_location import as_points
from cem_dolfinx.online.iterative.energy_gmres import ErrorField
from cem_dolfinx.online.outputs.solution import Instant, Origin, Solution
from cem_dolfinx.online.outputs.step_errors import StepWatch
from cem_dolfinx.online.run_norms import RunError
from cem_dolfinx.online.runs.reference_run import ReferenceRun
from cem_dolfinx.online.runs.sampled_steps import Sample
from cem_dolfinx.online.runs.steady import closer_solution
from cem_dolfinx.online.runs.transient import closer_run
from cem_dolfinx.online.stepping.loads_in_time import Level, static
from cem_dolfinx.online.systems.fine import FineSystem
from cem_dolfinx.online.systems.state import State, StepRecord
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.solvers import one_thread

#: A run's error and range are taken at about so many steps, half of them early ones.
SAMPLED_STEPS = 40

#: The names of some fluxes, or of one.
type Fluxes = Sequence[str | int] | str | int | None
#: Gives the array ``[reading, value]`` of one member.
type Jacobian = Callable[[Readings], Floats]


class Member(Solution):
    """A member's solution at one time. It has all that a `Solution` has, and `sensitivity`.

    In a multiscale family, `probe`, `flux` and `sensitivity` stay off the fine mesh. The budget and
    the velocity assemble the member there, and the estimates solve it there.

    Attributes:
        values: The member's multipliers.
    """

    def __init__(
        self,
        problem: Problem,
        values: Floats,
        step: int,
        whole: Callable[[], Solution],
        jacobian: Jacobian,
    ) -> None:
        self.values, self.step, self.interval = values.copy(), step, problem.time
        self.time = float(problem.time.instants[step]) if problem.time else 0.0
        self.tolerance, self.iterations = None, 0
        self._base, self._make_whole, self._jacobian = problem, whole, jacobian

    def sensitivity(self, *, probes: ArrayLike | None = None, fluxes: Fluxes = None) -> Floats:
        """The derivatives of some probes and then of some fluxes by the `values`, at this time.

        The array is ``[observation, value]``. Times the values, it holds the derivatives by their
        logarithms.
        """
        steps = self.interval.steps + 1 if self.interval else 1
        points, names = requested(self._base, probes, fluxes)
        with one_thread():
            return self._jacobian(Readings.at_steps(points, names, np.array([self.step]), steps))

    @cached_property
    def _whole(self) -> Solution:
        with one_thread():
            return self._make_whole()

    def __getattr__(self, name: str) -> Any:
        """The private state that the methods of `Solution` work on, which is made on demand."""
        if not name.startswith("_") or name.startswith("__") or name in ("_whole", "_make_whole"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._whole, name)


class ReducedMember(Member):
    """A member whose probes and fluxes come from the reduced model."""

    def __init__(self, run: "MemberRun", step: int, jacobian: Jacobian) -> None:
        base = run.model.expansion.fine.members.base
        super().__init__(base, run.values, step, partial(run.solution, step), jacobian)
        self._run = run

    @cached_property
    def u(self) -> fem.Function:
        """The solution on the fine mesh."""
        field = self._run.field(self._run.ends[self.step])
        return self._base.grid.function(self._run.model.expansion.broken.join(field))

    def probe(self, points: ArrayLike) -> Floats:
        return self._run.table(as_points(self._base.domain, points), ())[self.step].copy()

    def flux(self, name: str | int) -> float:
        return float(
            self._run.table(np.empty((0, self._base.grid.dim)), (str(name),))[self.step, 0]
        )


class MemberRun:
    """All stages of one member in the reduced model, and what the fine mesh makes of them.

    Attributes:
        c: The coefficients at the start and at each stage.
        ends: The stage that each step ends with; the one stage, if the member is steady.
    """

    def __init__(self, model: ReducedModel, values: Floats) -> None:
        self.model, self.values, self.c = model, values, model.solved(values)
        self.ends: Indices = model.stages.states.indices
        self._fine, self._time = model.expansion.fine, model.expansion.discrete.problem.time
        self._tables: dict[tuple[bytes, tuple[str, ...]], Floats] = {}

    def table(self, points: Floats, names: tuple[str, ...]) -> Floats:
        """Some outputs, as ``[step, output]``."""
        if (key := (points.tobytes(), names)) not in self._tables:
            with one_thread():
                outputs = self.model.outputs(points, names)
                self._tables[key] = self.model.table(self.values, self.c, outputs)
        return self._tables[key]

    def field(self, stage: int) -> Floats:
        """The broken function u of a stage."""
        return self.model.field(self.c[stage], stage)

    def solution(self, step: int) -> Solution:
        """A step as a solution of the member's own fine equations, which can measure its error."""
        state, instant = self._state(self.ends[step]), None
        if time := self._time:
            previous = self._state(self.ends[step - 1]) if step else None
            inner = range(self.ends[step - 1] + 1, self.ends[step]) if step else ()
            state = replace(state, record=StepRecord(lambda: [self._state(i) for i in inner]))
            past = partial(self._past, step)
            instant = Instant(time, step, previous, past, self._run_error, self._watch)
        limits = partial(bounds, self._system.discrete, self._data, self._times, self._start)
        origin = Origin([self._data.terms], self._fine.options, limits, self._closer)
        return Solution(
            state, origin, instant=instant, error_field=partial(self._error, state, step)
        )

    def _closer(self, weights: Floats, step: int) -> Solution:
        if self._time:
            return closer_run(self._system, self._data.terms, self._time, weights, step)
        return closer_solution(self._system, [self._data.terms], weights, step)

    @cached_property
    def _watch(self) -> StepWatch:
        """The error of the steps, which is that of the member's run on the fine mesh."""
        assert self._time is not None

        @cache
        def fine() -> StepWatch:
            watch = deque(self._fine.solutions(self.values), maxlen=1)[0]._watch
            assert watch is not None
            return watch

        return StepWatch(self._time, lambda step, closely: fine().estimate(step, closely))

    @cached_property
    def _system(self) -> FineSystem:
        discrete = self._fine.discretized(self._fine.members.problem(self.values))
        return FineSystem(discrete, self._fine.options)

    @cached_property
    def _data(self) -> SeparatedLoad:
        return SeparatedLoad(self._system.discrete, self._system.problem.load, self._time)

    @cached_property
    def _times(self) -> Floats:
        """When the data is read: at the start, and for each stage."""
        return self._time.stage_times() if self._time else np.zeros(2)

    @cached_property
    def _levels(self) -> list[Level]:
        system, stages = self._system, self._time.tableau.stages if self._time else 1
        return list(static(system, self._data, self._times, stages, system.discrete.operator))

    def _state(self, stage: int) -> State:
        return State.of(*self._levels[stage], self.field(stage))

    @cached_property
    def _start(self) -> Range:
        return Range.of(self._system.comm, self.field(0)) if self._time else Range()

    @cached_property
    def _sampled(self) -> list[int]:
        """The steps at which the run is looked at."""
        last, half = len(self.ends) - 1, SAMPLED_STEPS // 2
        steps = np.append(np.geomspace(1, last, half), np.linspace(1, last, half))
        return np.unique(np.rint(steps).astype(int)).tolist()

    def _past(self, step: int) -> Range:
        steps = [*(each for each in self._sampled if each < step), step]
        return reduce(or_, (self._range(each) for each in steps), self._start)

    def _range(self, step: int) -> Range:
        if step not in self._ranges:
            self._ranges[step] = Range.of(self._system.comm, self.field(self.ends[step]))
        return self._ranges[step]

    @cached_property
    def _ranges(self) -> dict[int, Range]:
        return {}

    def _error(self, state: State, step: int) -> ErrorField:
        """The error of a step against the member's fine solution."""
        if self._time:
            exact = self._reference.field(step)
        else:
            exact = next(self._fine.solutions(self.values))._state.fine
            self._fine.release()
        error = exact - state.fine
        return ErrorField(error, self._system.norms.energy(error), 0.0, 0)

    @cached_property
    def _reference(self) -> ReferenceRun:
        assert self._time is not None
        norms, fine, values = self._system.norms, self._fine, self.values

        def states() -> Any:
            return (solution._state for solution in fine.solutions(values))

        return ReferenceRun(0, lambda _: None, states, norms, self._time, norms.mean(self.field(0)))

    def _run_error(self) -> RunError:
        *earlier, last = self._sampled
        samples = [Sample(step, 0.0, self.field(self.ends[step])) for step in earlier]
        return self._reference.run_error(samples, last, self._state(self.ends[last]))


def requested(
    problem: Problem, probes: ArrayLike | None, fluxes: Fluxes
) -> tuple[Floats, tuple[str, ...]]:
    """The points and the names of the fluxes that a user asks for. There must be some."""
    has_points = probes is not None and not (
        isinstance(probes, Sequence | np.ndarray) and not len(probes)
    )
    points = as_points(problem.domain, probes) if has_points else np.empty((0, problem.grid.dim))
    listed = [] if fluxes is None else [fluxes] if isinstance(fluxes, str | int) else fluxes
    if not len(points) + len(listed):
        raise InputError("probes, fluxes: give some points, or the names of some fluxes")
    return points, tuple(map(str, listed))
