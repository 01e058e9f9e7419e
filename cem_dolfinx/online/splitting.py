"""Strang splitting of a reaction f, with a correction η that protects the boundary conditions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cem_dolfinx.online.forcing import Level
from cem_dolfinx.online.galerkin import Equation
from cem_dolfinx.online.reaction import half_step
from cem_dolfinx.online.schemes import Scheme
from cem_dolfinx.online.stability import StabilityMonitor
from cem_dolfinx.online.state import State
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.discrete import DiscreteProblem


@dataclass(frozen=True)
class Splitting:
    """Half a step of w′ = f(w) − η, a linear step with the source η, and another half step.

    This is the splitting of the paper's section 4.4 for the problem (50).

    Attributes:
        tau: The length of a step.
        solve: What solves a stage of the linear step.
    """

    discrete: DiscreteProblem
    scheme: Scheme
    monitor: StabilityMonitor
    tau: float
    solve: Callable[[Equation], State]

    def state(self, state: State, levels: Sequence[Level], step: int) -> State:
        """A step with η = f(uⁿ), for which the first half step changes nothing.

        What the second one adds goes through the last stage's matrix. That keeps second order,
        and keeps the solution in the space and on its boundary conditions.
        """
        self.monitor.stiffness(state.fine, step)
        eta = self._rate(state.fine, step * self.tau, step)
        load = self.discrete.mass @ eta
        middle, equation = self.scheme.advance(state, levels, self.solve, (load, load))
        gain = self.discrete.mass @ self._change(middle, eta, (step + 1) * self.tau, step)
        return self.solve(replace(equation, load=load + gain / self.scheme.span))

    def paper(self, state: State, levels: Sequence[Level], step: int) -> State:
        """A step with η = f(z), where z is the corrected lifting."""
        self.monitor.stiffness(state.fine, step)
        times = (step + np.append(0, self.scheme.fractions)) * self.tau
        data = zip([(state.particular, state.weights), *levels], times, strict=True)
        first, *etas = (self._rate(z.smoothed() @ weights, t, step) for (z, weights), t in data)
        half = state.plus(self._change(state, first, times[0], step))
        loads = [self.discrete.mass @ eta for eta in etas]
        middle = self.scheme.advance(half, levels, self.solve, loads)[0]
        return middle.plus(self._change(middle, etas[-1], times[-1], step))

    def _rate(self, u: Floats, time: float, step: int) -> Floats:
        rate = self.discrete.problem.react(u, self.discrete.broken.points, time)
        return self.monitor.finite(rate, step + 1)

    def _change(self, state: State, eta: Floats, time: float, step: int) -> Floats:
        """What half a step of the reaction adds to a state."""
        end = half_step(self.discrete, state.fine, eta, time, self.tau / 2)
        return self.monitor.finite(end, step + 1) - state.fine
