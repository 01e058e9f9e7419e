"""A run in the space of its responses, with the sharper one that measures its error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.responses.reduced_steps import ReducedSteps
from cem_dolfinx.online.run_norms import RunError, StepNorms
from cem_dolfinx.online.systems.state import Particular, State, StepRecord
from cem_dolfinx.parallel import Floats


@dataclass(frozen=True, eq=False)
class ReducedRun:
    """All steps of a run in the space of its responses.

    Attributes:
        inputs: The run's data.
        particular: Its shapes, on that space.
        plain: The steps in that space.
        sharp: Those in the larger space that serves the estimate.
        functions: The responses of that one.
        error: The estimate of the run's error.
        iterations: Those that its new responses took.
    """

    inputs: RunInputs
    particular: Particular
    plain: ReducedSteps
    sharp: ReducedSteps
    functions: Floats
    error: RunError
    iterations: int

    @property
    def first(self) -> int:
        """The step from which it starts."""
        return self.inputs.first

    def start(self, step: int, u: Floats) -> State:
        """The state that is exactly a broken function, with the data of a step."""
        weights = self.inputs.weights[:, (step - self.first) * self.inputs.time.tableau.stages]
        return State.of(Particular(self.particular.system, self.inputs.shapes), weights, u)

    def state(self, step: int) -> State:
        """The state after a step."""
        return State(self.particular, *self._split(self.plain.at(step - self.first)))

    def states(self, first: int) -> Iterator[State]:
        """The state after each step that follows some step."""
        before = self.plain.at(first - self.first)
        for step in range(first + 1, self.inputs.time.steps + 1):
            after = self.plain.at(step - self.first)
            record = StepRecord(partial(self._inner_stages, before, step))
            yield State(self.particular, *self._split(after), record=record)
            before = after

    def _inner_stages(self, before: Floats, step: int) -> list[State]:
        stages = self.plain.inner_stages(before, step - self.first)
        return [State(self.particular, *self._split(coordinates)) for coordinates in stages]

    def field(self, step: int) -> Floats:
        """The sharper solution after a step, as a broken function."""
        weights, coefficients = self._split(self.sharp.at(step - self.first))
        return self.particular.shapes.lifting @ weights + coefficients @ self.functions

    def run_error(self, *_: object) -> RunError:
        """The error of the whole run, which is known from its start."""
        return self.error

    def passes(self, step: int, u: Floats, tolerance: float) -> bool:
        """Whether it is so near to a broken function at a step that it may go on from there."""
        norms = self.error.norms
        steps = StepNorms.of(norms, 0.0, u, self.state(step).fine)
        same = self.error.steps._replace(energy_error=steps.energy_error, l2_error=steps.l2_error)
        return replace(self.error, steps=same).largest <= tolerance / 2

    def _split(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The weights of the shapes and the coefficients of the responses."""
        count = len(self.inputs.weights)
        return coordinates[:count].copy(), coordinates[count + 1 :].copy()
