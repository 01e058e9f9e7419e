"""The problems of a family's members, and what a family refuses."""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from cem_dolfinx.errors import InputError
from cem_dolfinx.family.members.parameter import FIELDS, Parameter
from cem_dolfinx.family.members.placement import (
    Multiplier,
    PlacedParameter,
    multiplier_on_cells,
    place,
)
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.fields.raster import Raster
from cem_dolfinx.fields.scalar import (
    Cellwise,
    Field,
    FieldLike,
    FormulaField,
    Multiplied,
    Separable,
    Uniform,
    as_field,
    is_number_zero,
)
from cem_dolfinx.fields.selection import only_on
from cem_dolfinx.fields.snapshot import Snapshot
from cem_dolfinx.fields.time_series import Series
from cem_dolfinx.parallel import Floats, scrambled, total
from cem_dolfinx.problem.problem import Load, Problem
from cem_dolfinx.problem.time import FINE_OPTIONS, with_defaults

#: A Robin coefficient counts as linear in the diffusion if it departs from that by less than this.
LINEAR = 1e-9


class Members:
    """A problem as it was when its family was made, and the parameters that multiply its parts.

    Attributes:
        base: The member whose values are all 1. Its data is a copy, as its coefficients are.
        parameters: The parameters, on the mesh.
        names: The name of each value.
    """

    def __init__(self, problem: Problem, parameters: Sequence[Parameter]) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"Family: needs a Problem, not a {type(problem).__name__}")
        if problem.reaction is not None:
            raise InputError(
                "equation.reaction: a family cannot have a reaction yet. State a linear one as "
                "decay, or solve a Problem for each member in a FineSpace."
            )
        parameters = [parameters] if isinstance(parameters, Parameter) else list(parameters)
        if not parameters:
            raise InputError("parameter: a family needs at least one")
        self.base = _with_copied_data(problem.snapshot())
        self.parameters = place(self.base, parameters)
        self.names = [name for each in self.parameters for name in each.names]
        for index, each in enumerate(self.parameters):
            self._require_something(f"parameter[{index}].of", each.of)

    def of(self, *things: str) -> list[PlacedParameter]:
        """The parameters that multiply any of some things."""
        return [each for each in self.parameters if each.of in things]

    def multiplier(self, *things: str) -> Multiplier:
        """The product of the multipliers of some things."""
        return Multiplier(self.base.grid, self.of(*things), len(self.names))

    def checked(self, values: Any, key: str = "values") -> Floats:
        """A copy of what a user gave as the values of one member."""
        try:
            given = np.array(values, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(f"{key}: must be numbers, not {values!r:.60}") from None
        if given.shape != (len(self.names),):
            raise InputError(
                f"{key}: needs a flat array of {len(self.names)} multipliers, not one of shape "
                f"{given.shape}"
            )
        if not (valid := (given > 0) & (given < np.inf)).all():
            index = int(valid.argmin())
            raise InputError(
                f"{key}[{index}]: the multiplier of {self.names[index]} must be positive and "
                f"finite, not {given[index]:.6g}. Values are multipliers, not their logarithms."
            )
        return given

    def problem(self, values: Floats) -> Problem:
        """The problem of the member with some values."""
        grid, factors = self.base.grid, dict[str, Field]()
        for thing in dict.fromkeys(each.of for each in self.parameters):
            own = self.of(thing)
            if thing in FIELDS or thing in self.base.exchanges:
                factors[thing] = Cellwise(grid, thing, multiplier_on_cells(own, values))
            else:
                rate = np.prod([values[each.places] for each in own])
                factors[thing] = Uniform(grid, thing, float(rate))
        member, load = self.base._multiplied(factors), self.base.load

        def times(thing: str, value: FieldLike) -> FieldLike:
            return Multiplied(value, factors[thing]) if thing in factors else value

        wells = {n: x if n in FIELDS else times(n, x) for n, x in (load.wells or {}).items()}
        member.load = replace(load, source=times("source", load.source), wells=wells)
        return member

    def sharp(self, *things: str) -> list[PlacedParameter]:
        """The parameters that jump: the zones of some things, and the conductances of exchanges."""
        zoned = [each for each in self.of(*things) if each.is_zoned]
        return zoned + self.of(*self.base.exchanges)

    def with_zones(self, contrast: float, *things: str, seed: int = 0) -> Floats:
        """Values that spread the `sharp` parameters from 1 to a contrast, in a mixed order."""
        values = np.ones(len(self.names))
        for each in self.sharp(*things):
            count = len(each.names)
            ranks = np.argsort(scrambled(np.arange(count), seed))
            values[each.places] = contrast ** (ranks / (count - 1) if each.is_zoned else 1)
        return values

    def obstacle(self) -> str | None:
        """What makes the members' equations other than linear in the multipliers, if anything."""
        base = self.base
        if floors := [each.key for each in base.exchanges.values() if each.floor]:
            return f"{floors[0]}.floor: makes the problem nonlinear"
        if not self.of("diffusion"):
            return None
        if base.is_upwind:
            return 'equation.stabilization: "upwind" changes with a multiplier of the diffusion'
        if base._given.dispersivities and any(w.is_screen for w in base.wells.values()):
            return "well.to: with dispersion, a screen's shares are not linear in the diffusion"
        for part, value in zip(base.conditions.parts, base.boundary_values(base.load), strict=True):
            shapes = (
                [shape for shape, _ in value.terms] if isinstance(value, Separable) else [value]
            )
            if any(isinstance(x, str) and "diffusion" in _variables(x) for x in shapes):
                return f"{part.key}.value: holds the diffusion, which a parameter multiplies"
            if isinstance(part.coefficient, FormulaField) and not _is_linear(part.coefficient):
                return f"{part.key}.coefficient: is not linear in the diffusion"
        return None

    def _require_something(self, key: str, thing: str) -> None:
        """Refuse to multiply what is zero, which a user cannot have meant."""
        base, given = self.base, self.base._given
        fields = {"decay": [base.decay], "diffusion": [f for row in given.diffusion for f in row]}
        fields |= {n: [x.conductance] for n, x in base.exchanges.items() if x.conductance}
        data = {"source": base.load.source, **(base.load.wells or {})}
        if thing == "capacity" and base.time is None and base.decay.is_zero:
            raise InputError(f"{key}: capacity has no effect on a steady problem without decay")
        if thing in fields:
            is_zero = all(field.is_zero for field in fields[thing])
        else:
            is_zero = thing in data and (data[thing] is None or is_number_zero(data[thing]))
        if is_zero:
            flow = " The diffusion of its flow cannot be varied yet: make a Family of the flow."
            hint = flow * (thing == "diffusion" and base.velocity.flow is not None)
            raise InputError(
                f"{key}: {thing} is 0 in the problem, so no multiplier changes it. Give it a first "
                f"guess.{hint}"
            )


def _with_copied_data(snapshot: Problem) -> Problem:
    """A snapshot whose data, and initial value, no longer follow what a user changes."""
    grid, load, copier = snapshot.grid, snapshot.load, Snapshot(snapshot.grid.clock)

    def copied(key: str, value: FieldLike) -> FieldLike:
        match value:
            case Separable():
                return Separable([(copied(key, f), copied(key, g)) for f, g in value.terms])
            case Multiplied():
                return Multiplied(copied(key, value.value), value.factor)
            case ufl.core.expr.Expr():
                return copier.expression(value)
            case Series():
                return deepcopy(value)
            case Raster() | np.ndarray() | dict():
                return copier.of(as_field(grid, key, value))
        return value

    problem, values = copy(snapshot), enumerate(snapshot.boundary_values(load))
    levels = dict(load.levels or {})
    for name, each in snapshot.exchanges.items():
        key = f"{each.key}.level"
        levels[name] = copied(key, only_on(grid, key, levels.get(name), each.cells))
    problem.load = Load(
        levels=levels,
        source=copied("equation.source", load.source),
        values=[copied(f"boundary[{index}].value", value) for index, value in values],
        wells={name: copied(name, rate) for name, rate in (load.wells or {}).items()},
    )
    if time := problem.time:
        time = with_defaults(time, "default", problem.is_upwind)
        problem.time = replace(time, initial=copied("time.initial", time.initial), **FINE_OPTIONS)
    return problem


def _variables(text: str) -> frozenset[str]:
    return Formula(text, [*"xyzt", "diffusion"]).uses


def _is_linear(field: FormulaField) -> bool:
    """Whether a formula is a + b · diffusion, judged at the midpoints and over six decades."""
    if field.diffusion is None:
        return True
    x, kappa = field.grid.domain.midpoints.T, field.diffusion.at_cells()
    low, middle, high = (field.at(x, factor * kappa) for factor in (1e-3, 1.0, 1e3))
    bend = (high - middle) / (1e3 - 1) - (middle - low) / (1 - 1e-3)
    return not total(field.grid.comm, np.sum(np.abs(bend) > LINEAR * np.abs(middle)))
