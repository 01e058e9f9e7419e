"""The two ways to solve a family's members: in one multiscale space, or each on the fine mesh."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property, partial
from itertools import batched
from typing import NamedTuple

import numpy as np

from cem_dolfinx.errors import SolveError
from cem_dolfinx.family.member import Member, MemberRun, ReducedMember
from cem_dolfinx.family.members.fine_members import FineMembers, outputs_of
from cem_dolfinx.family.models.fine_model import FineModel
from cem_dolfinx.family.models.model import require_finite
from cem_dolfinx.family.models.reduced_model import ReducedModel
from cem_dolfinx.family.models.sensitivity import Sensitivity, by_differences
from cem_dolfinx.family.models.stages import Readings
from cem_dolfinx.family.summands.expansion import Expansion
from cem_dolfinx.family.summands.loads import NotAffine
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time
from cem_dolfinx.progress import silent


class Outcome(NamedTuple):
    """What one member of many has given.

    Attributes:
        table: Its outputs as ``[step, output]``, or None if it has failed.
        final: Its last state, in the form that `moments` takes.
        failure: Why it has failed.
    """

    table: Floats | None
    final: Floats | None = None
    failure: str | None = None


class FineMethod:
    """Assembles and solves each member on the fine mesh, on all ranks together."""

    def __init__(self, fine: FineMembers) -> None:
        self.fine = fine

    def members(self, values: Floats) -> Iterator[Member]:
        """A member's steady solution, or its solutions at time 0 and after each step."""
        base, jacobian = self.fine.members.base, partial(self.jacobian, values)
        for solution in self.fine.solutions(values):
            member = Member(base, values, solution.step, partial(copy, solution), jacobian)
            member.tolerance, member.iterations = solution.tolerance, solution.iterations
            yield member

    def outcomes(
        self, members: Floats, points: Floats, names: tuple[str, ...], batch: int
    ) -> Iterator[Outcome]:
        """The outcome of each member in turn, on all ranks."""
        return (self.outcome(values, points, names) for values in members)

    def outcome(
        self, values: Floats, points: Floats, names: tuple[str, ...], *, vets: bool = False
    ) -> Outcome:
        """The outcome of one member. With ``vets``, a run warns if its steps are too long."""
        try:
            table, last = self._table(self.fine.solutions(values), points, names)
        except SolveError as error:
            return Outcome(None, None, str(error))
        if vets:
            last.warn_of_long_steps()
        return Outcome(table, self.fine.broken.join(last._state.fine))

    def read(self, values: Floats, readings: Readings, time: Time | None = None) -> Floats:
        """Some readings of a member, perhaps with other time steps than the family's."""
        solutions = self.fine.solutions(values, time)
        return readings.of(self._table(solutions, readings.points, readings.names)[0])

    def jacobian(self, values: Floats, readings: Readings) -> Floats:
        """The derivatives ``[reading, value]`` of a member."""
        if (model := self._model) is None:
            return by_differences(lambda other: self.read(other, readings), values)
        return Sensitivity(model, values, model.solved(values), readings).jacobian()

    def moments(self, finals: Floats) -> tuple[Floats, Floats]:
        """At the owned nodes, the mean of some members' u, and its summed squared deviations."""
        return finals.mean(axis=0), finals.var(axis=0) * len(finals)

    @cached_property
    def _model(self) -> FineModel | None:
        """The summands of the fine equations, if they are exactly linear in the multipliers."""
        members = self.fine.members
        if members.base.stabilization == "supg" and members.of("diffusion"):
            return None
        try:
            return FineModel(Expansion(self.fine, silent))
        except NotAffine:
            return None

    @staticmethod
    def _table(
        solutions: Iterator[Solution], points: Floats, names: tuple[str, ...]
    ) -> tuple[Floats, Solution]:
        """The outputs of some solutions as ``[step, output]``, and the last solution."""
        rows = []
        for solution in solutions:
            rows.append(outputs_of(solution, points, names))
        require_finite(table := np.array(rows))
        return table, solution


class ReducedMethod:
    """Solves each member in the reduced model, which every rank holds whole."""

    def __init__(self, model: ReducedModel) -> None:
        self.model, self.fine = model, model.expansion.fine

    def members(self, values: Floats) -> Iterator[Member]:
        """A member's steady solution, or its solutions at time 0 and after each step."""
        run = MemberRun(self.model, values)

        def jacobian(readings: Readings) -> Floats:
            return Sensitivity(self.model, values, run.c, readings).jacobian()

        return (ReducedMember(run, step, jacobian) for step in range(len(run.ends)))

    def outcomes(
        self, members: Floats, points: Floats, names: tuple[str, ...], batch: int
    ) -> Iterator[Outcome]:
        """The outcome of each member in turn, on all ranks. A rank solves ``batch`` at once."""
        model, comm = self.model, self.fine.broken.comm
        outputs = model.outputs(points, names)

        def outcome(values: Floats) -> Outcome:
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    table = model.table(values, c := model.solved(values), outputs)
                require_finite(table)
            except SolveError as error:
                return Outcome(None, None, str(error))
            return Outcome(table, c[-1].copy())

        for some in batched(members, batch * comm.size):
            shares = comm.allgather([outcome(values) for values in some[comm.rank :: comm.size]])
            yield from (shares[i % comm.size][i // comm.size] for i in range(len(some)))

    def read(self, values: Floats, readings: Readings) -> Floats:
        """Some readings of a member."""
        return readings.of(MemberRun(self.model, values).table(readings.points, readings.names))

    def jacobian(self, values: Floats, readings: Readings) -> Floats:
        """The derivatives ``[reading, value]`` of a member."""
        return Sensitivity(self.model, values, self.model.solved(values), readings).jacobian()

    def moments(self, finals: Floats) -> tuple[Floats, Floats]:
        """At the owned nodes, the mean of some members' u, and its summed squared deviations."""
        model, mean = self.model, finals.mean(axis=0)
        if model.expansion.discrete.is_anchored:  # then each u has its own mean taken off
            centre = model.field(mean, -1)
            squares = sum((model.field(c, -1) - centre) ** 2 for c in finals)
        else:
            squares = model.space.summed_squares(finals - mean)
        join = self.fine.broken.join
        return join(model.field(mean, -1)), join(np.asarray(squares))


type Method = FineMethod | ReducedMethod
