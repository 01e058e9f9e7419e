"""The range of values that a run has taken, without building the fine field of every step."""

from dataclasses import dataclass, replace
from functools import cached_property

from cem_dolfinx.online.state import State
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.norms import Range


@dataclass(frozen=True, eq=False)
class Excursion:
    """The start of a run, and the state whose coefficients have gone farthest from it."""

    start: Range
    origin: Floats
    farthest: State | None = None
    distance: float = 0.0

    def including(self, state: State) -> "Excursion":
        """The excursion after one more step."""
        change = state.coefficients - self.origin
        distance = float(total(state.system.comm, change @ change))
        if distance <= self.distance:
            return self
        return replace(self, farthest=state, distance=distance)

    @cached_property
    def range(self) -> Range:
        """The values at the start and in the farthest state."""
        if self.farthest is None:
            return self.start
        return self.start | Range.of(self.farthest.system.comm, replace(self.farthest).fine)
