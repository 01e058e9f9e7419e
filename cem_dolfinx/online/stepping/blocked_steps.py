"""Long linear runs on a dense coarse system, sixteen steps at a time.

A step is cⁿ⁺¹ = G cⁿ + B vⁿ, where vⁿ holds the weights of the data. Taken one by one, each step
reads G from memory for a single product. Sixteen consecutive states advance together by
cⁿ⁺¹⁶ = G¹⁶ cⁿ + Σ G¹⁵⁻ʲ B vⁿ⁺ʲ, which reads the matrix once for all of them.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import batched, islice

import numpy as np

from cem_dolfinx.online.stepping.loads_in_time import Level
from cem_dolfinx.online.stepping.scheme import Scheme
from cem_dolfinx.online.systems.state import State, StepRecord
from cem_dolfinx.parallel import Floats

STRIDE = 16


def pays(size: int, steps: int) -> bool:
    """Whether forming G¹⁶ costs less than it saves."""
    return steps > max(4 * STRIDE, size / 4)


def blocked_steps(
    scheme: Scheme, state: State, steps: Iterator[tuple[Level, ...]]
) -> Iterator[State]:
    """The states after each step. All levels must have the shapes of the first state."""
    particular, two_stages = state.particular, len(scheme.fractions) == 2
    (propagator, inputs), first_stage = _step_matrices(scheme, state)
    weights, coefficients = state.weights, state.coefficients

    def data() -> Iterator[Floats]:
        nonlocal weights
        for levels in steps:
            before, weights = weights, levels[-1][1]
            yield np.concatenate([before, *(stage for _, stage in levels)])

    def states(before: Floats, rows: Floats, batch: Sequence[Floats]) -> Iterator[State]:
        """Those of a batch of steps. Their first stages are found together, if any is asked for."""

        @cache
        def firsts() -> Floats:
            return np.hstack([np.vstack([before, rows[:-1]]), batch]) @ first_stage.T

        def first(index: int) -> State:
            return State(particular, batch[index][count : 2 * count], firsts()[index])

        for index, (v, c) in enumerate(zip(batch, rows, strict=True)):
            record = StepRecord(partial(first, index) if two_stages else None)
            yield State(particular, v[-count:], c, record=record)

    stream, count = data(), len(weights)
    recent, block = list(islice(stream, STRIDE)), []
    for v in recent:
        coefficients = propagator @ coefficients + inputs @ v
        block.append(coefficients)
    responses, rows = inputs, np.array(block)
    yield from states(state.coefficients, rows, recent)

    while responses.shape[1] < STRIDE * inputs.shape[1]:
        responses = np.hstack([propagator @ responses, responses])
        propagator = propagator @ propagator
    for batch in batched(stream, STRIDE):
        recent = [*recent[-STRIDE + 1 :], *batch]
        spans = np.array([np.concatenate(recent[i : i + STRIDE]) for i in range(len(batch))])
        before, rows = rows[-1], rows[: len(batch)] @ propagator.T + spans @ responses.T
        yield from states(before, rows, batch)


def _step_matrices(scheme: Scheme, state: State) -> tuple[tuple[Floats, Floats], Floats]:
    """G and B, from one step of all unit vectors; and the [G B] of the first stage."""
    particular, size, count = state.particular, len(state.coefficients), len(state.weights)
    units = np.eye(size + count * (1 + len(scheme.fractions)))
    start, *stages = np.split(units[size:], 1 + len(scheme.fractions))
    levels = [(particular, weights) for weights in stages]
    end = scheme.advance(State(particular, start, units[:size]), levels)[0]
    both, first = end.coefficients, end.record.first_stage
    step = np.ascontiguousarray(both[:, :size]), both[:, size:]
    return step, first().coefficients if first else both
