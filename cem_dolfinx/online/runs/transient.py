"""Time-dependent runs: which way one takes, and its solutions with the estimates of their errors.

Without a tolerance, a run takes Galerkin steps in the space. With one, it takes them in the space
of its responses or, where those cannot serve, iterates every stage.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import chain
from typing import Any

import numpy as np

from cem_dolfinx.discrete.checks.maximum_principle import bounds
from cem_dolfinx.discrete.loads.lifting import initial_level, nodal_values
from cem_dolfinx.discrete.loads.load_term import Terms
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.errors import AccuracyWarning, SolveError
from cem_dolfinx.fields.scalar import Field, FieldLike, as_field
from cem_dolfinx.fields.snapshot import Snapshot
from cem_dolfinx.offline.basis.automatic_layers import TARGET
from cem_dolfinx.online.iterative.energy_gmres import ErrorField
from cem_dolfinx.online.iterative.error_control import warn_of_rounding
from cem_dolfinx.online.outputs.solution import Instant, Origin, Solution
from cem_dolfinx.online.outputs.step_errors import StepErrors, StepWatch
from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.responses.rational_krylov import Responses
from cem_dolfinx.online.responses.reduced_run import ReducedRun
from cem_dolfinx.online.runs.other_steps import Pairing, SecondRun, in_responses
from cem_dolfinx.online.runs.reference_run import ReferenceRun
from cem_dolfinx.online.runs.sampled_steps import Samples
from cem_dolfinx.online.stage_solvers.iterated_stages import SHARPER, IteratedStages
from cem_dolfinx.online.stage_solvers.stage_solver import DirectSolver, GalerkinSolver, StageSolver
from cem_dolfinx.online.stepping.stepper import Stepper
from cem_dolfinx.online.systems.equation import fine_residual
from cem_dolfinx.online.systems.fine import FineSystem, of_next_degree
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.online.systems.system import System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.problem import Load, Problem
from cem_dolfinx.problem.time import FINE_OPTIONS, Time


@dataclass(frozen=True, eq=False)
class Run:
    """What a run is asked for.

    Attributes:
        time: The interval, with all its options set.
        data: The load, as it was when the run was asked for.
        tolerance: The relative error that the run may have, if any.
        initial: u at time 0, a broken function.
        first: The step from which the run starts.
        start: u at step ``first``, a broken function.
        given: The initial value as a field, which a grid of another degree can read.
    """

    time: Time
    data: SeparatedLoad
    tolerance: float | None
    initial: Floats
    first: int
    start: Floats
    given: Field


def obstacle_to_responses(problem: Problem, time: Time) -> str | None:
    """What keeps a run from stepping in the space of its responses, whatever its data."""
    return problem.nonlinearity or (
        "explicit convection" if time.convection == "explicit" else None
    )


class Transient:
    """Solves the time-dependent problem (20) on a space, and keeps the latest responses.

    Args:
        solver: The space's own solver: a `DirectSolver`, or a `GalerkinSolver`.
    """

    def __init__(self, solver: StageSolver) -> None:
        self._solver, self._system = solver, solver.system
        self._discrete, self._norms = solver.system.discrete, solver.system.norms
        self._responses: Responses | None = None
        self._runs = 0  # those that the latest responses, or any that are yet to grow, could serve

    def steps(
        self,
        load: Load | Terms,
        time: Time,
        tolerance: float | None,
        restart: tuple[int, FieldLike] | None,
    ) -> Iterator[Solution]:
        """The solution at the start, and after each step. Bad data is refused at once."""
        discrete, grid = self._discrete, self._discrete.grid
        first, start = 0, (initial := nodal_values(discrete, time.initial, 0.0))
        level = initial_level(discrete, initial)
        data = SeparatedLoad(discrete, load, time, self._system.extension, level)
        data.read_run()
        if restart:
            first, start = restart[0], nodal_values(discrete, restart[1], time.instants[restart[0]])
        given = Snapshot(grid.clock).of(as_field(grid, "time.initial", time.initial))
        run = Run(time, data, tolerance, initial, first, start, given)
        return self._stepped(run) if tolerance is None else self._to_tolerance(run, tolerance)

    def _to_tolerance(self, run: Run, tolerance: float) -> Iterator[Solution]:
        """A run in the space of its responses, or else with iterated stages."""
        found = None
        if not obstacle_to_responses(self._system.problem, run.time) and run.first < run.time.steps:
            # A restart from a step of the whole run goes on with that, so that it ends alike.
            found = self._respond(replace(run, first=0, start=run.initial), tolerance)
            if found and run.first and not found.passes(run.first, run.start, tolerance):
                found = self._respond(run, tolerance)
        if found is None:
            yield from self._stepped(run)
            return
        is_vetted = isinstance(self._solver, GalerkinSolver)  # by its space, at the end
        if found.error.largest > tolerance and not is_vetted:
            warn_of_rounding(found.error.largest, tolerance)
        states = chain([found.start(run.first, run.start)], found.states(run.first))
        iterations = found.iterations if found.first == run.first else 0
        yield from self._solutions(run, states, found, lambda: iterations)

    def _stepped(self, run: Run) -> Iterator[Solution]:
        """A run of single steps: fine ones, Galerkin ones or, with a tolerance, iterated ones."""
        reference = None
        if isinstance(own := self._solver, GalerkinSolver):
            responds = run.tolerance is None and not self._system.problem.nonlinearity
            respond = partial(self._respond, run) if responds else lambda _: None
            states, mean = partial(self._reference_states, own, run), self._norms.mean(run.initial)
            reference = ReferenceRun(run.first, respond, states, self._norms, run.time, mean)
        solver, data = self._stage_solver(run, run.time)
        steps = Stepper(solver, data, run.time).states(run.first, run.start)
        return self._solutions(run, steps, reference, lambda: solver.iterations)

    def _stage_solver(self, run: Run, time: Time) -> tuple[StageSolver, SeparatedLoad]:
        """What solves the single steps of a run on some interval, and the data as it needs them."""
        if not isinstance(own := self._solver, GalerkinSolver) or run.tolerance is None:
            return own, run.data
        if self._system.problem.reaction is not None and time.splitting == "paper":
            return IteratedStages(own.system, own.control, time, run.tolerance), run.data
        return IteratedStages(self._fine, own.control, time, run.tolerance), run.data.levelled

    def _other_steps(self, run: Run, time: Time, first: int) -> Iterator[State]:
        """The states of a run with other steps, which has been warned of all but their length."""
        solver, data = self._stage_solver(run, time)
        if isinstance(solver, IteratedStages) and solver.system is self._fine:
            solver = self._cheaper(solver, time)
        states = Stepper(solver, data, time).states(first, run.start)
        while True:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                if (state := next(states, None)) is None:
                    return
            yield state

    def _step_watch(
        self, run: Run, reference: ReducedRun | ReferenceRun | None
    ) -> tuple[StepWatch, SecondRun]:
        """What estimates the error of a run's steps, and the second run that it may need."""
        pairing, steps = Pairing(run.time, run.first, run.data), partial(self._other_steps, run)
        second = SecondRun(run.time, run.first, run.start, pairing, steps, self._norms)

        @cache
        def by_responses() -> StepErrors | None:
            found = reference.responses if isinstance(reference, ReferenceRun) else reference
            return in_responses(found, run.data.levelled, pairing) if found else None

        return StepWatch(run.time, lambda *asked: by_responses() or second.errors(*asked)), second

    def _respond(self, run: Run, tolerance: float) -> ReducedRun | None:
        """A linear run in the space of its responses, or None if single steps are cheaper.

        Each run that takes single steps adds their cost to what responses may take. So many runs
        come to share responses that would not pay for one.
        """
        inputs = RunInputs.of(run.data.levelled, run.time, run.first, run.start)
        if inputs is None:
            return None
        known = self._responses and self._responses.serving(inputs, tolerance)
        if self._responses and not known:
            self._responses, self._runs = None, 0
        self._runs += 1
        if self._responses is None:
            prices = self._solver.prices(run.time)
            if not prices.affords(prices.expected_responses(len(inputs.weights)), self._runs):
                return None
            self._responses = Responses(self._solver, inputs, tolerance)
        return self._responses.run(known or inputs, tolerance, self._runs)

    def _reference_states(self, own: GalerkinSolver, run: Run) -> Iterator[State]:
        """The states of the reference run that measures another's error, by single steps."""
        time, tolerance = replace(run.time, **FINE_OPTIONS), run.tolerance or SHARPER * TARGET
        solver = IteratedStages(self._fine, own.control, time, tolerance, as_reference=True)
        stepper = Stepper(self._cheaper(solver, time, tolerance < TARGET), run.data.levelled, time)
        return stepper.states(run.first, run.start)

    def _cheaper(self, iterated: IteratedStages, time: Time, refines: bool = False) -> StageSolver:
        """Iterated stages or the fine solver, for a run that only serves to estimate an error."""
        direct = DirectSolver(self._fine, refines=refines)
        return direct if direct.prices(time).steps < iterated.prices(time).steps else iterated

    @cached_property
    def _fine(self) -> FineSystem:
        return FineSystem(self._discrete, self._system.options)

    def _solutions(
        self,
        run: Run,
        states: Iterator[State],
        reference: ReducedRun | ReferenceRun | None,
        iterations: Callable[[], int],
    ) -> Iterator[Solution]:
        """Wrap the states of a run as solutions, whose errors ``reference`` measures if given."""
        time, comm, previous = run.time, self._discrete.comm, None
        start = Range.of(comm, np.append(run.initial, run.start))
        samples = Samples(comm, run.first, time.steps, start, ranges_only=reference is None)
        limits = partial(bounds, self._discrete, run.data, time.stage_times(), start)
        closer = partial(closer_run, self._system, run.data.terms, replace(time, initial=run.given))
        origin = Origin([run.data.terms], self._system.options, limits, closer)
        watch, second = self._step_watch(run, reference) if run.first < time.steps else (None, None)
        find = self._galerkin_error if run.tolerance is None else self._measured
        for step, state in enumerate(states, run.first):
            if previous is not None and second:
                samples.record(step, state, previous)
                second.record(step, state, previous)
            own, (kept, past) = state.without_field(), samples.so_far()
            run_error = partial(reference.run_error, kept, step, own) if reference else None
            instant = Instant(time, step, previous, past, run_error, watch)
            yield Solution(
                own,
                origin,
                instant=instant,
                error_field=partial(find, reference, own, instant) if reference else None,
                tolerance=run.tolerance,
                iterations=iterations(),
            )
            previous = state

    def _measured(self, reference: Any, state: State, instant: Instant) -> ErrorField:
        """The error of a step against the reference run. The start has none."""
        error = (reference.field(instant.step) if instant.previous else state.fine) - state.fine
        return ErrorField(error, self._norms.energy(error), 0.0, 0)

    def _galerkin_error(self, reference: Any, state: State, instant: Instant) -> ErrorField:
        """The error against a `ReferenceRun` or, if that is too rough, from the residual."""
        with suppress(SolveError):
            measured = self._measured(reference, state, instant)
            if measured.norm and measured.norm > 2 * reference.noise(instant.step):
                return measured
        return self._reconstructed(state, instant)

    def _reconstructed(self, state: State, instant: Instant) -> ErrorField:
        """The error of a Galerkin step, by elliptic reconstruction: 𝒜e = f + q − 𝒜u − ∂u/∂t.

        In the space, ∂u/∂t is what makes this residual orthogonal to it, whatever the scheme. What
        earlier steps have left of their errors does not show in it.
        """
        assert isinstance(self._solver, GalerkinSolver)
        system, mass = self._system, self._discrete.mass
        operator = self._discrete.tangent(state.fine)
        rate = ((instant.previous or state).fine - state.fine) / instant.span
        residual = fine_residual(state, instant.time, mass @ rate)
        residual -= mass @ system.projection(mass, residual)
        shifted = operator + mass / max(instant.time, instant.span)
        return self._solver.control.estimate(shifted, residual, state.fine, instant.past())


def closer_run(system: System, load: Terms, time: Time, weights: Floats, step: int) -> Solution:
    """A step of a run from time 0, with elements of the next degree and with halved steps."""
    raised = of_next_degree(system)
    terms = [(term.on(raised.discrete), w) for term, w in load if term.slot != "lifting"]
    initial = as_field(system.problem.grid, "time.initial", time.initial).on(raised.problem.grid)
    time = replace(time, initial=initial, **FINE_OPTIONS).halved()
    solutions = Transient(DirectSolver(raised)).steps(terms, time, None, None)
    return next(each for each in solutions if each.step == 2 * step)
