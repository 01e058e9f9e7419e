"""One time step, as the linear equations of its stages."""

from collections.abc import Sequence
from dataclasses import replace

from cem_dolfinx.online.stage_solvers.stage_solver import StageSolver
from cem_dolfinx.online.stepping.loads_in_time import Level
from cem_dolfinx.online.systems.equation import Equation
from cem_dolfinx.online.systems.state import State, StepRecord
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time


class Scheme:
    """The steps of one length τ, by a run's `Tableau`.

    Each stage solves

        (M / span + 𝒜) u = f + q + M (earlier states) / span,     span = γτ.

    With Euler this is the CD-approach (48). With explicit convection, a takes the place of 𝒜, which
    gives the D-approach (49).

    Args:
        solver: What solves a stage.
        time: The interval, with all its options set.
        step: The number of a step that has the length τ, from 0.

    Attributes:
        length: τ.
        span: γτ, the length of the backward Euler step that each stage amounts to.
        implicit: The form that is taken implicitly, 𝒜 or a.
        operator: M / span + implicit, the operator of every stage.
    """

    def __init__(self, solver: StageSolver, time: Time, step: int = 0) -> None:
        discrete = solver.system.discrete
        self.solver, self.tableau, self.length = solver, time.tableau, time.lengths[step]
        self.span = float(self.tableau.gamma * self.length)
        explicit = discrete.convection if time.convection == "explicit" else None
        storage = discrete.mass / self.span
        self.implicit = discrete.symmetric if explicit else discrete.operator
        self.operator = storage + self.implicit
        self._earlier = []  # for each stage, the operator that acts on each state before it
        for stored, carried in zip(self.tableau.stored, self.tableau.carried, strict=True):
            operators = [weight * storage for weight in (1 - sum(stored), *stored)]
            if explicit:
                operators = [o - w * explicit for o, w in zip(operators, carried, strict=True)]
            self._earlier.append(operators)

    def advance(
        self, state: State, levels: Sequence[Level], loads: Sequence[Floats] = ()
    ) -> tuple[State, Equation]:
        """Take a step. Return the state after it, and the equation of its last stage.

        Args:
            state: The state now.
            levels: The data at the end of each stage.
            loads: A further broken load for each stage, if there are any.
        """
        states = [state]
        for stage, level in enumerate(levels):
            terms = list(zip(self._earlier[stage], states, strict=True))
            equation = Equation(self.operator, *level, terms, loads[stage] if loads else None)
            states.append(self.solver.solve(equation).state)
        inner = [each.without_field() for each in states[1:-1]]
        record = StepRecord(lambda: [each.without_field() for each in inner])
        return replace(states[-1], record=record), equation
