"""The Galerkin steps of a run in a small subspace, by dense algebra alone."""

import numpy as np

from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.stepping.blocked_steps import LinearRecurrence
from cem_dolfinx.online.subspace import Subspace
from cem_dolfinx.parallel import Floats

#: A subspace may have a spurious growing mode. The steps count as zero once it has this size.
SPURIOUS = 1e100


class ReducedSteps:
    """The steps of `Scheme` for a run and for its jumps, in the first functions of a subspace.

    A stage is x = D θ + E y, where θ holds the weights of the given functions, and y is what the
    scheme has stored of earlier states. Only the `RunInputs.marked` steps are kept.

    Args:
        space: The subspace.
        size: The number of the subspace's functions to use.
        run: The data of the run.

    Attributes:
        states: The coordinates of u, as ``[marked step, function, run]``.
        is_bounded: Whether no step has blown up.
        rates: The coordinates of the scheme's ∂u/∂t, with which M ∂u/∂t + 𝒜u = f + q.
    """

    def __init__(self, space: Subspace, size: int, run: RunInputs) -> None:
        self.size, self._run, self._given = size, run, space.given
        self._matrices, self._span = space.matrices(size), 0.0
        self._tableau = run.time.tableau
        self._spans = self._tableau.gamma * run.lengths
        runs = len(run.weights)
        state = np.zeros((size, runs))
        state[self._given - 1, 0] = 1  # the initial value
        take = self._unequal_steps if np.ptp(run.lengths) else self._equal_steps
        with np.errstate(all="ignore"):
            self.states, self.rates = take(state, run.stage_weights(run.marked - 1))
        bounded = np.abs(self.states).max(axis=(1, 2)) < SPURIOUS
        self.is_bounded = bool(bounded.all())
        if not self.is_bounded:
            self.states[bounded.argmin() :] = self.rates[bounded.argmin() :] = 0
        self._cursor = 0, state

    def at(self, step: int) -> Floats:
        """The coordinates of the run itself after any step. Successive ones cost a step each."""
        if step == 0:
            return np.eye(self.size)[self._given - 1]
        marked = self._run.marked
        index = marked.searchsorted(step, side="right") - 1
        if not marked[index] <= self._cursor[0] <= step:
            self._cursor = marked[index], self.states[index]
        done, state = self._cursor
        if step > done:
            for later, weights in enumerate(self._run.stage_weights(np.arange(done, step)), done):
                state = self._stages(state, weights, later)[0][-1]
        self._cursor = step, state
        return state[:, 0]

    def inner_stages(self, before: Floats, step: int) -> list[Floats]:
        """The run's coordinates after each stage of a step but the last, from those before it."""
        weights = self._run.stage_weights(np.array([step - 1]))[0, :-1, :, 0]
        return self._stages(before, weights, step - 1)[0][1:]

    def _unequal_steps(self, state: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The states and the rates after each step, as all are marked."""
        states, rates = np.empty((2, len(weights), *state.shape))
        for step, theta in enumerate(weights):
            (*_, state), start = self._stages(state, theta, step)
            states[step], rates[step] = state, (state - start) / self._span
        return states, rates

    def _equal_steps(self, state: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The states and the rates after each marked step, whose weights are given.

        One product a step gives the state before each of them. Their stages then follow together.
        """
        marked, done = self._run.marked, 0
        self._leaps = self._recurrences(int(np.diff(marked, prepend=0).max()))
        propagator, inputs = self._leaps[0]
        driven = inputs @ weights.reshape(len(marked), -1, state.shape[1])
        before = np.empty((self.size, len(marked), state.shape[1]))
        for index, step in enumerate(marked.tolist()):
            if step - 1 > done:
                state = self._leap(state, done, step - 1)
            before[:, index] = state
            state, done = propagator @ state + driven[index], step
        # A column for each marked step and run.
        theta = np.moveaxis(weights, 0, 2).reshape(*weights.shape[1:3], -1)
        (*_, after), start = self._stages(before.reshape(self.size, -1), theta, 0)
        states, rates = (x.reshape(before.shape) for x in (after, (after - start) / self._span))
        return states.swapaxes(0, 1).copy(), rates.swapaxes(0, 1).copy()

    def _stages(self, state: Floats, weights: Floats, step: int) -> tuple[list[Floats], Floats]:
        """A state and the stages that follow it, one for each θ; and the y of the last."""
        if self._spans[step] != self._span:
            self._span = self._spans[step]
            self._stage = self._stage_matrices()
        states, start = [state], state
        for theta in weights:
            start = self._tableau.start_of(states)
            states.append(self._stage.advance(start, theta))
        return states, start

    def _stage_matrices(self) -> LinearRecurrence:
        """E and D of a stage x = Dθ + Ey, from (M/span + 𝒜) x = loads θ + M y/span."""
        (operator, mass, loads), given = self._matrices, self._given
        stage = operator + mass / self._span
        data = -stage[:, :given]
        data[:, : loads.shape[1]] += loads
        solved = np.linalg.solve(stage[:, given:], np.hstack([data, mass / self._span]))
        both = np.vstack([np.eye(given, given + self.size), solved])
        return LinearRecurrence(both[:, given:].copy(), both[:, :given].copy())

    def _recurrences(self, longest: int) -> list[LinearRecurrence]:
        """The recurrences of 1, 2, 4, … equal steps, enough to leap over ``longest`` steps."""
        units = np.eye(self.size + self._tableau.stages * self._given)
        weights = units[self.size :].reshape(self._tableau.stages, self._given, -1)
        step = self._stages(units[: self.size], weights, 0)[0][-1]
        leaps = [LinearRecurrence(*np.hsplit(step, [self.size]))]
        while len(leaps) < longest.bit_length():
            leaps.append(leaps[-1].doubled())
        return leaps

    def _leap(self, state: Floats, start: int, stop: int) -> Floats:
        """The state after the equal steps from ``start`` up to ``stop``."""
        weights = self._run.stage_weights(np.arange(start, stop))
        for bit, leap in enumerate(self._leaps):
            if (stop - start) >> bit & 1:
                state = leap.advance(state, weights[: 2**bit].reshape(-1, state.shape[1]))
                weights = weights[2**bit :]
        return state
