"""When each input is read. This module holds the rule, and the one way to keep to it.

An input is read once, at a call of the user's, and what is read is a copy:

- `Problem` reads the arrays and callables among the coefficients, and the places of the wells.
- A space, as it is built, loaded or updated, reads the DOLFINx functions and constants in the
  coefficients, and derives anew all that follows from them. See `Problem.snapshot`.
- A `Family` reads both its coefficients and its data as it is made.
- ``solve``, ``solve_many`` and ``steps`` read the data at their call: the source, the boundary
  values, the rates of wells, the initial value and a restart. See `terms_of`.

So nothing that a user changes later reaches a space, a run that is under way, or a solution. Only a
callable of x and t, or of u, cannot be copied. If it is needed again, and gives other values than
it gave, `warn_of_change` says so.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from cem_dolfinx.errors import warn
from cem_dolfinx.fields.scalar import ByMaterial, Field, FormulaField, UflField
from cem_dolfinx.mesh.shared import copy_of


class Snapshot:
    """Copies the functions and constants in fields. One that several fields hold is copied once.

    Args:
        clock: The constant that stands for the time. The solver sets it, so it is never copied.
    """

    def __init__(self, clock: fem.Constant) -> None:
        self._copies: dict[Any, Any] = {clock: clock}

    def of(self, field: Field, diffusion: Field | None = None) -> Field:
        """A field with the values that it has now, or itself if they cannot change.

        Args:
            field: The field.
            diffusion: The snapshot of what ``diffusion`` stands for in a formula.
        """
        match field:
            case UflField():
                expression = self.expression(field.expression)
                return UflField(field.grid, field.name, expression, on_facets=field.on_facets)
            case ByMaterial():
                parts = {name: self.of(part) for name, part in field.parts.items()}
                return field if parts == field.parts else ByMaterial(field.grid, field.name, parts)
            case FormulaField() if field.diffusion not in (None, diffusion):
                return FormulaField(field.grid, field.name, field.formula, diffusion)
        return field

    def expression(self, expression: Any) -> Any:
        """A UFL expression in which each function and constant is a copy."""
        for function in extract_coefficients(expression):
            if function not in self._copies:
                self._copies[function] = copy_of(function)
        for constant in extract_constants(expression):
            if constant not in self._copies:
                value = np.array(constant.value)
                self._copies[constant] = fem.Constant(constant.ufl_domain(), value)
        return ufl.replace(expression, self._copies)


def warn_of_change(key: str) -> None:
    """Warn that the callable of some key gives other values than when it was solved for."""
    warn(
        f"{key}: the callable gives other values than when it was solved for, so estimates, bounds "
        "and velocities that are asked for now belong to other data. Ask for them before what it "
        "reads changes, or give a formula or a UFL expression, which is copied."
    )
