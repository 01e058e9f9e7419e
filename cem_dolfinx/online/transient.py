"""Time stepping of the reduced system, from the initial value to the estimate of the error."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import batched, islice

import numpy as np

from cem_dolfinx.online import forcing, propagator
from cem_dolfinx.online.coarse import CoarseSystem
from cem_dolfinx.online.excursion import Excursion
from cem_dolfinx.online.forcing import Level
from cem_dolfinx.online.galerkin import Accuracy, Equation
from cem_dolfinx.online.krylov import Remainder
from cem_dolfinx.online.schemes import Scheme
from cem_dolfinx.online.solution import Instant, Solution
from cem_dolfinx.online.splitting import Splitting
from cem_dolfinx.online.stability import StabilityMonitor
from cem_dolfinx.online.state import State
from cem_dolfinx.online.system import System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.fields import FieldLike
from cem_dolfinx.problem.lifting import boundary_projection, nodal_values
from cem_dolfinx.problem.norms import Range
from cem_dolfinx.problem.problem import Load, Time


class Transient:
    """One run through a time interval.

    Args:
        system: The space.
        accuracy: Its error control; None for the fine space, which has no error.
        load: The data.
        time: The interval, with all its options set.
        tolerance: The relative energy error that all steps together may leave, if any.
    """

    def __init__(
        self,
        system: System,
        accuracy: Accuracy | None,
        load: Load,
        time: Time,
        tolerance: float | None,
    ) -> None:
        self._system, self._accuracy, self._time = system, accuracy, time
        self._discrete, self._problem = system.discrete, system.problem
        self._scheme, self._data = Scheme(system.discrete, time), system.data(load, time)
        self._tolerance = tolerance if accuracy else None
        self._evolving = time.correctors == "evolving" and self._data.varies_in_time
        self._monitor = StabilityMonitor(system.discrete, time)
        self._iterations, self._achieved = 0, 0.0

    def steps(self, restart: tuple[int, FieldLike] | None = None) -> Iterator[Solution]:
        """The solution (27) at the start, and after each step of (25)."""
        self._monitor.convection()
        first, u = 0, nodal_values(self._discrete, self._time.initial, 0.0)
        start = Range.of(self._system.comm, u)
        if restart:
            first, u = (
                restart[0],
                nodal_values(self._discrete, restart[1], restart[0] * self._time.step),
            )
        levels = self._levels(first)
        state = State.of(*next(levels), u)
        state = state if first else self._projected(state, u)
        self._excursion = Excursion(start | Range.of(self._system.comm, u), state.coefficients)
        yield self._solution(state, first, None)
        steps = batched(levels, len(self._scheme.fractions))
        for step, later in enumerate(self._states(state, steps, first), first + 1):
            self._monitor.bounded(later, step)
            # Only its few numbers outlive a step, however many solutions the caller keeps.
            previous, state = state, replace(later)
            self._excursion = self._excursion.including(state)
            yield self._solution(replace(later), step, previous)

    def _levels(self, first: int) -> Iterator[Level]:
        system, scheme, time = self._system, self._scheme, self._time
        stages = len(scheme.fractions)
        times = np.append(0, np.arange(time.steps)[:, None] + scheme.fractions) * time.step
        if not self._evolving or not isinstance(system, CoarseSystem):
            times = times[first * stages :]
            return forcing.static(system, self._data, times, stages, scheme.implicit)
        levels = forcing.evolving(system, self._data, times, stages, scheme.implicit)
        return islice(levels, first * stages, None)  # they depend on the data alone: replay them

    def _projected(self, state: State, u: Floats) -> State:
        """Solve (26): the L² projection of the initial value u onto z + the space."""
        system, mass = self._system, self._discrete.mass
        gap = state.particular.shapes.lifting @ state.weights - u
        if self._tolerance is not None:  # the fine projection differs from u only at the boundary
            return state.plus(boundary_projection(self._discrete, gap, system.options))
        coefficients = system.solver(mass).solve(-system.restrict(mass @ gap))
        return State(state.particular, state.weights, coefficients)

    def _states(
        self, state: State, steps: Iterator[tuple[Level, ...]], first: int
    ) -> Iterator[State]:
        system, scheme, time = self._system, self._scheme, self._time
        if self._problem.reaction is not None:
            splitting = Splitting(self._discrete, scheme, self._monitor, time.step, self._solve)
            advance = splitting.paper if time.splitting == "paper" else splitting.state
            for step, levels in enumerate(steps, first):
                yield (state := advance(state, levels, step))
            return
        plain = system.is_dense and not (self._evolving or self._data.loose or self._tolerance)
        for levels in steps:
            yield (state := scheme.advance(state, levels, self._solve)[0])
            if plain and propagator.pays(system.size, time.steps - first):
                yield from propagator.blocked_steps(scheme, state, steps)

    def _solve(self, equation: Equation) -> State:
        if self._accuracy is None or self._tolerance is None:
            return equation.solve()
        # Errors decay, but at worst those of all steps add up. A first stage's counts 2.4 times.
        count = self._time.steps * (1 if len(self._scheme.fractions) == 1 else 3.4)
        state, achieved, iterations = self._accuracy.solve(
            equation, self._tolerance / count, self._excursion.range
        )
        self._achieved += achieved
        self._iterations += iterations
        return state

    def _solution(self, state: State, step: int, previous: State | None) -> Solution:
        time = step * self._time.end / self._time.steps
        instant = Instant(time, step, previous, self._time.step, self._excursion)
        return Solution(
            state,
            instant=instant,
            remainder=partial(self._remainder, state, instant) if self._accuracy else None,
            achieved=None if self._tolerance is None else self._achieved,
            iterations=self._iterations,
        )

    def _remainder(self, state: State, instant: Instant) -> Remainder:
        """The spatial error, by elliptic reconstruction: 𝒜e = f + q − 𝒜u − ∂u/∂t.

        In the space, ∂u/∂t is what makes this residual orthogonal to it, whatever the scheme; the
        error of the time steps is not counted.
        """
        assert self._accuracy is not None
        system, operator, mass = self._system, self._discrete.operator, self._discrete.mass
        rate = np.zeros(system.broken.size)
        if instant.previous is not None:
            rate = (instant.previous.fine - state.fine) / instant.span
        if self._problem.reaction is not None:
            rate += self._problem.react(state.fine, system.broken.points, instant.time)
        steady = Equation(operator, state.particular, state.weights, load=mass @ rate)
        residual = steady.residual(state.fine)
        residual -= mass @ system.prolong(system.solver(mass).solve(system.restrict(residual)))
        shifted = operator + mass / max(instant.time, instant.span)
        return self._accuracy.estimate(shifted, residual, state.fine, instant.excursion.range)
