"""Long linear runs on a dense coarse system, sixteen steps at a time.

A step is cⁿ⁺¹ = G cⁿ + B vⁿ, where vⁿ holds the weights of the data. Taken one by one, each step
reads G from memory for a single product. Sixteen consecutive states advance together by
cⁿ⁺¹⁶ = G¹⁶ cⁿ + Σ G¹⁵⁻ʲ B vⁿ⁺ʲ, which reads the matrix once for all of them.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import accumulate, batched, islice
from typing import NamedTuple

import numpy as np

from cem_dolfinx.online.stepping.loads_in_time import Level
from cem_dolfinx.online.stepping.scheme import Scheme
from cem_dolfinx.online.systems.state import State, StepRecord
from cem_dolfinx.parallel import Floats

#: 2**DOUBLINGS states advance together. With that many, BLAS is no longer held up by reading G.
DOUBLINGS = 4
STRIDE = 2**DOUBLINGS
#: Blocks pay for their set-up in a run of more than so many strides, and of more steps than this
#: share of the order of G, as squaring G takes cubic time.
LEAST_STRIDES, STEPS_PER_UNKNOWN = 4, 0.25


class LinearRecurrence(NamedTuple):
    """A step x ← Gx + Bv, where x holds the coefficients of a state, and v the data's weights.

    Attributes:
        propagator: G, which carries a state through a step.
        inputs: B, which adds the step's data.
    """

    propagator: Floats
    inputs: Floats

    def advance(self, x: Floats, v: Floats) -> Floats:
        """Gx + Bv, for vectors or for the columns of matrices."""
        return self.propagator @ x + self.inputs @ v

    def doubled(self) -> "LinearRecurrence":
        """Two steps as one: x ← G²x + [GB, B] v, where v holds the weights of both in turn."""
        propagator, inputs = self
        return LinearRecurrence(propagator @ propagator, np.hstack([propagator @ inputs, inputs]))


def pays(size: int, steps: int) -> bool:
    """Whether forming G¹⁶ costs less than it saves."""
    return steps > max(LEAST_STRIDES * STRIDE, STEPS_PER_UNKNOWN * size)


def blocked_steps(
    scheme: Scheme, state: State, steps: Iterator[tuple[Level, ...]]
) -> Iterator[State]:
    """The states after each step. All levels must have the shapes of the first state."""
    particular, weights, count = state.particular, state.weights, len(state.weights)
    recurrence, inner = _step_matrices(scheme, state)

    def data() -> Iterator[Floats]:
        nonlocal weights
        for levels in steps:
            before, weights = weights, levels[-1][1]
            yield np.concatenate([before, *(stage for _, stage in levels)])

    def states(before: Floats, rows: Floats, batch: Sequence[Floats]) -> Iterator[State]:
        """The states of a batch of steps. Their inner stages are found together, if asked for."""

        @cache
        def stages() -> list[Floats]:
            given = np.hstack([np.vstack([before, rows[:-1]]), batch])
            return [given @ matrix.T for matrix in inner]

        def inner_stages(index: int) -> list[State]:
            data = batch[index].reshape(-1, count)[1:-1]
            return [State(particular, v, c[index]) for v, c in zip(data, stages(), strict=True)]

        for index, (v, c) in enumerate(zip(batch, rows, strict=True)):
            yield State(particular, v[-count:], c, record=StepRecord(partial(inner_stages, index)))

    stream = data()
    recent = list(islice(stream, STRIDE))
    rows = np.array(list(accumulate(recent, recurrence.advance, initial=state.coefficients))[1:])
    yield from states(state.coefficients, rows, recent)

    for _ in range(DOUBLINGS):
        recurrence = recurrence.doubled()
    for batch in batched(stream, STRIDE):
        recent = [*recent[-STRIDE + 1 :], *batch]
        spans = np.array([np.concatenate(recent[i : i + STRIDE]) for i in range(len(batch))])
        before = rows[-1]
        rows = rows[: len(batch)] @ recurrence.propagator.T + spans @ recurrence.inputs.T
        yield from states(before, rows, batch)


def _step_matrices(scheme: Scheme, state: State) -> tuple[LinearRecurrence, list[Floats]]:
    """G and B of a step, and the [G B] of each inner stage, from one step of all unit vectors."""
    particular, size, count = state.particular, len(state.coefficients), len(state.weights)
    units = np.eye(size + count * (1 + scheme.tableau.stages))
    start, *stages = np.split(units[size:], 1 + scheme.tableau.stages)
    levels = [(particular, weights) for weights in stages]
    end = scheme.advance(State(particular, start, units[:size]), levels)[0]
    propagator, inputs = np.hsplit(end.coefficients, [size])
    inner = [stage.coefficients for stage in end.record.inner_stages()]
    return LinearRecurrence(np.ascontiguousarray(propagator), inputs), inner
