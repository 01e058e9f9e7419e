"""A few steps that stand for a whole run: the early ones, the fastest-changing, and the last."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

import numpy as np
from mpi4py import MPI

from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.online.subspace import ResponseSpan
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats, total

#: A run is cut into WINDOWS equal windows, each of which gives one sample. The first is cut again
#: at EARLY_WINDOWS steps in geometric progression, as most happens there.
WINDOWS, EARLY_WINDOWS = 40, 8


@dataclass(frozen=True, eq=False)
class Sample:
    """One step of a run: its number, its change ‖cⁿ − cⁿ⁻¹‖², and its state or fine field."""

    step: int
    change: float
    source: State | Floats

    @property
    def field(self) -> Floats:
        """u, as a broken function. A state's field is built anew each time, and not kept."""
        return self.source.without_field().fine if isinstance(self.source, State) else self.source


class Samples:
    """Keeps the fastest-changing step of each window of a run, as a few numbers if it can.

    Args:
        comm: The ranks.
        first: The step from which the run starts.
        last: The run's last step.
        start: The range of the values of u up to step ``first``.
        ranges_only: Whether to keep no sample, but look at the values of every step.
    """

    def __init__(
        self, comm: MPI.Comm, first: int, last: int, start: Range, *, ranges_only: bool = False
    ) -> None:
        self._comm, self._seen, self._ranges_only = comm, start, ranges_only
        self._ranges: dict[int, Range] = {}
        self._kept: dict[int, Sample] = {}
        early = np.geomspace(1, max(1, (last - first) / WINDOWS), EARLY_WINDOWS)
        self._ends = first + np.unique(np.rint([*early, *np.linspace(1, last - first, WINDOWS)]))

    def record(self, step: int, state: State, previous: State) -> None:
        """Take note of a step."""
        comm = self._comm
        if self._ranges_only:
            self._seen |= Range.of(comm, state.without_field().fine)
            return
        difference = state.coefficients - previous.coefficients
        change = float(total(comm, difference @ difference))
        window = int(self._ends.searchsorted(step)) + (step == self._ends[-1])
        if window not in self._kept or change > self._kept[window].change:
            self._kept[window] = Sample(step, change, state)
        if state.particular is not previous.particular:
            # The shapes that the run leaves behind would take more memory than the fields.
            for index, sample in self._kept.items():
                if isinstance(sample.source, State) and sample.step < step:
                    self._kept[index] = replace(sample, source=sample.field)

    def so_far(self) -> tuple[tuple[Sample, ...], Callable[[], Range]]:
        """The samples up to the latest step, and what finds the values that the run has taken.

        Later steps replace some samples, but change neither of these.
        """
        samples, seen = tuple(self._kept.values()), self._seen
        return samples, lambda: reduce(or_, self._ranges_of(samples), seen)

    def _ranges_of(self, samples: Sequence[Sample]) -> list[Range]:
        """The range of u in each sample. Steps in the space of responses are read together."""
        new = [sample for sample in samples if sample.step not in self._ranges]
        states = [sample.source for sample in new if isinstance(sample.source, State)]
        if states and isinstance(span := states[0].system, ResponseSpan):
            weights = np.array([state.weights for state in states])
            coefficients = np.array([state.coefficients for state in states])
            found = span.ranges(states[0].particular.shapes.lifting, weights, coefficients)
        else:
            found = [Range.of(self._comm, sample.field) for sample in new]
        self._ranges.update(zip((sample.step for sample in new), found, strict=True))
        return [self._ranges[sample.step] for sample in samples]
