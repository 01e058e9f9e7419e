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
        excitation: The run's data.
        particular: Its shapes, on that space.
        plain: The steps in that space.
        sharp: Those in the larger space that serves the estimate.
        functions: The responses of that one.
        error: The estimate of the run's error.
        iterations: Those that its new responses took.
    """

    excitation: RunInputs
    particular: Particular
    plain: ReducedSteps
    sharp: ReducedSteps
    functions: Floats
    error: RunError
    iterations: int

    @property
    def first(self) -> int:
        """The step from which it starts."""
        return self.excitation.first

    def start(self, step: int, u: Floats) -> State:
        """The state that is exactly a broken function, with the data of a step."""
        weights = self.excitation.weights[:, (step - self.first) * len(self.excitation.fractions)]
        return State.of(Particular(self.particular.system, self.excitation.shapes), weights, u)

    def state(self, step: int) -> State:
        """The state after a step."""
        return State(self.particular, *self._split(self.plain.at(step - self.first)))

    def states(self, first: int) -> Iterator[State]:
        """The state after each step that follows some step."""
        before, two_stages = self.plain.at(first - self.first), len(self.excitation.fractions) == 2
        for step in range(first + 1, self.excitation.time.steps + 1):
            after = self.plain.at(step - self.first)
            record = StepRecord(partial(self._first_stage, before, step) if two_stages else None)
            yield State(self.particular, *self._split(after), record=record)
            before = after

    def _first_stage(self, before: Floats, step: int) -> State:
        coordinates = self.plain.first_stage(before, step - self.first)
        return State(self.particular, *self._split(coordinates))

    def field(self, step: int) -> Floats:
        """The sharper solution after a step, as a broken function."""
        weights, coefficients = self._split(self.sharp.at(step - self.first))
        return self.particular.shapes.lifting @ weights + coefficients @ self.functions

    def run_error(self, step: int, state: State) -> RunError:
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
        count = len(self.excitation.weights)
        return coordinates[:count].copy(), coordinates[count + 1 :].copy()
