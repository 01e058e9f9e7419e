"""Equations with the floors of exchanges, solved by iterating on the points that are dry."""

from dataclasses import replace

import numpy as np
import scipy

from cem_dolfinx.discrete.checks.well_posed import floating_pieces
from cem_dolfinx.discrete.floors import DryPart, Floors
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.errors import SolveError
from cem_dolfinx.online.stage_solvers.stage_solver import Solved, StageSolver
from cem_dolfinx.online.systems.equation import Equation
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats, total

#: The iteration has failed if the dry part has not grown in so many of its passes.
MOST_SETBACKS = 100
#: Points that lie at their floor may change sides for ever. So the iteration also ends when u
#: changes by less than the first share of its range, plus the second of its size for rounding.
SETTLED, ROUNDING = 1e-9, 1e-12
#: A node is wet if it keeps more than this share of its absorption.
WET = 1e-9


class ActiveSet(StageSolver):
    """Solves with the dry points of the latest u, until they stay the same.

    That is Newton's method for max(u, floor), which is convex. Where the maximum principle holds,
    u falls from the second pass on, so the dry part only grows, and the iteration ends. Elsewhere
    a pass may overshoot, and is cut back to where the equation's energy is least.

    Args:
        solver: The solver of each pass.
        floors: The floors of the system's problem.
    """

    def __init__(self, solver: StageSolver, floors: Floors) -> None:
        super().__init__(solver.system)
        self._solver, self._floors, self._dry = solver, floors, floors.all_wet

    def begin(self, state: State, step: int) -> None:
        self._solver.begin(state, step)
        self._dry = self._floors.dry_part(state.fine, self._dry)

    def tangent(self, operator: Operator) -> Operator:
        return self._dry.taken_from(operator)

    def response(self, operator: Operator, load: Floats, gain: float) -> tuple[Floats, int]:
        return self._solver.response(self.tangent(operator), load, gain)

    def solve(self, equation: Equation) -> Solved:
        before, setbacks, iterations, driest = None, 0, 0, 0.0
        while True:
            dry = self._dry
            if not equation.operator.factor(self.system.discrete.mass):
                self._require_level(dry)
            load = -dry.load if equation.load is None else equation.load - dry.load
            linear = replace(equation, operator=self.tangent(equation.operator), load=load)
            solved = self._solver.solve(linear)
            u, iterations = solved.state.fine, iterations + solved.iterations
            self._dry = self._floors.dry_part(u, dry)
            if self._dry is dry:
                return solved._replace(iterations=iterations)
            has_settled = self._has_settled(u, before)
            if before is not None and (share := self._share(equation, before, u)) < 1:
                u = before + share * (u - before)
                self._dry = self._floors.dry_part(u, dry)
            # Only what is kept counts as growth, or passes that are cut back could go on for ever.
            grows = self._dry.conductance > driest
            if has_settled and not grows:
                return solved._replace(iterations=iterations)
            if (setbacks := setbacks + (not grows)) > MOST_SETBACKS:
                raise SolveError(
                    f"exchange.floor: the iteration on {self._names} did not converge, as "
                    "cells keep falling dry and wet in turn. Use a finer mesh or a smaller "
                    'conductance there, shorter steps, or stabilization = "upwind".'
                )
            before, driest = u, max(driest, self._dry.conductance)

    def _share(self, equation: Equation, before: Floats, after: Floats) -> float:
        """The share of a change of u at which the residual is orthogonal to it, or else 1."""
        comm, change = self.system.comm, after - before
        ends = total(comm, [change @ equation.residual(u) for u in (before, after)])

        def slope(share: float) -> float:
            withheld = sum(self._floors.loads(before + share * change).values())
            return float(ends[0] + share * (ends[1] - ends[0]) + total(comm, change @ withheld))

        return scipy.optimize.brentq(slope, 0, 1, xtol=SETTLED) if slope(1) < 0 < slope(0) else 1.0

    def _has_settled(self, u: Floats, before: Floats | None) -> bool:
        """Whether u has changed by no more than the solver's own error."""
        values, share = Range.of(self.system.comm, u), max(SETTLED, self._solver.accuracy)
        limit = share * values.width + ROUNDING * values.size
        return before is not None and self.system.broken.largest(u - before) <= limit

    def _require_level(self, dry: DryPart) -> None:
        """Raise if a steady equation has become singular, as all that held u has fallen dry."""
        if dry.matrix is None:
            return
        absorption = self.system.discrete.absorption.diagonal
        absorbs = np.abs(absorption - dry.matrix.diagonal) > WET * np.abs(absorption)
        if floating_pieces(self.system.discrete, absorbs).any():
            raise SolveError(
                f"exchange.floor: the iteration did not converge, as u fell below the floor of "
                f"{self._names} on all cells, and nothing else fixes its level. More is taken out "
                "than can enter, so there is no steady state. Take less, or add a [time]."
            )

    @property
    def _names(self) -> str:
        exchanges = self.system.problem.exchanges
        return ", ".join(repr(name) for name, each in exchanges.items() if each.floor)


def with_floors(solver: StageSolver) -> StageSolver:
    """A solver that also iterates on the floors of exchanges, if its problem has any."""
    floors = solver.system.discrete.floors
    return ActiveSet(solver, floors) if floors else solver
