"""What every space can do: solve a problem for one load, for many, or step by step."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dolfinx import fem

from cem_dolfinx.errors import InputError, positive, warn
from cem_dolfinx.fields.scalar import FieldLike
from cem_dolfinx.memory import return_freed_memory
from cem_dolfinx.online.outputs.solution import Solution, Solutions
from cem_dolfinx.online.runs.steady import Steady
from cem_dolfinx.online.runs.transient import Transient
from cem_dolfinx.online.stage_solvers.stage_solver import StageSolver
from cem_dolfinx.problem.problem import Load, Problem
from cem_dolfinx.problem.time import FINE_OPTIONS, Time, with_defaults
from cem_dolfinx.solvers import one_thread
from cem_dolfinx.spaces.plan import Plan


class Space:
    """What the multiscale space and the fine one have in common: they solve the problem.

    Attributes:
        problem: The problem.
        plan: How the space solves the problem, and why.
        time: The problem's time interval with every option resolved, or None if it is steady.
    """

    def __init__(self, problem: Problem, solver: StageSolver, plan: Plan, preset: str) -> None:
        self.problem, self.plan, self._preset = problem, plan, preset
        self.time = problem.time and self._resolved(problem.time)
        self._use(solver)

    def _use(self, solver: StageSolver) -> None:
        """Solve with a solver from now on. Earlier solutions keep the one that made them."""
        self._solver, self._system = solver, solver.system
        self._steady, self._transient = Steady(solver), Transient(solver)

    def _release(self) -> None:
        """Free the space's factors and work matrix. They are made again if they are needed."""
        self._system.release()
        self._system.broken.release()
        return_freed_memory()

    @property
    def cell_peclet(self) -> float:
        """The largest |β| h / 2κ, with the coefficients that the space was built from."""
        return self._system.problem.cell_peclet

    @property
    def medium(self) -> fem.Function:
        """On each cell, the largest eigenvalue κ of the diffusion that the space was built from."""
        problem = self._system.problem
        return problem.grid.cell_function(problem.diffusion.largest.at_cells(), "diffusion")

    def solve(
        self,
        time: Time | None = None,
        *,
        source: FieldLike = None,
        values: Sequence[FieldLike] | Mapping[str | int, FieldLike] | None = None,
        lifting: FieldLike = None,
        wells: Mapping[str, Any] | None = None,
        levels: Mapping[str, FieldLike] | None = None,
        tolerance: float | None = None,
        estimate: bool = True,
    ) -> Solution:
        """Solve the problem; if it has a time interval, up to the final time.

        Args:
            time: Another interval than the problem's.
            source: Another source f than the problem's.
            values: Other boundary values, as in `Load`. Those left out stay the problem's.
            lifting: Another g̃, as in `Problem`. Other Dirichlet values drop the problem's.
            wells: Other rates of wells, or values of the flow's wells and exchanges, by name.
            levels: Other levels of exchanges, by name.
            tolerance: The relative error to reach in energy; in a run, in L² too and at all steps.
            estimate: Whether to estimate the error now, and warn if it is large.
        """
        given = Load(source=source, values=values, lifting=lifting, wells=wells, levels=levels)
        if time or self.time:
            run = self.steps(time, **vars(given), tolerance=tolerance, estimate=False)
            solution = deque(run, maxlen=1)[0]
        else:
            with one_thread():
                load = self._completed(given)
                solution = self._steady.solve(load, _checked(tolerance) or self.plan.tolerance)
        if estimate:
            self._vet(solution, alone=True)
        return solution

    def solve_many(
        self, loads: Sequence[Load], *, tolerance: float | None = None, estimate: bool = True
    ) -> Solutions:
        """Solve a steady linear problem for several loads at once.

        With ``estimate``, the error of a mixture of the solutions is estimated.
        """
        self._warn_if_moved()
        with one_thread():
            solutions = self._steady.solve_many(loads, _checked(tolerance) or self.plan.tolerance)
            if estimate and self.plan.method == "multiscale":
                self.vet(solutions._mixture())
        return solutions

    def steps(
        self,
        time: Time | None = None,
        *,
        source: FieldLike = None,
        values: Sequence[FieldLike] | Mapping[str | int, FieldLike] | None = None,
        lifting: FieldLike = None,
        wells: Mapping[str, Any] | None = None,
        levels: Mapping[str, FieldLike] | None = None,
        tolerance: float | None = None,
        estimate: bool = True,
        restart: tuple[int, fem.Function] | None = None,
    ) -> Iterator[Solution]:
        """Iterate over the solution at time 0 and after each step.

        Args:
            time: Another interval than the problem's.
            source: Another source f than the problem's.
            values: Other boundary values, as in `Load`. Those left out stay the problem's.
            lifting: Another g̃, as in `Problem`. Other Dirichlet values drop the problem's.
            wells: Other rates of wells, or values of the flow's wells and exchanges, by name.
            levels: Other levels of exchanges, by name.
            tolerance: The relative error to reach at all steps, in energy and in L².
            estimate: Whether to estimate the error once the run has ended, and warn if it is large.
            restart: A step of an earlier run and its ``u``, from which to go on.
        """
        resolved = self.time if time is None else self._resolved(time)
        if resolved is None:
            raise InputError("steps: the problem is steady; give it, or this call, a Time")
        if self._system.discrete.is_anchored:
            raise InputError(
                "time: this space is that of a steady flow between closed walls, and holds a node "
                "fixed to give u a level. For a run, give the Time to the Problem, and build anew."
            )
        if restart is not None and not 0 <= restart[0] <= resolved.steps:
            raise InputError(f"restart: step {restart[0]} is not one of the {resolved.steps} steps")
        given = Load(source=source, values=values, lifting=lifting, wells=wells, levels=levels)
        load = self._completed(given)
        tolerance = self.plan.run_tolerance(_checked(tolerance))
        solutions = self._transient.steps(load, resolved, tolerance, restart)
        return self._vetted(solutions, resolved.steps if estimate else -1)

    def _vetted(self, solutions: Iterator[Solution], vetted_step: int) -> Iterator[Solution]:
        while True:
            with one_thread():
                if (solution := next(solutions, None)) is None:
                    return
                if solution.step == vetted_step:
                    self.vet(solution)
            yield solution

    def vet(self, solution: Solution) -> None:
        """Estimate the error of a solution that was made with ``estimate=False``; warn if large.

        Also warn if it has left the bounds of its data, or if its time steps are too long.
        """
        self._vet(solution, alone=False)

    def _vet(self, solution: Solution, *, alone: bool) -> None:
        with one_thread():
            if message := self._complaint(solution):
                warn(message)
            else:  # else it may be that error which leaves the bounds
                solution.warn_if_out_of_bounds()
        solution.warn_of_long_steps(alone=alone)

    def _complaint(self, solution: Solution) -> str | None:
        """The warning for a solution that is far from the fine one, or None."""
        return None

    def _resolved(self, time: Time) -> Time:
        time = with_defaults(time, self._preset, self.problem.is_upwind)
        return replace(time, **FINE_OPTIONS) if self.plan.method == "fine" else time

    def _warn_if_moved(self) -> None:
        if self._system.broken.has_moved():
            warn(
                "The mesh has moved since this space was built, so its matrices and the data "
                "belong to two meshes. Make a new Domain, Problem and space."
            )

    def _completed(self, given: Load) -> Load:
        """A load with the problem's own data wherever it gives none."""
        self._warn_if_moved()
        problem, own = self.problem, self.problem.load
        values, levels = problem.boundary_values(given), given.levels or {}
        parts = zip(problem.conditions.parts, values, strict=True)
        moved = any(part.type == "dirichlet" and value is not None for part, value in parts)
        moved |= any(each.name in levels for each in problem.fixed_exchanges)
        pairs = zip(values, problem.boundary_values(own), strict=True)
        return Load(
            source=own.source if given.source is None else given.source,
            values=[old if new is None else new for new, old in pairs],
            lifting=own.lifting if given.lifting is None and not moved else given.lifting,
            wells={**(own.wells or {}), **(given.wells or {})},
            levels={**(own.levels or {}), **levels},
        )


def _checked(tolerance: float | None) -> float | None:
    """Return a tolerance that is None or a positive number. Raise for any other."""
    return None if tolerance is None else positive("tolerance", tolerance)
