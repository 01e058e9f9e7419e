"""The time-stepping schemes, as the linear equations of their stages."""

from collections.abc import Callable, Sequence

import numpy as np

from cem_dolfinx.online.forcing import Level
from cem_dolfinx.online.galerkin import Equation, Term
from cem_dolfinx.online.state import State
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.problem import Time

GAMMA = 1 - np.sqrt(0.5)


class Scheme:
    """Backward Euler, or Alexander's two-stage L-stable SDIRK. Every stage has the same matrix.

    With explicit convection they become IMEX Euler, the paper's D-approach, and the scheme (2,2,2)
    of Ascher, Ruuth and Spiteri.

    Attributes:
        fractions: Where in a step its stages end.
        span: The length of the backward Euler step that each stage amounts to.
        operator: The matrix of a stage.
    """

    def __init__(self, time: Time) -> None:
        self.fractions = np.array([1.0] if time.scheme == "euler" else [GAMMA, 1.0])
        self.span = float(self.fractions[0] * time.step)
        self.convective = time.convection == "implicit"
        self.operator = {"mass": 1 / self.span, "operator" if self.convective else "symmetric": 1.0}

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
        if len(levels) == 2:
            stored, carried = (1 - GAMMA) / GAMMA, 1 / (2 * GAMMA**2)
            states = [state, solve(equation)]
            terms = self._terms(states, [1 - stored, stored], [1 - carried, carried])
            equation = Equation(self.operator, *levels[1], terms, loads[1])
        return solve(equation), equation

    def _terms(self, states: list[State], stored: list[float], carried: list[float]) -> list[Term]:
        terms = [(w / self.span, "mass", state) for w, state in zip(stored, states, strict=True)]
        if not self.convective:
            terms += [(-w, "convection", state) for w, state in zip(carried, states, strict=True)]
        return terms
