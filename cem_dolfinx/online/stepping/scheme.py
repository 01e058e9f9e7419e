"""The time-stepping schemes, as the linear equations of their stages."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.online.iterative.error_control import Equation
from cem_dolfinx.online.stepping.loads_in_time import Level
from cem_dolfinx.online.systems.state import State, StepRecord
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time

GAMMA = 1 - np.sqrt(0.5)
#: Where in a step the stages of each scheme end.
STAGES: dict[str | None, Floats] = {"euler": np.array([1.0]), "sdirk2": np.array([GAMMA, 1.0])}
#: The second stage starts from uⁿ + STORED (the first stage − uⁿ).
STORED = (1 - GAMMA) / GAMMA


class Scheme:
    """Backward Euler (47), or Alexander's two-stage L-stable SDIRK. All its stages share a matrix.

    A stage solves

        (M / span + 𝒜) u = f + q + M (earlier states) / span.

    With Euler that is the CD-approach (48). With explicit convection, a takes the place of 𝒜, which
    gives the D-approach (49), and the scheme (2,2,2) of Ascher, Ruuth and Spiteri.

    Attributes:
        fractions: Where in a step its stages end.
        length: That of the step.
        span: The length of the backward Euler step that each stage amounts to.
        implicit: 𝒜 or a.
        operator: That of every stage.
    """

    def __init__(self, discrete: DiscreteProblem, time: Time, step: int = 0) -> None:
        self.fractions, self.length = STAGES[time.scheme], time.lengths[step]
        self.span = float(self.fractions[0] * self.length)
        self._explicit = discrete.convection if time.convection == "explicit" else None
        self._storage = discrete.mass / self.span
        self.implicit = discrete.symmetric if self._explicit else discrete.operator
        self.operator = self._storage + self.implicit

    def advance(
        self,
        state: State,
        levels: Sequence[Level],
        solve: Callable[[Equation], State] = Equation.solve,
        loads: Sequence[Floats | None] = (None, None),
    ) -> tuple[State, Equation]:
        """The state one step later, and the equation of the last stage.

        Args:
            state: The state now.
            levels: The data at the end of each stage.
            solve: What solves a stage.
            loads: A further broken load for each stage.
        """
        equation = Equation(self.operator, *levels[0], self._terms([state], [1], [1]), loads[0])
        if len(levels) == 1:
            return solve(equation), equation
        carried, first = 1 / (2 * GAMMA**2), solve(equation)
        terms = self._terms([state, first], [1 - STORED, STORED], [1 - carried, carried])
        equation = Equation(self.operator, *levels[1], terms, loads[1])
        record = StepRecord(
            partial(replace, replace(first))
        )  # without the fields that it has built
        return replace(solve(equation), record=record), equation

    def mean(self, values: Sequence[Floats]) -> Floats:
        """The mean over a step of what has some values at its stages."""
        return (
            values[0] if len(self.fractions) == 1 else (1 - GAMMA) * values[0] + GAMMA * values[1]
        )

    def _terms(
        self, states: list[State], stored: list[float], carried: list[float]
    ) -> list[tuple[Operator, State]]:
        operators = [weight * self._storage for weight in stored]
        if self._explicit:
            operators = [o - w * self._explicit for o, w in zip(operators, carried, strict=True)]
        return list(zip(operators, states, strict=True))
