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
        operator: That on the left.
        particular: Z, with f and q.
        weights: θ.
        terms: What earlier states contribute, each under an operator.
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
        """What a broken function leaves of the fine equation, as a broken load."""
        shapes = self.particular.shapes
        residual = shapes.source @ self.weights + shapes.influx @ self.weights
        residual -= self.operator.apply(u)
        for operator, state in self.terms:
            residual += operator.apply(state.fine)
        return residual if self.load is None else residual + self.load
