"""What a solve gives back: the fine field on request, probes, fluxes and errors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_dolfinx.discrete.checks.maximum_principle import warn_if_beyond
from cem_dolfinx.discrete.loads.load_term import Terms
from cem_dolfinx.discrete.norms import NORMS, Range
from cem_dolfinx.errors import InputError, choice
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.fields.snapshot import warn_of_change
from cem_dolfinx.mesh.point_location import as_points
from cem_dolfinx.online.functionals import fluxes
from cem_dolfinx.online.functionals.probes import probes
from cem_dolfinx.online.iterative.energy_gmres import ErrorField
from cem_dolfinx.online.outputs.budget import Budget, steady_budget, step_budget
from cem_dolfinx.online.outputs.darcy_reconstruction import darcy_velocity
from cem_dolfinx.online.outputs.guaranteed_bound import admits_bound
from cem_dolfinx.online.outputs.pressure import Pressure
from cem_dolfinx.online.outputs.step_errors import StepWatch
from cem_dolfinx.online.outputs.total_error import TotalError, around, bounded
from cem_dolfinx.online.run_norms import RunError, StepNorms
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats, scrambled
from cem_dolfinx.problem.darcy_velocity import DarcyVelocity
from cem_dolfinx.problem.time import SHORTEST, Time
from cem_dolfinx.solvers import Options, one_thread

#: In a mixture of solutions, one counts as no smaller than this share of its level, so that the
#: rounding of a constant solution is not magnified.
LEAST_PART = 1e-6


@dataclass(frozen=True)
class Instant:
    """Where in a time-dependent run a solution stands.

    Attributes:
        interval: The run's time interval and steps.
        step: The number of steps from time 0 to the solution.
        previous: The state one step earlier, if the run had one.
        past: Finds the range of the values that u has taken in the run.
        run_error: Estimates the error of the run, at least up to here. A fine run has none.
        watch: Estimates the error that the length of the run's steps causes.
    """

    interval: Time
    step: int
    previous: State | None
    past: Callable[[], Range]
    run_error: Callable[[], RunError] | None
    watch: StepWatch | None

    @property
    def time(self) -> float:
        """The time of the solution."""
        return float(self.interval.instants[self.step])

    @property
    def span(self) -> float:
        """The length of the step that ends here; at time 0, the length of the first step."""
        return float(self.interval.lengths[max(self.step - 1, 0)])


@dataclass(frozen=True)
class Origin:
    """What a solution was solved for.

    Attributes:
        loads: The solution's load or, if it is steady, the loads of which it is a combination.
        options: The PETSc options of the solvers.
        bounds: Finds the interval that the exact solution stays in.
        closer: Solves again with elements of the next degree, and in a run with halved steps. It
            takes the weights of the loads, and the step.
    """

    loads: Sequence[Terms]
    options: Options
    bounds: Callable[[], Range]
    closer: "Callable[[Floats, int], Solution]"


class Solution:
    """A solution at one time, held as a few numbers. The fine field is built when asked for.

    All ranks must ask for the same things in the same order.

    Attributes:
        time: The time; 0 for a steady solution.
        step: The number of steps from time 0 to this solution.
        interval: The `Time` of its run, with every option resolved; None for a steady solution.
        tolerance: The relative error that the run was held to, if any.
        iterations: The Krylov iterations that a tolerance took, over all steps.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (8, 8))
        >>> ends = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
        >>> solution = cem.FineSpace(cem.Problem(mesh, diffusion=2, boundary=ends)).solve()
        >>> solution.probe([[0.25, 0.5]]).round(6).tolist()  # u = 1 - x
        [0.75]
        >>> round(solution.flux("right"), 6)
        2.0
    """

    def __init__(
        self,
        state: State,
        origin: Origin,
        *,
        instant: Instant | None = None,
        error_field: Callable[[], ErrorField] | None = None,
        achieved: float | None = None,
        tolerance: float | None = None,
        iterations: int = 0,
    ) -> None:
        self.time, self.step = (instant.time, instant.step) if instant else (0.0, 0)
        self.iterations, self._state, self._instant = iterations, state, instant
        self._system, self._problem = state.system, state.system.problem
        self._origin, self._find_error_field, self._achieved = origin, error_field, achieved
        self.interval, self.tolerance = instant.interval if instant else None, tolerance
        reaction = self._problem.reaction
        is_callable = reaction is not None and not isinstance(reaction, Formula)
        self._kept_reaction = self._reaction_load() if is_callable else None  # it may change

    @cached_property
    def u(self) -> fem.Function:
        """The solution on the fine mesh."""
        return self._problem.grid.function(self._system.broken.join(self._state.fine))

    def probe(self, points: ArrayLike) -> Floats:
        """The values of u at some points, on all ranks."""
        functional = probes(self._system, points)
        if watch := self._watch:
            with one_thread():
                watch.note(functional, as_points(self._problem.domain, points), self.step)
        return self._state.measure(functional)

    def flux(self, name: str | int) -> float:
        """The outward total flux ∫ν·(βu − A∇u) through a boundary, or what leaves otherwise.

        The name may also be that of a well or an exchange, a `Boundary.label`, or that of a plane
        inside the mesh. There ν points up the axis that it is nearest to.
        """
        instant, reacts = self._instant, self._problem.reaction is not None
        functional = fluxes.flux(self._system, name, stored=bool(instant or reacts))
        flux, stored = self._state.measure(functional)
        if instant and instant.previous:
            flux += (stored - instant.previous.measure(functional)[1]) / instant.span
        if reacts:
            flux += functional.of_load(self._reacted)[0]
        return float(flux)

    def budget(self) -> Budget:
        """The mass budget of the latest step; if steady, of unit time. See `run_budget`."""
        instant, reacts = self._instant, self._problem.reaction is not None
        with one_thread():
            if instant is None:
                return steady_budget(self._state, self._reacted if reacts else None)
            if instant.previous is None:
                return steady_budget(self._state, None, duration=0.0)
            before = instant.previous.without_field()
            return step_budget(before, self._state, instant.interval.tableau, instant.span)

    @property
    def range(self) -> dict[str, float]:
        """The ``min`` and the ``max`` of u at the nodes."""
        values = Range.of(self._system.comm, self._state.fine)
        return {"min": values.low, "max": values.high}

    def darcy_velocity(self, scale: float = 1.0) -> DarcyVelocity:
        """−A∇u times a factor, as a velocity that conserves mass in every cell.

        The velocity is an H(div) field whose divergence is the wells, the exchanges and the source,
        and nothing passes a closed wall. A `Problem` that takes it as its velocity takes those too.
        A multiscale u is first corrected on the fine mesh, so that small fluxes are right as well.
        """
        with one_thread():
            return darcy_velocity(self._pressure(), self._origin.options, scale)

    def _pressure(self) -> Pressure:
        """This solution with its data, corrected on the fine mesh."""
        state, instant, loads = self._state, self._instant, self._origin.loads
        if instant is None:
            pressure = Pressure(state, list(zip(loads, state.weights.tolist(), strict=True)))
        elif instant.previous is None:
            raise InputError("darcy_velocity: needs a solution after a step, not the initial value")
        else:
            tableau = instant.interval.tableau
            stages = instant.previous.without_field(), *state.record.inner_stages()
            start = tableau.start_of([stage.fine for stage in stages])
            time = instant.interval.stage_times()[self.step * tableau.stages]
            pressure = Pressure(state, [(loads[0], 1.0)], time, start, tableau.gamma * instant.span)
        self._warn_if_reaction_changed()
        return pressure.corrected(self._origin.options)

    def warn_if_out_of_bounds(self) -> None:
        """Warn if u, up to here, has left the bounds that the data of a linear problem set."""
        limits = self._origin.bounds()
        if np.isfinite([limits.low, limits.high]).any():
            values = self._past or Range.of(self._system.comm, self._state.fine)
            warn_if_beyond(self._problem, limits, values)

    def warn_of_long_steps(self, *, alone: bool = False) -> None:
        """Warn if long steps make the run up to here, or its probes, wrong by over 5 %.

        If this solution is used ``alone``, what an abrupt start does to its first step is left out.
        """
        if watch := self._watch:
            with one_thread():
                watch.vet(self.step, self._past.width if self._past else 0.0, is_alone=alone)

    @property
    def _watch(self) -> StepWatch | None:
        return self._instant.watch if self._instant and self._instant.previous else None

    @property
    def _reacted(self) -> Floats:
        """The broken load of the reaction, as it was solved for."""
        return self._reaction_load() if self._kept_reaction is None else self._kept_reaction

    def _reaction_load(self) -> Floats:
        return self._system.discrete.reaction.load_of(self._state.fine, self.time)

    def _warn_if_reaction_changed(self) -> None:
        """Warn if a callable reaction now gives other values than when it was solved for."""
        kept = self._kept_reaction
        if kept is not None and self._system.broken.largest(kept - self._reaction_load()):
            warn_of_change("equation.reaction")

    def error(
        self, reference: "Solution | fem.Function", *, norm: str | None = None
    ) -> dict[str, float]:
        """The relative errors against a fine solution: ``energy``, in the 𝒜-norm, and ``l2``.

        Args:
            reference: The fine solution.
            norm: What the energy error is relative to: ``"variation"``, in which the level of u has
                no part, or ``"paper"``, the 𝒜-norm of u. The second is the default for a truncated
                basis. They differ only where there is a Robin or an outflow term.
        """
        norms = self._system.norms
        norm = choice("norm", norm or self._system.error_norm, NORMS)
        exact = self._broken(reference)
        error = self._state.fine - exact
        return {
            "energy": norms.energy(error) / norms.scale(exact, self._past, norm),
            "l2": norms.l2(error) / (norms.l2(exact) or 1.0),
        }

    @cached_property
    def error_estimate(self) -> float:
        """The estimated energy error against the fine solution with the same steps.

        The error is relative to the variation of u, so that the level of u has no part in it. It
        leaves out the error of the fine mesh itself, which `total_error` adds.
        """
        return self._error_field.norm / self._scale if self._achieved is None else self._achieved

    @property
    def run_error_estimate(self) -> float:
        """The estimate of the larger entry of `run_error`, over the run at least up to here."""
        if self._instant is None:
            return self.error_estimate
        return self._run_error.largest if self._run_error else 0.0

    @property
    def step_error_estimate(self) -> float:
        """What the length of the steps adds to the ``l2`` of `run_error`, at least up to here.

        It is measured against the same mesh with exact time integration, by a second run.
        """
        if (watch := self._watch) is None:
            return 0.0
        self._warn_if_reaction_changed()
        with one_thread():
            return watch.estimate(self.step, False).run.l2

    def total_error(
        self, *, probes: ArrayLike | None = None, fluxes: Sequence[str | int] | None = None
    ) -> TotalError:
        """The error against the exact solution, with that of the mesh and of the time steps.

        For a steady linear head without wells, on elements of degree 1, it is a guaranteed bound,
        for about two fine solves. Otherwise it is an estimate from a solution of the next degree
        with halved steps, which costs far more.

        Args:
            probes: The points for whose u an interval is wanted.
            fluxes: The names of the fluxes for which one is wanted; by default the budget's.

        Returns:
            The relative ``energy`` error, whether it is a ``bound``, and the intervals of the
            ``probes`` and of each ``flux`` that has one.
        """
        problem, origin = self._problem, self._origin
        own = [*problem.conditions.outlets, *problem.wells, *problem.exchanges]
        names = own if fluxes is None else list(map(str, fluxes))
        with one_thread():
            is_head = self._instant is None and admits_bound(problem)
            if is_head and (found := bounded(self._state, self._pressure(), origin.options, names)):
                return found
            self._warn_if_reaction_changed()
            closer = origin.closer(self._state.weights, self.step)
            exact, norms = closer._state.fine, closer._system.norms
            energy = norms.energy(closer._broken(self) - exact) / norms.scale(exact, closer._past)
            values = () if probes is None else map(around, self.probe(probes), closer.probe(probes))
            flux = {name: around(self.flux(name), closer.flux(name)) for name in names}
        return TotalError(energy=float(energy), bound=False, probes=list(values), flux=flux)

    @property
    def worst_time(self) -> float:
        """The time of the step whose error `run_error_estimate` reports."""
        return self._run_error.worst_time if self._run_error else self.time

    @cached_property
    def indicators(self) -> fem.Function:
        """On each cell, the part of `error_estimate` that lies in its coarse element."""
        energies = self._system.norms.subdomain_energies(self._error_field.error)
        parts = np.sqrt(energies) / self._scale
        return self._problem.grid.cell_function(parts[self._system.broken.labels], "indicators")

    @cached_property
    def _run_error(self) -> RunError | None:
        instant = self._instant
        if instant is None or instant.run_error is None or instant.previous is None:
            return None
        self._warn_if_reaction_changed()
        with one_thread():
            return instant.run_error()

    def _broken(self, reference: "Solution | fem.Function") -> Floats:
        """Convert a reference solution to a broken function of this solution's space."""
        if isinstance(reference, Solution) and reference._problem.grid is self._problem.grid:
            return self._system.broken.read(reference._system.broken.join(reference._state.fine))
        function = reference.u if isinstance(reference, Solution) else reference
        if not isinstance(function, fem.Function):
            raise InputError(
                "reference: must be a Solution or a DOLFINx Function, "
                f"not a {type(function).__name__}. Interpolate an expression first."
            )
        if function.function_space.mesh is not self._problem.grid.mesh:
            raise InputError("reference: must be a function on the problem's own mesh")
        if function.function_space != self._problem.function_space:
            function, given = fem.Function(self._problem.function_space), function
            function.interpolate(given)
        return self._system.broken.read(function.x.array)

    @property
    def _past(self) -> Range | None:
        return self._instant.past() if self._instant else None

    @property
    def _scale(self) -> float:
        return self._system.norms.scale(self._state.fine + self._error_field.error, self._past)

    @cached_property
    def _error_field(self) -> ErrorField:
        if self._find_error_field is None:
            return ErrorField(np.zeros(self._system.broken.size), 0.0, 0.0, 0)
        self._warn_if_reaction_changed()
        with one_thread():
            return self._find_error_field()


class Solutions:
    """The solutions for several loads. Combining and probing them never touches the fine mesh.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (8, 8))
        >>> ends = [cem.Boundary("left", "dirichlet", 0), cem.Boundary("right", "dirichlet", 0)]
        >>> space = cem.FineSpace(cem.Problem(mesh, diffusion=1, boundary=ends))
        >>> solutions = space.solve_many([cem.Load(source=8), cem.Load(values=[1, 0])])
        >>> solutions.combine([1, 2]).probe([[0.5, 0.5]]).round(6).tolist()  # 4x(1 - x) + 2(1 - x)
        [[2.0]]
    """

    def __init__(self, state: State, single: Callable[[State], Solution]) -> None:
        self._state, self._single = state, single

    def __len__(self) -> int:
        return self._state.weights.shape[1]

    def __getitem__(self, index: int) -> Solution:
        return self._single(self._state.transformed(lambda columns: columns[:, index]))

    def __iter__(self) -> Iterator[Solution]:
        return (self[index] for index in range(len(self)))

    def combine(self, weights: ArrayLike) -> "Solutions":
        """The solutions for linear combinations of the loads, one for each row of weights."""
        rows: Any = np.array(weights, dtype=float, ndmin=2)
        if rows.ndim != 2 or rows.shape[1] != len(self):
            raise InputError(f"weights: each row needs {len(self)} numbers, one for each load")
        return Solutions(self._state.transformed(lambda columns: columns @ rows.T), self._single)

    def probe(self, points: ArrayLike) -> Floats:
        """The values of u at some points, with a row for each solution."""
        return self._state.measure(probes(self._state.system, points)).T

    def flux(self, name: str | int) -> Floats:
        """Each solution's outward total flux through a named boundary."""
        return self._state.measure(fluxes.flux(self._state.system, name))[0]

    def _mixture(self) -> Solution:
        """A combination in which each of the solutions has about the same part."""
        states = self._state
        levels = np.abs(states.particular.shapes.level @ states.weights)
        sizes = np.maximum(np.abs(states.coefficients).max(axis=0), LEAST_PART * levels)
        weights = (0.5 + scrambled(np.arange(len(sizes)))) / np.where(sizes > 0, sizes, 1)
        return self._single(states.transformed(lambda columns: columns @ weights))


def run_budget(solutions: Iterable[Solution]) -> Budget:
    """The mass budget of a run, such as a space's ``steps()``."""
    return sum((solution.budget() for solution in solutions), Budget())


def run_error(solutions: Iterable[Solution], references: Iterable[Solution]) -> dict[str, float]:
    """The ``energy`` and ``l2`` errors of a run against another, such as two spaces' ``steps()``.

    Each entry is the largest error of any step over the largest norm of any step, after time 0.
    In energy that norm is the variation of u. Of unlike steps, those that end together count.
    """
    steps, theirs, initial_mean = [], iter(references), None
    reference = next(theirs, None)
    for solution in solutions:
        while reference is not None and reference.time < solution.time * (1 - SHORTEST):
            reference = next(theirs, None)
        if reference is not None and reference.time <= solution.time * (1 + SHORTEST):
            norms, exact = solution._system.norms, solution._broken(reference)
            initial_mean = norms.mean(exact) if initial_mean is None else initial_mean
            if solution.time > 0:
                steps.append(StepNorms.of(norms, solution.time, solution._state.fine, exact))
    if initial_mean is None or not steps:
        raise InputError("run_error: the two runs have no time after 0 in common")
    error = RunError.of(steps, initial_mean, norms)
    return {"energy": error.energy, "l2": error.l2}
