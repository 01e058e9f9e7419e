"""Long linear runs on a dense coarse system, sixteen steps at a time.

A step is cⁿ⁺¹ = G cⁿ + B vⁿ, where vⁿ holds the weights of the data. Taken one by one, each step
reads G from memory for a single product. Sixteen consecutive states advance together by
cⁿ⁺¹⁶ = G¹⁶ cⁿ + Σ G¹⁵⁻ʲ B vⁿ⁺ʲ, which reads the matrix once for all of them.
"""

from collections.abc import Iterator
from itertools import batched, islice

import numpy as np

from cem_dolfinx.online.forcing import Level
from cem_dolfinx.online.schemes import Scheme
from cem_dolfinx.online.state import State
from cem_dolfinx.parallel import Floats

STRIDE = 16


def pays(size: int, steps: int) -> bool:
    """Whether forming G¹⁶ costs less than it saves."""
    return steps > max(4 * STRIDE, size / 4)


def blocked_steps(
    scheme: Scheme, state: State, steps: Iterator[tuple[Level, ...]]
) -> Iterator[State]:
    """The states after each step. All levels must have the shapes of the first state."""
    particular = state.particular
    propagator, inputs = _step_matrices(scheme, state)
    weights, coefficients = state.weights, state.coefficients

    def data() -> Iterator[Floats]:
        nonlocal weights
        for levels in steps:
            before, weights = weights, levels[-1][1]
            yield np.concatenate([before, *(stage for _, stage in levels)])

    stream, count = data(), len(weights)
    recent, block = list(islice(stream, STRIDE)), []
    for v in recent:
        coefficients = propagator @ coefficients + inputs @ v
        block.append(coefficients)
        yield State(particular, v[-count:], coefficients)

    responses, rows = inputs, np.array(block)
    while responses.shape[1] < STRIDE * inputs.shape[1]:
        responses = np.hstack([propagator @ responses, responses])
        propagator = propagator @ propagator
    for batch in batched(stream, STRIDE):
        recent = [*recent[-STRIDE + 1 :], *batch]
        spans = np.array([np.concatenate(recent[i : i + STRIDE]) for i in range(len(batch))])
        rows = rows[: len(batch)] @ propagator.T + spans @ responses.T
        yield from (State(particular, v[-count:], c) for v, c in zip(batch, rows, strict=True))


def _step_matrices(scheme: Scheme, state: State) -> tuple[Floats, Floats]:
    """G and B, from one step of all unit vectors."""
    particular, size, count = state.particular, len(state.coefficients), len(state.weights)
    units = np.eye(size + count * (1 + len(scheme.fractions)))
    start, *stages = np.split(units[size:], 1 + len(scheme.fractions))
    levels = [(particular, weights) for weights in stages]
    both = scheme.advance(State(particular, start, units[:size]), levels)[0].coefficients
    return np.ascontiguousarray(both[:, :size]), both[:, size:]
