"""Time stepping of the reduced system, with Strang splitting for a reaction."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import batched, islice

import numpy as np

from cem_dolfinx.errors import AccuracyWarning, SolveError
from cem_dolfinx.offline.parabolic import EvolvingCorrectors
from cem_dolfinx.online import forcing, leaping, reaction
from cem_dolfinx.online.coarse import CoarseSystem
from cem_dolfinx.online.forcing import Level
from cem_dolfinx.online.galerkin import Accuracy, Equation
from cem_dolfinx.online.krylov import Remainder
from cem_dolfinx.online.schemes import Scheme
from cem_dolfinx.online.solution import Solution
from cem_dolfinx.online.state import State
from cem_dolfinx.online.system import System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.data import Data
from cem_dolfinx.problem.fields import FieldLike, as_field
from cem_dolfinx.problem.problem import Load, Time

#: Beyond this product of the step and the reaction's slope, splitting loses its accuracy.
STIFF = 3.0
#: Explicit convection draws a warning this far beyond its local limit, which boundaries relax.
UNSTABLE = 5.0
#: A solution that exceeds all that its data can account for by this factor has blown up.
BLOWN_UP = 1e4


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
        self._iterations, self._achieved, self._budget, self._stiff = 0, 0.0, 0.0, False

    def steps(self, restart: tuple[int, FieldLike] | None = None) -> Iterator[Solution]:
        """The solution at the start, and after each step."""
        first, initial = restart or (0, self._time.initial)
        if not self._scheme.convective:
            self._watch_convection()
        levels = self._levels(first)
        state = self._initial(initial, next(levels), first)
        yield self._solution(state, first, None)
        steps = batched(levels, len(self._scheme.fractions))
        for step, later in enumerate(self._states(state, steps, first), first + 1):
            self._require_bounded(later, step)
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
        operator, system = {"mass": 1.0}, self._system
        if self._tolerance is not None:  # the fine projection differs from u only at the boundary
            return State.of(
                *level,
                u
                + self._assembly.boundary_projection(
                    level[0].shapes.lifting @ level[1] - u, system.options
                ),
            )
        load = system.restrict(self._assembly.mass @ state.extra)
        return State(*level, system.solver(operator).solve(load))

    def _states(
        self, state: State, steps: Iterator[tuple[Level, ...]], first: int
    ) -> Iterator[State]:
        linear = self._problem.reaction is None
        plain = linear and not (self._evolving or self._data.loose or self._tolerance)
        leaps = (
            plain
            and self._system.is_dense
            and leaping.pays(self._system.size, self._time.steps - first)
        )
        for step, levels in enumerate(steps, first):
            if linear:
                state = self._scheme.advance(state, levels, self._solve)[0]
            elif self._time.splitting == "paper":
                state = self._split_as_published(state, levels, step)
            else:
                state = self._split(state, levels, step)
            yield state
            if leaps:
                yield from leaping.leap(self._scheme, state, steps)

    def _solve(self, equation: Equation) -> State:
        if self._accuracy is None or self._tolerance is None:
            return equation.solve()
        # Errors decay, but at worst those of all steps add up. A first stage's counts 2.4 times.
        share = (
            self._tolerance / self._time.steps / (1 if len(self._scheme.fractions) == 1 else 3.4)
        )
        state, achieved, iterations = self._accuracy.solve(equation, share)
        self._achieved += achieved
        self._iterations += iterations
        return state

    def _split(self, state: State, levels: tuple[Level, ...], step: int) -> State:
        """Strang splitting with η = f(uⁿ), for which the first half step changes nothing.

        What the second one adds goes through the last stage's matrix. That keeps second order,
        and keeps the solution in the space and on its boundary conditions.
        """
        assembly, tau = self._assembly, self._time.step
        eta = self._react(state.fine, step * tau, step)
        self._watch_stiffness(state.fine, step)
        load = assembly.mass @ eta
        middle, equation = self._scheme.advance(state, levels, self._solve, (load, load))
        end = reaction.half_step(assembly, middle.fine, eta, (step + 1) * tau, tau / 2)
        self._require_finite(end, step + 1)
        gain = assembly.mass @ (end - middle.fine) / self._scheme.span
        return self._solve(replace(equation, load=load + gain))

    def _split_as_published(self, state: State, levels: tuple[Level, ...], step: int) -> State:
        """Strang splitting with η = f(z), where z is the corrected lifting."""
        assembly, tau = self._assembly, self._time.step
        times = (step + np.append(0, self._scheme.fractions)) * tau
        first, *etas = (
            self._react(particular.shapes.lifting @ weights, time, step)
            for (particular, weights), time in zip(
                [(state.particular, state.weights), *levels], times, strict=True
            )
        )
        self._watch_stiffness(state.fine, step)
        half = reaction.half_step(assembly, state.fine, first, times[0], tau / 2)
        self._require_finite(half, step + 1)
        loads = [assembly.mass @ eta for eta in etas]
        middle = self._scheme.advance(state.plus(half - state.fine), levels, self._solve, loads)[0]
        end = reaction.half_step(assembly, middle.fine, etas[-1], times[-1], tau / 2)
        self._require_finite(end, step + 1)
        return middle.plus(end - middle.fine)

    def _react(self, u: Floats, time: float, step: int) -> Floats:
        rate = self._problem.react(u, self._system.broken.points, time)
        self._require_finite(rate, step + 1)
        return rate

    def _watch_convection(self) -> None:
        """Explicit convection is stable while τ ≤ 2κ/|β|², or the flow crosses less than a cell."""
        flow = self._problem.velocity
        courant = self._time.step * flow.speed / flow.lengths
        excess = self._assembly.largest(np.minimum(courant, courant * self._problem.peclet()))
        if excess > UNSTABLE:
            warnings.warn(
                f"The step is {excess:.3g} times what keeps explicit convection stable. "
                'Raise time.steps or set time.convection = "implicit".',
                AccuracyWarning,
                stacklevel=2,
            )

    def _watch_stiffness(self, u: Floats, step: int) -> None:
        tau = self._time.step
        stiffness = tau * self._assembly.largest(reaction.slope(self._assembly, u, step * tau))
        if STIFF < stiffness < np.inf and not self._stiff:
            self._stiff = True
            warnings.warn(
                f"The reaction is stiff at t = {step * tau:.6g}: the step times its slope is "
                f"{stiffness:.3g}, and splitting is inaccurate above {STIFF:g}. Raise "
                f"time.steps to at least {np.ceil(self._time.steps * stiffness / 2):.0f}.",
                AccuracyWarning,
                stacklevel=2,
            )

    def _require_bounded(self, state: State, step: int) -> None:
        """Stop at NaN, and where explicit convection makes the solution outgrow all its data."""
        self._require_finite(state.coefficients, step)
        if self._scheme.convective:
            return
        largest, particular = self._assembly.largest, state.particular
        data = (particular.load() - particular.moments("symmetric")) @ state.weights
        size = largest(state.moments("mass"))
        self._budget += self._time.step * largest(data) + (0 if self._budget else size)
        if size > BLOWN_UP * self._budget and self._problem.reaction is None:
            raise self._failure(step, "blew up")

    def _require_finite(self, values: Floats, step: int) -> None:
        if self._assembly.largest(values) > 1e150:
            raise self._failure(step, "blew up or turned NaN")

    def _failure(self, step: int, what: str) -> SolveError:
        remedy = "Raise time.steps"
        if not self._scheme.convective:
            remedy += ' or set time.convection = "implicit"'
        if self._problem.reaction is not None:
            remedy += (
                ", and check that equation.reaction is defined and bounded for these values of u"
            )
        return SolveError(
            f"The solution {what} at t = {step * self._time.step:.6g} (step {step}). {remedy}."
        )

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
