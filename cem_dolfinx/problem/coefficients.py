"""The coefficients of a problem as fields, from which all else on the cells is derived."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from cem_dolfinx.fields.scalar import Field, times
from cem_dolfinx.fields.snapshot import Snapshot
from cem_dolfinx.problem.exchanges import PlacedExchange


class Coefficients(NamedTuple):
    """The fields that a user gave for the operator. Two are equal if they hold the same objects.

    Attributes:
        diffusion: The rows of the tensor A; for a scalar, one row with one field.
        velocity: The components of β.
        dispersivities: α_L, α_T and perhaps the vertical dispersivity; empty without dispersion.
        capacity: c, the factor of ∂u/∂t.
        decay: The rate λ of the first-order loss c λ u.
        exchanges: The problem's own exchanges, with their conductances and floors.
    """

    diffusion: list[list[Field]]
    velocity: list[Field]
    dispersivities: list[Field]
    capacity: Field
    decay: Field
    exchanges: list[PlacedExchange]

    def frozen(self, snapshot: Snapshot) -> "Coefficients":
        """The fields with the values that they have now, which must be finite."""

        def of(given: Any) -> Any:
            if isinstance(given, list):
                return [of(each) for each in given]
            if isinstance(given, PlacedExchange):
                fields = given.conductance, given.floor
                conductance, floor = copies = tuple(f and snapshot.of(f) for f in fields)
                is_same = copies == fields
                return given if is_same else replace(given, conductance=conductance, floor=floor)
            if (copy := snapshot.of(given)) is not given:
                copy.require_finite()
            return copy

        return Coefficients(*map(of, self))

    def multiplied(self, factors: Mapping[str, Field]) -> "Coefficients":
        """The fields, with those times a factor that have one: by attribute, or by exchange."""

        def of(name: str, field: Field) -> Field:
            return times(field, factors[name]) if name in factors else field

        return self._replace(
            diffusion=[[of("diffusion", field) for field in row] for row in self.diffusion],
            capacity=of("capacity", self.capacity),
            decay=of("decay", self.decay),
            exchanges=[
                replace(each, conductance=of(each.name, each.conductance))
                if each.name in factors and each.conductance
                else each
                for each in self.exchanges
            ],
        )
