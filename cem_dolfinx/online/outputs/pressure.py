"""A solution that a velocity is to be made from, with its data, corrected on the fine mesh."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cem_dolfinx.discrete.loads.load_term import LoadTerm, Terms, evaluated
from cem_dolfinx.online.systems.equation import fine_residual
from cem_dolfinx.online.systems.fine import FineSystem
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import Options

#: A residual is rounding if it is below this share of its diagonal entry times the largest |p|.
ROUNDING = 1e-14
#: The most corrections. A linear problem needs one, and at high contrast a second.
MOST_CORRECTIONS = 4


@dataclass(frozen=True)
class Pressure:
    """A solution, with what has driven it.

    Attributes:
        state: The pressure p.
        loads: The loads that p was solved for, each with a factor.
        time: The time at which the data was read.
        start: In a run, the broken function y of the last stage, whose ∂p/∂t is (p − y) / span.
        span: In a run, the length of the Euler step that the last stage amounts to.
    """

    state: State
    loads: Sequence[tuple[Terms, float]]
    time: float = 0.0
    start: Floats | None = None
    span: float = np.inf

    @property
    def rate(self) -> Floats | None:
        """∂p/∂t as a broken function, in a run."""
        return None if self.start is None else (self.state.fine - self.start) / self.span

    def terms(self) -> Iterator[tuple[LoadTerm, float]]:
        """Each field of the data, with its factor at the `time`."""
        for load, factor in self.loads:
            for term, weight in load:
                yield term, factor * float(evaluated(weight, np.array([self.time]))[0])

    def residual(self) -> Floats:
        """The broken load that p leaves of its equation. At a fixed node, it is what flows out."""
        mass, rate = self.state.system.discrete.mass, self.rate
        return fine_residual(self.state, self.time, None if rate is None else -(mass @ rate))

    def corrected(self, options: Options) -> "Pressure":
        """This pressure, or one that solves the fine equation to rounding if it does not.

        A multiscale head is right beside the main flow. But what it misses of that flow can be far
        more than what leaks through an aquitard, and a velocity would have to carry it somewhere.
        """
        own, pressure = self.state.system, self
        discrete, broken = own.discrete, own.broken
        system = own if isinstance(own, FineSystem) else FineSystem(discrete, options)
        shift = 1 / self.span
        if self.start is None and discrete.problem.reaction is not None:
            shift = discrete.reaction.shift(self.state.fine)
        for _ in range(MOST_CORRECTIONS):
            p, residual = pressure.state.fine, pressure.residual()
            operator = discrete.tangent(p)
            operator = discrete.mass * shift + operator if shift else operator
            diagonal = broken.gather.add(np.abs(operator.diagonal))
            if broken.largest(broken.summed(residual) / diagonal) <= ROUNDING * broken.largest(p):
                break
            state = pressure.state.plus(system.projection(operator, residual))
            pressure = replace(pressure, state=state)
        if system is not own:
            system.release()
        return pressure
