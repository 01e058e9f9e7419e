"""The Galerkin steps of a run in a small subspace, by dense algebra alone."""

import numpy as np

from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.stepping.scheme import STORED
from cem_dolfinx.online.subspace import Subspace
from cem_dolfinx.parallel import Floats

#: A subspace may have a spurious growing mode. The steps count as zero once it has this size.
BLOWN_UP = 1e100


class ReducedSteps:
    """The steps of `Scheme` for a run and for its jumps, in the first functions of a subspace.

    A stage is x = D θ + E y, where θ holds the weights of the given functions, and y is what the
    scheme has stored of earlier states. Only the `RunInputs.marked` steps are kept.

    Args:
        space: The subspace.
        size: The number of its functions to use.
        excitation: The run.

    Attributes:
        states: The coordinates of u, as ``[marked step, function, run]``.
        is_bounded: Whether no step has blown up.
        rates: Those of the scheme's ∂u/∂t, with which M ∂u/∂t + 𝒜u = f + q.
    """

    def __init__(self, space: Subspace, size: int, excitation: RunInputs) -> None:
        self.size, self._excitation, self._given = size, excitation, space.given
        self._matrices, self._span = space.matrices(size), 0.0
        self._spans = excitation.fractions[0] * excitation.lengths
        marked, runs = excitation.marked, len(excitation.weights)
        self.states, self.rates = np.zeros((2, len(marked), size, runs))
        inputs = excitation.inputs(marked - 1)
        state, done = np.zeros((size, runs)), 0
        state[self._given - 1, 0] = 1  # the initial value
        with np.errstate(all="ignore"):
            if (longest := np.diff(marked, prepend=0).max()) > 1:
                self._prepare_leaps(longest)
            for index, step in enumerate(marked.tolist()):
                if step - 1 > done:
                    state = self._leap(state, done, step - 1)
                state, stored = self._step(state, inputs[index], step - 1)
                self.states[index], self.rates[index] = state, (state - stored) / self._span
                done = step
        bounded = np.abs(self.states).max(axis=(1, 2)) < BLOWN_UP
        self.is_bounded = bool(bounded.all())
        if not self.is_bounded:
            self.states[bounded.argmin() :] = self.rates[bounded.argmin() :] = 0
        self._cursor = 0, state

    def at(self, step: int) -> Floats:
        """The coordinates of the run itself after any step. Successive ones cost a step each."""
        if step == 0:
            return np.eye(self.size)[self._given - 1]
        marked = self._excitation.marked
        index = marked.searchsorted(step, side="right") - 1
        if not marked[index] <= self._cursor[0] <= step:
            self._cursor = marked[index], self.states[index]
        done, state = self._cursor
        if step > done:
            for later, inputs in enumerate(self._excitation.inputs(np.arange(done, step)), done):
                state = self._step(state, inputs, later)[0]
        self._cursor = step, state
        return state[:, 0]

    def first_stage(self, before: Floats, step: int) -> Floats:
        """The coordinates of the run after the first stage of a step, from those before it."""
        self._prepare(step - 1)
        inputs = self._excitation.inputs(np.array([step - 1]))[0, 0, :, 0]
        return self._driven @ inputs + self._carried @ before

    def _prepare(self, step: int) -> None:
        if self._spans[step] != self._span:
            self._span = self._spans[step]
            self._driven, self._carried = self._stage_matrices()

    def _step(self, state: Floats, inputs: Floats, step: int) -> tuple[Floats, Floats]:
        """The next state, and the y of its last stage."""
        self._prepare(step)
        stored, state = state, self._driven @ inputs[0] + self._carried @ state
        if len(inputs) == 2:
            stored = stored + STORED * (state - stored)
            state = self._driven @ inputs[1] + self._carried @ stored
        return state, stored

    def _stage_matrices(self) -> tuple[Floats, Floats]:
        """D and E, from the Galerkin equation (M/span + 𝒜) x = loads θ + M y/span."""
        (operator, mass, loads), given = self._matrices, self._given
        stage = operator + mass / self._span
        data = -stage[:, :given]
        data[:, : loads.shape[1]] += loads
        solved = np.linalg.solve(stage[:, given:], np.hstack([data, mass / self._span]))
        both = np.vstack([np.eye(given, given + self.size), solved])
        return np.ascontiguousarray(both[:, :given]), np.ascontiguousarray(both[:, given:])

    def _prepare_leaps(self, longest: int) -> None:
        """With equal steps x ← Gx + Bθ, find G, G², G⁴, … and [… G²B, GB, B]."""
        stages = len(self._excitation.fractions)
        units = np.eye(self.size + stages * self._given)
        inputs = units[self.size :].reshape(stages, self._given, -1)
        power, self._impulses = np.hsplit(self._step(units[: self.size], inputs, 0)[0], [self.size])
        self._powers = []
        for _ in range(int(longest).bit_length()):
            self._powers.append(power)
            self._impulses = np.hstack([power @ self._impulses, self._impulses])
            power = power @ power

    def _leap(self, state: Floats, start: int, stop: int) -> Floats:
        """The state after many equal steps."""
        for bit, power in enumerate(self._powers):
            if (stop - start) >> bit & 1:
                state = power @ state
        inputs = self._excitation.inputs(np.arange(start, stop)).reshape(-1, state.shape[1])
        return state + self._impulses[:, -len(inputs) :] @ inputs
