"""Strang splitting of a reaction f, with a correction η that protects the boundary conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.online.stepping.loads_in_time import Level
from cem_dolfinx.online.stepping.scheme import Scheme
from cem_dolfinx.online.stepping.stability import StabilityMonitor
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import INSIDE, Time

#: The most Runge-Kutta steps in half a time step. A reaction that needs more has blown up.
MOST_SUBSTEPS = 2000


@dataclass(frozen=True)
class Splitting:
    """Half a step of w′ = f(w) − η, a linear step with the source η, and another half step.

    The paper's section 4.4 gives this splitting for the problem (50).

    Attributes:
        step: The number of steps before this one.
        scheme: The linear step.
    """

    discrete: DiscreteProblem
    time: Time
    step: int
    scheme: Scheme
    monitor: StabilityMonitor

    def advance(self, state: State, levels: Sequence[Level]) -> State:
        """The state one step later."""
        self.monitor.stiffness(state.fine, self.step)
        split = self._with_lifting if self.time.splitting == "paper" else self._with_state
        return split(state, levels)

    def _with_state(self, state: State, levels: Sequence[Level]) -> State:
        """A step with η = f(uⁿ), for which the first half step changes nothing.

        What the second half step adds goes through the last stage's matrix, to keep second order
        and to keep the solution in the space and on its boundary conditions.
        """
        reaction = self.discrete.reaction
        eta = self._rate(state.fine, self._times[0])
        load = reaction.load(eta)
        middle, equation = self.scheme.advance(state, levels, [load] * len(levels))
        gain = reaction.load(self._change(middle, eta, self._times[-1]))
        end = self.scheme.solver.solve(replace(equation, load=load + gain / self.scheme.span)).state
        return self._noted(end, middle, load + gain / self.scheme.length)

    def _with_lifting(self, state: State, levels: Sequence[Level]) -> State:
        """A step with η = f(z), where z is the corrected lifting."""
        reaction, times = self.discrete.reaction, self._times
        data = zip([(state.particular, state.weights), *levels], times, strict=True)
        first, *etas = (self._rate(z.smoothed() @ weights, t) for (z, weights), t in data)
        before = reaction.nodal(self._change(state, first, times[0]))
        loads = [reaction.load(eta) for eta in etas]
        middle = self.scheme.advance(state.plus(before), levels, loads)[0]
        after = reaction.nodal(self._change(middle, etas[-1], times[-1]))
        halves = self.discrete.mass @ (before + after) / self.scheme.length
        return self._noted(middle.plus(after), middle, self.scheme.tableau.weights @ loads + halves)

    @staticmethod
    def _noted(end: State, middle: State, reacted: Floats) -> State:
        """The last state of a step, with the stages of its linear part and the reaction's load."""
        return replace(end, record=replace(middle.record, reacted=reacted))

    @property
    def _times(self) -> Floats:
        """The start of the step and the end of each stage, just inside the step."""
        start, end = self.time.instants[self.step : self.step + 2]
        times = start + self.scheme.length * np.append(0, self.scheme.tableau.fractions)
        return times.clip(start + INSIDE * end, end - INSIDE * end)

    def _rate(self, u: Floats, time: float) -> Floats:
        reaction = self.discrete.reaction
        return self.monitor.finite(reaction.rate(reaction.at(u), time), self.step + 1)

    def _change(self, state: State, eta: Floats, time: float) -> Floats:
        """What half a step of the reaction adds to a state, at the reaction's sites."""
        start = self.discrete.reaction.at(state.fine)
        end = half_step(self.discrete, start, eta, time, self.scheme.length / 2)
        return self.monitor.finite(end, self.step + 1) - start


def half_step(
    discrete: DiscreteProblem, w: Floats, eta: Floats, time: float, span: float
) -> Floats:
    """Follow w′ = rate(w) − η at the reaction's sites for a span, by classical Runge-Kutta steps.

    The steps shrink with the reaction's stiffness. The result is NaN if they get too many.
    """
    reaction = discrete.reaction

    def rate(values: Floats) -> Floats:
        return reaction.rate(values, time) - eta

    with np.errstate(all="ignore"):
        for _ in range(MOST_SUBSTEPS):
            stiffness = discrete.broken.largest(reaction.slope(w, time))
            if stiffness == np.inf:
                break
            h = span / max(1.0, np.ceil(2 * span * stiffness))
            k1 = rate(w)
            k2 = rate(w + h / 2 * k1)
            k3 = rate(w + h / 2 * k2)
            w = w + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(w + h * k3))
            if h == span:
                return w
            span -= h
    return np.full_like(w, np.nan)
