"""One linear equation on a space: a steady problem, or a stage of a time step."""

from collections.abc import Sequence
from dataclasses import dataclass

from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.online.systems.state import Particular, State
from cem_dolfinx.parallel import Floats


@dataclass(frozen=True)
class Equation:
    """operator·u = f + q + Σ terms + load, for u = Zθ + Ψc.

    Attributes:
        operator: The operator on the left side.
        particular: The corrected liftings Z, with the loads f and q of their shapes.
        weights: θ, the weights of the shapes.
        terms: Pairs (B, w) of an operator and an earlier state. Each adds Bw to the right side.
        load: A further broken load.
    """

    operator: Operator
    particular: Particular
    weights: Floats
    terms: Sequence[tuple[Operator, State]] = ()
    load: Floats | None = None

    def galerkin_solution(self) -> State:
        """The u = Zθ + Ψc whose residual is orthogonal to all of Ψ."""
        particular, system = self.particular, self.particular.system
        side = particular.residual(self.operator) @ self.weights
        for operator, state in self.terms:
            side += operator.sum(state.moments)
        if self.load is not None:
            side += system.restrict(self.load)
        return State(particular, self.weights, system.solver(self.operator).solve(side))

    def residual(self, u: Floats) -> Floats:
        """The broken load f + q + Σ terms + load − operator·u, for a broken function u."""
        shapes = self.particular.shapes
        residual = shapes.source @ self.weights + shapes.influx @ self.weights
        residual -= self.operator.apply(u)
        for operator, state in self.terms:
            residual += operator.apply(state.fine)
        return residual if self.load is None else residual + self.load


def fine_residual(state: State, time: float = 0.0, load: Floats | None = None) -> Floats:
    """The broken load f + q + reaction(u, time) + floors(u) + load − 𝒜u, for the u of a state."""
    discrete, loads = state.system.discrete, list(state.withheld.values())
    if discrete.problem.reaction is not None:
        loads.append(discrete.reaction.load_of(state.fine, time))
    for each in loads:
        load = each if load is None else load + each
    equation = Equation(discrete.operator, state.particular, state.weights, load=load)
    return equation.residual(state.fine)
