"""A fine field that is held by a few numbers, u = Zθ + Ψc, and rebuilt only when asked for."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.discrete.operators import Operator, Term
from cem_dolfinx.online.functionals.functional import Functional
from cem_dolfinx.online.span import Span
from cem_dolfinx.online.systems.system import System
from cem_dolfinx.parallel import Floats, total

#: A `Particular` drops its cached products when it has more than so many, to bound its memory.
KEPT_PRODUCTS = 100


class Particular[S: Span]:
    """The particular part Z of u = Zθ + Ψc: corrected shapes, and their cached products with Ψ."""

    def __init__(self, system: S, shapes: Shapes) -> None:
        self.system, self.shapes = system, shapes
        self._derived: dict[Hashable, Floats] = {}

    def load(self) -> Floats:
        """Ψᵀ(f + q) of each shape."""
        shapes = self.shapes
        return self._once("load", lambda: self.system.restrict(shapes.source + shapes.influx))

    def residual(self, operator: Operator) -> Floats:
        """Ψᵀ(f + q − AZ). The terms of a sum are kept apart, as their factors change in a run."""
        if len(operator.terms) > 1:
            return self.load() - operator.sum(self.moments)
        shapes, restrict = self.shapes, self.system.restrict
        return self._once(
            operator, lambda: restrict(shapes.source + shapes.influx - shapes.lifted(operator))
        )

    def moments(self, term: Term) -> Floats:
        """ΨᵀAZ, for the matrix A of a term."""
        return self._once(term, lambda: self.system.restrict(self.shapes.lifted(term)))

    def smoothed(self: "Particular[System]") -> Floats:
        """The paper's z of each shape, which is smooth up to the boundary."""
        return self._once("smoothed", lambda: self.system.smoothed(self.shapes))

    def values(self, functional: Functional) -> Floats:
        """The value of a functional for each shape: for its Z and for its loads f and q."""
        return self._once(functional.key, lambda: functional.of_shapes(self.shapes))

    def _once(self, key: Hashable, compute: Callable[[], Floats]) -> Floats:
        if key not in self._derived:
            if len(self._derived) > KEPT_PRODUCTS:
                self._derived.clear()
            self._derived[key] = compute()
        return self._derived[key]


@dataclass(frozen=True)
class StepRecord:
    """What a budget needs to know of the step that has led to a state.

    Attributes:
        inner_stages: Finds the states after each stage but the last.
        reacted: The mean load of the reaction over the step.
    """

    inner_stages: "Callable[[], Sequence[State]]" = tuple
    reacted: Floats | None = None


@dataclass(frozen=True, eq=False)
class State[S: Span]:
    """u = Zθ + Ψc + extra. With matrices θ and c, it is a field for each of their columns.

    Attributes:
        particular: The corrected liftings Z, with the loads f and q of their shapes.
        weights: θ, the weights of the shapes.
        coefficients: c, the coefficients of the functions Ψ.
        extra: A broken function outside the space, or None.
        record: The stages and the reaction of the step that led to this state.
    """

    particular: Particular[S]
    weights: Floats
    coefficients: Floats
    extra: Floats | None = None
    record: StepRecord = StepRecord()

    @staticmethod
    def of(particular: Particular, weights: Floats, u: Floats) -> "State":
        """The state that equals a broken function u exactly, with given shapes and weights θ."""
        extra = u - particular.shapes.lifting @ weights
        system = particular.system
        if system.is_reduced:
            return State(particular, weights, np.zeros(system.size), extra)
        fixed = system.broken.fixed
        at_boundary = extra * fixed if system.broken.largest(extra[fixed]) else None
        return State(particular, weights, system.broken.join(extra * ~fixed), at_boundary)

    @property
    def system(self) -> S:
        """The span of the functions Ψ."""
        return self.particular.system

    @cached_property
    def fine(self) -> Floats:
        """u, as a broken function."""
        u = self.particular.shapes.lifting @ self.weights + self.system.prolong(self.coefficients)
        return u if self.extra is None else u + self.extra

    def moments(self: "State[System]", term: Term) -> Floats:
        """ΨᵀAu, for the matrix A of a term."""
        system = self.system
        if term not in self._moments:
            moments = system.product(term, self.coefficients)
            moments += self.particular.moments(term) @ self.weights
            if self.extra is not None:
                moments += system.restrict(term.matrix @ self.extra)
            self._moments[term] = moments
        return self._moments[term]

    def measure(self, functional: Functional) -> Floats:
        """A functional of u, without the fine field if that has not been built."""
        values = self.particular.values(functional) @ self.weights
        system, rest = self.system, self.extra
        if "fine" in vars(self):
            rest = self.fine - self.particular.shapes.lifting @ self.weights
        elif system.is_reduced:
            values += functional.reduced(system) @ self.coefficients
        else:
            rest = system.prolong(self.coefficients) + (0 if rest is None else rest)
        if functional.influx_totals is not None:
            for name, load in self.withheld.items():  # it counts as the load of the level does
                inlet = functional.influx_totals[:, system.problem.inlet(name)]
                values += functional.of_load(load) + inlet * total(system.comm, load.sum())
        return values if rest is None else values + total(system.comm, functional.matrix @ rest)

    @cached_property
    def withheld(self) -> dict[str, Floats]:
        """For each exchange with a floor, the broken load −∫ C (floor − u)₊ v."""
        floors = self.system.discrete.floors
        return floors.loads(self.fine) if floors else {}

    def without_field(self) -> "State":
        """A copy of this state without the cached fine field, which frees its memory."""
        return State(self.particular, self.weights, self.coefficients, self.extra, self.record)

    def plus(self, extra: Floats) -> "State":
        """The state u + extra, for a broken function ``extra``."""
        extra = extra if self.extra is None else self.extra + extra
        return State(self.particular, self.weights, self.coefficients, extra)

    def transformed(self, change: Callable[[Floats], Floats]) -> "State":
        """The state with a linear change applied to the columns of each of its parts."""
        extra = None if self.extra is None else change(self.extra)
        return State(self.particular, change(self.weights), change(self.coefficients), extra)

    @cached_property
    def _moments(self) -> dict[Term, Floats]:
        return {}
