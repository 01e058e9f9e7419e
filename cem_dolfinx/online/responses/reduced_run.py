"""A run in the space of its responses, with the reference steps that measure its error."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.responses.reduced_steps import ReducedSteps
from cem_dolfinx.online.run_norms import RunError, StepNorms
from cem_dolfinx.online.subspace import Subspace
from cem_dolfinx.online.systems.state import Particular, State, StepRecord
from cem_dolfinx.parallel import Floats

#: A restart is from a run's own step if it is within this share of the tolerance from it. Rounding
#: on other ranks is, and the error of another run is not.
OWN_STEP = 0.01


@dataclass(frozen=True, eq=False)
class ReducedRun:
    """All steps of a run in the space of its responses.

    Attributes:
        inputs: The run's data.
        particular: The run's shapes, on the span of the responses.
        reduced: The steps in the span of the responses.
        reference: The steps in a larger span of responses, which serve the estimate.
        space: The responses, of which the larger span has the first.
        error: The estimate of the run's error.
        iterations: The Krylov iterations that the run's new responses took.
    """

    inputs: RunInputs
    particular: Particular
    reduced: ReducedSteps
    reference: ReducedSteps
    space: Subspace
    error: RunError
    iterations: int

    @property
    def first(self) -> int:
        """The step from which the run starts."""
        return self.inputs.first

    def start(self, step: int, u: Floats) -> State:
        """The state that is exactly a broken function, with the data of a step."""
        weights = self.inputs.weights[:, (step - self.first) * self.inputs.time.tableau.stages]
        return State.of(Particular(self.particular.system, self.inputs.shapes), weights, u)

    def states(self, first: int) -> Iterator[State]:
        """The state after each step that follows some step."""
        before = self.reduced.at(first - self.first)
        for step in range(first + 1, self.inputs.time.steps + 1):
            after = self.reduced.at(step - self.first)
            record = StepRecord(partial(self._inner_stages, before, step))
            yield State(self.particular, *self._split(after), record=record)
            before = after

    def _inner_stages(self, before: Floats, step: int) -> list[State]:
        stages = self.reduced.inner_stages(before, step - self.first)
        return [State(self.particular, *self._split(coordinates)) for coordinates in stages]

    def field(self, step: int) -> Floats:
        """The reference solution after a step, as a broken function."""
        weights, coefficients = self._split(self.reference.at(step - self.first))
        return self.particular.shapes.lifting @ weights + coefficients @ self.functions

    @property
    def functions(self) -> Floats:
        """The responses of the larger span, a row for each."""
        return self.space.functions[self.space.given : self.reference.size]

    def run_error(self, *_: object) -> RunError:
        """The error of the whole run, which is known from its start."""
        return self.error

    def passes(self, step: int, u: Floats, tolerance: float) -> bool:
        """Whether a broken function is this run's own u at a step, so that it may go on from there.

        The distance counts against the later steps alone, which may be far smaller than the first.
        """
        own = State(self.particular, *self._split(self.reduced.at(step - self.first)))
        gap = StepNorms.of(self.error.norms, 0.0, u, own.fine)
        later = np.asarray(self.error.steps.time) > self.inputs.time.instants[step]
        rest = StepNorms(*(np.asarray(each)[later] for each in self.error.steps))
        rest = rest._replace(energy_error=gap.energy_error, l2_error=gap.l2_error)
        return RunError(rest, float(gap.mean), self.error.norms).largest <= OWN_STEP * tolerance

    def _split(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The weights of the shapes and the coefficients of the responses."""
        count = len(self.inputs.weights)
        return coordinates[:count].copy(), coordinates[count + 1 :].copy()
