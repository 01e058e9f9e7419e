"""The error of a run of steps, measured against a more accurate run with the same steps."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from cem_dolfinx.discrete.norms import Norms
from cem_dolfinx.errors import SolveError
from cem_dolfinx.online.responses.reduced_run import ReducedRun
from cem_dolfinx.online.run_norms import RunError, StepNorms
from cem_dolfinx.online.runs.sampled_steps import Sample
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time

#: A reference run of responses starts at the tolerance ROUGH, which measures a large error cheaply.
#: For a smaller error it tightens by at least TIGHTENING at a time, down to FINEST.
ROUGH, TIGHTENING, FINEST = 1e-3, 10, 1e-6


class ReferenceRun:
    """A more accurate run, which measures another's error. It is computed only on demand.

    Args:
        first: The step from which both runs start.
        respond: Gives the reference run by responses, to a tolerance; None if they cannot serve.
        step: Gives the states of the reference run from step ``first`` on, if responses cannot.
        norms: The problem's norms.
        time: The interval.
        initial_mean: The mean of u at time 0.
    """

    def __init__(
        self,
        first: int,
        respond: Callable[[float], ReducedRun | None],
        step: Callable[[], Iterator[State]],
        norms: Norms,
        time: Time,
        initial_mean: float,
    ) -> None:
        self._norms, self._times, self._initial_mean = norms, time.instants, initial_mean
        self._known: dict[int, StepNorms] = {}
        self._first, self._respond, self._step, self._tolerance = first, respond, step, ROUGH
        self._failure: str | None = None
        self._responses: ReducedRun | None = None
        self._may_respond = True
        self._states: Iterator[tuple[int, State]] | None = None

    def field(self, step: int) -> Floats:
        """The reference u after a step, as a broken function. A failed solver is not run again."""
        if self._failure is None:
            try:
                return self._field(step)
            except SolveError as error:
                self._failure = str(error)
        raise SolveError(self._failure)

    def run_error(self, samples: Sequence[Sample], step: int, state: State) -> RunError:
        """The error of a run at its samples and latest step; infinite if the reference fails."""
        samples = [*(each for each in samples if each.step < step), Sample(step, 0.0, state.fine)]
        try:
            while True:
                steps = [self._measured(sample) for sample in samples]
                error = RunError.of(steps, self._initial_mean, self._norms)
                if not self._sharpen(error.largest):
                    return error
                self._known.clear()
        except SolveError:
            unknown = StepNorms(self._times[step], np.inf, np.inf, 1.0, 0.0, 1.0)
            return RunError.of([unknown], 0.0, self._norms)

    def _measured(self, sample: Sample) -> StepNorms:
        if (step := sample.step) not in self._known:
            exact = self.field(step)
            self._known[step] = StepNorms.of(self._norms, self._times[step], sample.field, exact)
        return self._known[step]

    @property
    def responses(self) -> ReducedRun | None:
        """The reference run in the space of its responses, if those can serve."""
        if self._responses is None and self._may_respond:
            self._may_respond = False
            with suppress(SolveError):
                self._responses = self._respond(self._tolerance)
        return self._responses

    def _field(self, step: int) -> Floats:
        if (responses := self.responses) is not None:
            return responses.field(step)
        if self._states is None or step < self._latest[0]:
            self._states = enumerate(self._step(), self._first)
            self._latest: tuple[int, State] = next(self._states)
        while self._latest[0] < step:
            self._latest = next(self._states)
        return self._latest[1].fine

    def noise(self, step: int) -> float:
        """The estimated energy error of the reference itself, at a step whose `field` it gave."""
        if self._responses is None:
            return 0.0
        times, errors, *_ = map(np.asarray, self._responses.error.steps)
        return float(np.interp(self._times[step], times, errors))

    def _sharpen(self, error: float) -> bool:
        """Tighten the tolerance if it is too loose to measure ``error``. Return whether it was."""
        found = self._responses
        if found is None or self._tolerance <= FINEST or error >= 2 * found.error.largest:
            return False
        self._tolerance = max(min(error / 2, self._tolerance / TIGHTENING), FINEST)
        self._responses, self._may_respond = None, True
        return True
