"""One step after another in a space: the scheme (25) to (27) of the paper."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import batched, islice

from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.online.iterative.error_control import Equation
from cem_dolfinx.online.stage_solvers.iterated_stages import CorrectedStages
from cem_dolfinx.online.stepping import blocked_steps, loads_in_time
from cem_dolfinx.online.stepping.loads_in_time import Level
from cem_dolfinx.online.stepping.scheme import Scheme
from cem_dolfinx.online.stepping.stability import StabilityMonitor
from cem_dolfinx.online.stepping.strang import Splitting
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.online.systems.system import System
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time


class Stepper:
    """Solves (∂u/∂t, v) + 𝒜(u, v) = (f, v) + (q, v)_Γ for u = z(t) + Ψc, and all v in a space.

    Args:
        system: The space.
        data: The data.
        time: The interval, with all its options set.
        stages: What corrects each stage towards the fine solution, if anything does.
    """

    def __init__(
        self, system: System, data: SeparatedLoad, time: Time, stages: CorrectedStages | None = None
    ) -> None:
        self._system, self._data, self._time, self._stages = system, data, time, stages
        self._scheme = Scheme(system.discrete, time)
        self._solve: Callable[[Equation], State] = stages or Equation.solve
        self._monitor = StabilityMonitor(system.discrete, time)
        self._evolving = system.is_reduced and loads_in_time.evolves(data, time)

    def states(self, first: int, u: Floats) -> Iterator[State]:
        """The state at a first step, where it is a broken function u, and after each later one."""
        self._monitor.convection()
        levels = self._levels(first)
        state = State.of(*next(levels), u)
        if not first and self._system.is_reduced and self._stages is None:
            state = self._projected(state, u)
        yield state
        steps = batched(levels, len(self._scheme.fractions))
        for step, later in enumerate(self._later(state, steps, first), first + 1):
            self._monitor.bounded(later, step)
            yield replace(later)  # only its few numbers outlive a step

    def _levels(self, first: int) -> Iterator[Level]:
        system, scheme = self._system, self._scheme
        stages, times = len(scheme.fractions), self._time.stage_times(scheme.fractions)
        if not self._evolving:
            times = times[first * stages :]
            return loads_in_time.static(system, self._data, times, stages, scheme.implicit)
        assert isinstance(system, CoarseSystem)
        levels = loads_in_time.evolving(system, self._data, times, stages, scheme.implicit)
        return islice(levels, first * stages, None)  # they depend on the data alone: replay them

    def _projected(self, state: State, u: Floats) -> State:
        """Solve (26): the L² projection of the initial value u onto z + the space."""
        system, mass = self._system, self._system.discrete.mass
        rest = u - state.particular.shapes.lifting @ state.weights
        coefficients = system.solver(mass).solve(system.restrict(mass @ rest))
        return State(state.particular, state.weights, coefficients)

    def _later(
        self, state: State, steps: Iterator[tuple[Level, ...]], first: int
    ) -> Iterator[State]:
        system, time, scheme = self._system, self._time, self._scheme
        reacts = system.problem.reaction is not None
        varies = reacts or self._evolving or self._data.loose or self._stages or not time.is_uniform
        in_blocks = (
            system.is_dense and not varies and blocked_steps.pays(system.size, time.steps - first)
        )
        for step, levels in enumerate(steps, first):
            if time.lengths[step] != scheme.length:
                scheme = Scheme(system.discrete, time, step)
            if self._stages:
                self._stages.begin(state.fine, step)
            if reacts:
                splitting = Splitting(
                    system.discrete, time, step, scheme, self._monitor, self._solve
                )
                state = splitting.advance(state, levels)
            else:
                state = scheme.advance(state, levels, self._solve)[0]
            yield state
            if in_blocks:
                yield from blocked_steps.blocked_steps(scheme, state, steps)
