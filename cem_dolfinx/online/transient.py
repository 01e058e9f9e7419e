"""Time stepping of the reduced system, from the initial value to the estimate of the error."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import batched, islice

import numpy as np

from cem_dolfinx.offline.parabolic import EvolvingCorrectors
from cem_dolfinx.online import forcing, propagator
from cem_dolfinx.online.coarse import CoarseSystem
from cem_dolfinx.online.forcing import Level
from cem_dolfinx.online.galerkin import Accuracy, Equation
from cem_dolfinx.online.krylov import Remainder
from cem_dolfinx.online.schemes import Scheme
from cem_dolfinx.online.solution import Solution
from cem_dolfinx.online.splitting import Splitting
from cem_dolfinx.online.stability import StabilityMonitor
from cem_dolfinx.online.state import State
from cem_dolfinx.online.system import System
from cem_dolfinx.problem.data import Data
from cem_dolfinx.problem.fields import FieldLike, as_field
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
        self._assembly, self._problem = system.assembly, system.problem
        self._scheme, self._data = Scheme(time), Data(system.assembly, load, time.end)
        self._tolerance = tolerance if accuracy else None
        self._evolving = time.correctors == "evolving" and self._data.varies_in_time
        self._monitor, self._iterations, self._achieved = (
            StabilityMonitor(system.assembly, time),
            0,
            0.0,
        )

    def steps(self, restart: tuple[int, FieldLike] | None = None) -> Iterator[Solution]:
        """The solution at the start, and after each step."""
        first, initial = restart or (0, self._time.initial)
        self._monitor.convection()
        levels = self._levels(first)
        state = self._initial(initial, next(levels), first)
        yield self._solution(state, first, None)
        steps = batched(levels, len(self._scheme.fractions))
        for step, later in enumerate(self._states(state, steps, first), first + 1):
            self._monitor.bounded(later, step)
            # Only its few numbers outlive a step, however many solutions the caller keeps.
            yield self._solution(replace(later), step, state)
            state = replace(later)

    def _levels(self, first: int) -> Iterator[Level]:
        system, scheme, time = self._system, self._scheme, self._time
        stages = len(scheme.fractions)
        times = np.append(0, np.arange(time.steps)[:, None] + scheme.fractions) * time.step
        if not self._evolving or not isinstance(system, CoarseSystem):
            return forcing.static(
                system, self._data, times[first * stages :], stages, scheme.convective
            )
        matrix = self._assembly.operator if scheme.convective else self._assembly.symmetric
        correctors = EvolvingCorrectors(system.offline, matrix, time.step)
        levels = forcing.evolving(system, self._data, times, stages, scheme.convective, correctors)
        return islice(levels, first * stages, None)  # they depend on the data alone: replay them

    def _initial(self, value: FieldLike, level: Level, first: int) -> State:
        """The L² projection of the initial value onto z + the space; at a restart, the value."""
        grid = self._problem.grid
        grid.set_time(first * self._time.step)
        nodal = as_field(grid, "time.initial", value).at_nodes(np.arange(grid.nodes.size_local))
        u = self._system.broken.read(nodal)
        self._assembly.require_finite(u, "time.initial:")
        state = State.of(*level, u)
        if first:
            return state
        system = self._system
        if self._tolerance is not None:  # the fine projection differs from u only at the boundary
            gap = state.particular.shapes.lifting @ state.weights - u
            return state.plus(self._assembly.boundary_projection(gap, system.options))
        load = system.restrict(self._assembly.mass @ state.extra)
        return State(*level, system.solver({"mass": 1.0}).solve(load))

    def _states(
        self, state: State, steps: Iterator[tuple[Level, ...]], first: int
    ) -> Iterator[State]:
        system, scheme, time = self._system, self._scheme, self._time
        if self._problem.reaction is not None:
            splitting = Splitting(self._assembly, scheme, self._monitor, time.step, self._solve)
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
        state, achieved, iterations = self._accuracy.solve(equation, self._tolerance / count)
        self._achieved += achieved
        self._iterations += iterations
        return state

    def _solution(self, state: State, step: int, previous: State | None) -> Solution:
        return Solution(
            state,
            time=step * self._time.end / self._time.steps,
            step=step,
            previous=previous,
            remainder=self._remainder if self._accuracy else None,
            achieved=None if self._tolerance is None else self._achieved,
            iterations=self._iterations,
        )

    def _remainder(self, solution: Solution) -> Remainder:
        """The spatial error, by elliptic reconstruction: 𝒜e = f + q − 𝒜u − ∂u/∂t.

        In the space, ∂u/∂t is what makes this residual orthogonal to it, whatever the scheme; the
        error of the time steps is not counted.
        """
        assert self._accuracy is not None
        system, state, tau = self._system, solution._state, self._time.step
        mass = self._assembly.mass
        rate = np.zeros(system.broken.size)
        if solution._previous is not None:
            rate = (solution._previous.fine - state.fine) / tau
        if self._problem.reaction is not None:
            rate += self._problem.react(state.fine, system.broken.points, solution.time)
        steady = Equation({"operator": 1.0}, state.particular, state.weights, load=mass @ rate)
        residual = steady.residual(state.fine)
        residual -= mass @ system.prolong(
            system.solver({"mass": 1.0}).solve(system.restrict(residual))
        )
        operator = {"operator": 1.0, "mass": 1 / max(solution.time, tau)}
        return self._accuracy.estimate(operator, residual, state.fine)
