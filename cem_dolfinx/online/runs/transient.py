"""Time-dependent runs: which way one takes, and its solutions with the estimates of their errors.

Without a tolerance, a run takes Galerkin steps in the space. With one, it takes them in the space
of its responses or, where those cannot serve, corrects every stage.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from cem_dolfinx.discrete.checks.maximum_principle import bounds
from cem_dolfinx.discrete.loads.lifting import initial_level, nodal_values
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.errors import SolveError
from cem_dolfinx.fields.scalar import FieldLike
from cem_dolfinx.offline.basis.automatic_layers import TARGET
from cem_dolfinx.online.iterative.energy_gmres import ErrorField
from cem_dolfinx.online.iterative.error_control import Equation, ErrorControl, warn_of_rounding
from cem_dolfinx.online.outputs.solution import Estimate, Instant, Origin, Solution
from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.responses.rational_krylov import Responses
from cem_dolfinx.online.responses.reduced_run import ReducedRun
from cem_dolfinx.online.runs.reference_run import ReferenceEstimate, ReferenceRun
from cem_dolfinx.online.runs.sampled_steps import Samples
from cem_dolfinx.online.stage_solvers.iterated_stages import SHARPER, CorrectedStages
from cem_dolfinx.online.stepping.scheme import STAGES
from cem_dolfinx.online.stepping.stepper import Stepper
from cem_dolfinx.online.systems.fine import FineSystem
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.online.systems.system import KEPT_SOLVERS, System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.problem import Load
from cem_dolfinx.problem.time import Time
from cem_dolfinx.progress import Progress, silent

#: The options of the fine solution, against which errors are measured.
FINE_OPTIONS: dict[str, Any] = {
    "convection": "implicit",
    "correctors": "static",
    "splitting": "state",
}


@dataclass(frozen=True, eq=False)
class Run:
    """What a run is asked for.

    Attributes:
        time: The interval, with all its options set.
        load: The load.
        data: Its data.
        tolerance: The relative error that it may have, if any.
        initial: u at time 0, a broken function.
        first: The step from which it starts.
        start: u at that step.
    """

    time: Time
    load: Load
    data: SeparatedLoad
    tolerance: float | None
    initial: Floats
    first: int
    start: Floats


class Transient:
    """Solves the time-dependent problem (20) on a space, and keeps the latest responses.

    Args:
        system: The space.
        accuracy: Its error control; None for the fine space, which has no error.
        progress: Told of each response.
    """

    def __init__(
        self, system: System, accuracy: ErrorControl | None, progress: Progress = silent
    ) -> None:
        self._system, self._accuracy, self._progress = system, accuracy, progress
        self._discrete, self._norms = system.discrete, system.norms
        self._responses: Responses | None = None

    def steps(
        self, load: Load, time: Time, tolerance: float | None, restart: tuple[int, FieldLike] | None
    ) -> Iterator[Solution]:
        """The solution at the start, and after each step. Bad data is refused at once."""
        discrete = self._discrete
        first, start = 0, (initial := nodal_values(discrete, time.initial, 0.0))
        data = SeparatedLoad(
            discrete, load, time, self._system.extension, initial_level(discrete, initial)
        )
        data.warn_of_pulses()
        if restart:
            first, start = restart[0], nodal_values(discrete, restart[1], time.instants[restart[0]])
        run = Run(time, load, data, tolerance, initial, first, start)
        return self._stepped(run) if tolerance is None else self._to_tolerance(run, tolerance)

    def _to_tolerance(self, run: Run, tolerance: float) -> Iterator[Solution]:
        """A run in the space of its responses, or else with corrected stages."""
        if run.time.convection == "explicit" or run.first == run.time.steps:
            yield from self._stepped(run)
            return
        # A restart from a step of the whole run goes on with that, so that it ends alike.
        found = self._respond(replace(run, first=0, start=run.initial), tolerance)
        if found and run.first and not found.passes(run.first, run.start, tolerance):
            found = self._respond(run, tolerance)
        if found is None:
            yield from self._stepped(run)
            return
        if self._accuracy is None and found.error.largest > tolerance:  # nothing else vets it
            warn_of_rounding(found.error.largest, tolerance)
        states = chain([found.start(run.first, run.start)], found.states(run.first))
        iterations = found.iterations if found.first == run.first else 0
        yield from self._solutions(run, states, self._samples(run), found, lambda: iterations)

    def _stepped(self, run: Run) -> Iterator[Solution]:
        """A run of single steps: Galerkin ones or, with a tolerance, corrected ones."""
        system, data, stages = self._system, run.data, None
        if self._accuracy is None:
            states = Stepper(system, data, run.time).states(run.first, run.start)
            return self._solutions(run, states, self._samples(run, ranges_only=True), None)
        if run.tolerance is not None:
            stages = CorrectedStages(self._discrete, self._accuracy, run.time, run.tolerance)
            if run.time.splitting != "paper" or system.problem.reaction is None:
                system, data = self._fine, data.levelled  # no stage needs the correctors
        states = Stepper(system, data, run.time, stages).states(run.first, run.start)
        samples, mean = self._samples(run), self._norms.mean(run.initial)
        respond = (lambda _: None) if stages else partial(self._respond, run)
        shadow = ReferenceRun(run.first, respond, partial(self._shadow_states, run))
        estimate = ReferenceEstimate(self._norms, run.time, samples, shadow, mean)
        return self._solutions(
            run, states, samples, estimate, lambda: stages.iterations if stages else 0
        )

    def _respond(self, run: Run, tolerance: float) -> ReducedRun | None:
        """The run in the space of its responses, if it is linear and its shapes are few."""
        discrete = self._discrete
        if discrete.problem.reaction is not None:
            return None
        excitation = RunInputs.of(run.data.levelled, run.time, run.first, run.start)
        if excitation is None:
            return None
        known = self._responses and self._responses.serving(excitation, tolerance)
        if self._responses is None or not known:
            self._responses = None  # free them before the next ones grow
            rungs = 30 if self._accuracy else KEPT_SOLVERS  # a direct solver factorises for each
            solve = self._accuracy.respond if self._accuracy else partial(_exact, self._system)
            self._responses = Responses(
                discrete, excitation, tolerance, self._progress, solve, rungs
            )
        if (found := self._responses.run(known or excitation, tolerance)) is None:
            self._responses = None
        return found

    def _shadow_states(self, run: Run) -> Iterator[State]:
        assert self._accuracy is not None
        time, tolerance = replace(run.time, **FINE_OPTIONS), run.tolerance or SHARPER * TARGET
        stages = CorrectedStages(self._discrete, self._accuracy, time, tolerance, as_shadow=True)
        return Stepper(self._fine, run.data.levelled, time, stages).states(run.first, run.start)

    @cached_property
    def _fine(self) -> FineSystem:
        return FineSystem(self._discrete, self._system.options)

    def _samples(self, run: Run, *, ranges_only: bool = False) -> Samples:
        comm, start = self._discrete.comm, self._start_range(run)
        return Samples(comm, run.first, run.time.steps, start, ranges_only=ranges_only)

    def _start_range(self, run: Run) -> Range:
        return Range.of(self._discrete.comm, np.append(run.initial, run.start))

    def _solutions(
        self,
        run: Run,
        states: Iterator[State],
        samples: Samples,
        estimate: Estimate | None,
        iterations: Callable[[], int] = int,
    ) -> Iterator[Solution]:
        time, previous = run.time, None
        origin = Origin([run.load], self._system.options, partial(self._bounds, run))
        for step, state in enumerate(states, run.first):
            if previous is not None:
                samples.record(step, state, previous)
            instant = Instant(time, step, previous, samples.past(step), estimate)
            own, remainder = replace(state), None  # the field that a caller builds goes with it
            if estimate is not None:
                find = self._galerkin_error if run.tolerance is None else self._measured
                remainder = partial(find, own, instant)
            yield Solution(
                own,
                origin,
                instant=instant,
                remainder=remainder,
                tolerance=run.tolerance,
                iterations=iterations(),
            )
            previous = state

    def _bounds(self, run: Run) -> Range:
        times = run.time.stage_times(STAGES[run.time.scheme])
        return bounds(self._discrete, run.data, times, self._start_range(run))

    def _measured(self, state: State, instant: Instant) -> ErrorField:
        """The error against the sharper run. That at the start is zero."""
        assert instant.estimate is not None
        exact = instant.estimate.field(instant.step) if instant.previous else state.fine
        error = exact - state.fine
        return ErrorField(error, self._norms.energy(error), 0.0, 0)

    def _galerkin_error(self, state: State, instant: Instant) -> ErrorField:
        """The error against the shadow or, if that is too rough to see it, from the residual."""
        assert isinstance(instant.estimate, ReferenceEstimate)
        with suppress(SolveError):
            measured = self._measured(state, instant)
            if measured.norm and measured.norm > 2 * instant.estimate.shadow.noise(instant.step):
                return measured
        return self._reconstructed(state, instant)

    def _reconstructed(self, state: State, instant: Instant) -> ErrorField:
        """The error of a Galerkin step, by elliptic reconstruction: 𝒜e = f + q − 𝒜u − ∂u/∂t.

        In the space, ∂u/∂t is what makes this residual orthogonal to it, whatever the scheme. What
        earlier steps have left of their errors does not show in it.
        """
        assert self._accuracy is not None
        system, operator, mass = self._system, self._discrete.operator, self._discrete.mass
        rate = ((instant.previous or state).fine - state.fine) / instant.span
        load = mass @ rate
        if system.problem.reaction is not None:
            load += self._discrete.reaction.load_of(state.fine, instant.time)
        steady = Equation(operator, state.particular, state.weights, load=load)
        residual = steady.residual(state.fine)
        residual -= mass @ system.projection(mass, residual)
        shifted = operator + mass / max(instant.time, instant.span)
        return self._accuracy.estimate(shifted, residual, state.fine, instant.past())


def _exact(system: System, operator: Operator, load: Floats, gain: float) -> tuple[Floats, int]:
    """A response from the fine space's own solver, which takes no iterations."""
    return system.projection(operator, load), 0
