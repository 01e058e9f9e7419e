"""The members of a family on the fine mesh, each assembled and solved as any problem is."""

from collections.abc import Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.discrete.closed_flows import anchors
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem, discretize_on
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.errors import InputError, SolveError
from cem_dolfinx.family.members.problems import Members
from cem_dolfinx.memory import return_freed_memory
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.online.runs.steady import Steady
from cem_dolfinx.online.runs.transient import Transient
from cem_dolfinx.online.stage_solvers.stage_solver import DirectSolver
from cem_dolfinx.online.systems.fine import FineSystem
from cem_dolfinx.parallel import Floats, scrambled
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.problem.time import Time
from cem_dolfinx.solvers import Options

#: Above so many nodes, multigrid solves for one load sooner than MUMPS, and in less memory.
MULTIGRID_NODES = 150_000


class FineMembers:
    """Solves members on the fine mesh, on one broken space that they all share.

    Args:
        members: The problem and its parameters.
        broken: A broken space that fits the problem.
        options: The PETSc options of the solvers.
        tolerance: As in `FineSpace`: with it, a run steps in the space of its responses.
    """

    def __init__(
        self,
        members: Members,
        broken: BrokenSpace,
        options: Options,
        tolerance: float | None = None,
    ) -> None:
        self.members, self.options, self._tolerance = members, options, tolerance
        self.broken, self._anchors = broken.on(members.base.grid), anchors(members.base)
        self._latest = LRUCache(1)
        self._require_balance()

    def discretized(self, problem: Problem) -> DiscreteProblem:
        """The operators of a member's problem."""
        return discretize_on(self.broken, problem, self._anchors)

    def system(self, values: Floats, *, once: bool = False) -> FineSystem:
        """A member's fine system, for many loads or for one. The latest one is kept."""
        base = self.members.base
        is_elliptic = base.time is None and base.velocity.expression is None
        iterates = once and is_elliptic and base.grid.nodes.size_global > MULTIGRID_NODES

        def build() -> FineSystem:
            PETSc.garbage_cleanup(self.broken.comm)
            try:
                with np.errstate(over="ignore"):
                    problem = self.members.problem(values)
            except InputError as error:  # the problem was good, so this is the member's fault
                raise SolveError(f"A multiplier of this member is too extreme: {error}") from None
            discrete = self.discretized(problem)
            if iterates:  # make room for the hierarchy
                self.broken.release()
                return_freed_memory()
            return FineSystem(discrete, self.options, iterates=iterates)

        return self._latest.get((values.tobytes(), iterates), build)

    def solutions(self, values: Floats, time: Time | None = None) -> Iterator[Solution]:
        """A member's steady solution, or its solutions at time 0 and after each step.

        A ``time`` takes the place of the problem's.
        """
        solver = DirectSolver(system := self.system(values, once=True))
        load, time = system.problem.load, time or system.problem.time
        if time is None:
            return iter([Steady(solver).solve(load)])
        return Transient(solver).steps(load, time, self._tolerance, None)

    def release(self) -> None:
        """Free the latest member's factors, and the workspace of the assembly."""
        self._latest.shrink()
        self.broken.release()
        PETSc.garbage_cleanup(self.broken.comm)

    def _require_balance(self) -> None:
        """Refuse multipliers that would upset the balance of the sources in a closed flow."""
        members = self.members
        if members.base.time or not members.of("source", *members.base.wells):
            return
        problem = members.problem(1 + scrambled(np.arange(len(members.names))))
        if (discrete := self.discretized(problem)).is_anchored:
            try:
                SeparatedLoad(discrete, problem.load)
            except InputError:
                raise InputError(
                    "parameter: nothing leaves this domain, so its sources and wells must balance, "
                    "and their multipliers would upset that. Fix u on a part of the boundary."
                ) from None


def outputs_of(solution: Solution, points: Floats, names: Sequence[str]) -> Floats:
    """The values of a solution at some points, and then its fluxes with some names."""
    return np.append(solution.probe(points) if len(points) else [], [*map(solution.flux, names)])
