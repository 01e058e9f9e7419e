"""One step after another in a space: the scheme (25) to (27) of the paper."""

from collections.abc import Iterator
from itertools import batched, islice

from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.online.stage_solvers.active_set import with_floors
from cem_dolfinx.online.stage_solvers.stage_solver import GalerkinSolver, StageSolver
from cem_dolfinx.online.stepping import blocked_steps, loads_in_time
from cem_dolfinx.online.stepping.loads_in_time import Level
from cem_dolfinx.online.stepping.scheme import Scheme
from cem_dolfinx.online.stepping.stability import StabilityMonitor
from cem_dolfinx.online.stepping.strang import Splitting
from cem_dolfinx.online.systems.coarse import CoarseSystem
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time


class Stepper:
    """Solves (∂u/∂t, v) + 𝒜(u, v) = (f, v) + (q, v)_Γ for u = z(t) + Ψc, and all v in a space.

    Args:
        solver: What solves each stage, and in which space.
        data: The load, split into shapes and weights.
        time: The interval, with all its options set.
    """

    def __init__(self, solver: StageSolver, data: SeparatedLoad, time: Time) -> None:
        self._system, self._data, self._time = solver.system, data, time
        self._solver = with_floors(solver)
        self._scheme = Scheme(self._solver, time)
        self._monitor = StabilityMonitor(solver.system.discrete, time)
        self._is_galerkin = isinstance(solver, GalerkinSolver)
        self._evolving = solver.system.is_reduced and loads_in_time.evolves(data, time)

    def states(self, first: int, u: Floats) -> Iterator[State]:
        """Yield the state at step ``first``, from a broken function u, and after each later one."""
        self._monitor.convection()
        self._system.solves = self._time.solves_per_length
        levels = self._levels(first)
        state = State.of(*next(levels), u)
        if not first and self._is_galerkin:
            state = self._projected(state, u)
        yield state
        steps = batched(levels, self._scheme.tableau.stages)
        for step, later in enumerate(self._later(state, steps, first), first + 1):
            self._monitor.bounded(later, step)
            yield later.without_field()  # only its few numbers outlive a step

    def _levels(self, first: int) -> Iterator[Level]:
        system, scheme = self._system, self._scheme
        stages, times = scheme.tableau.stages, self._time.stage_times()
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
        data_varies = self._evolving or self._data.loose
        varies = system.problem.nonlinearity or data_varies or not time.is_uniform
        is_recurrence = self._is_galerkin and system.is_dense and not varies
        in_blocks = is_recurrence and blocked_steps.pays(system.size, time.steps - first)
        for step, levels in enumerate(steps, first):
            if time.lengths[step] != scheme.length:
                scheme = Scheme(self._solver, time, step)
            self._solver.begin(state, step)
            if reacts:
                splitting = Splitting(system.discrete, time, step, scheme, self._monitor)
                state = splitting.advance(state, levels)
            else:
                state = scheme.advance(state, levels)[0]
            yield state
            if in_blocks:
                yield from blocked_steps.blocked_steps(scheme, state, steps)
