"""Copies of fields that keep their values when the user's functions and constants change."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from cem_dolfinx.fields.scalar import ByMaterial, Field, FormulaField, UflField


class Snapshot:
    """Freezes fields. A function or constant that several of them hold is copied once."""

    def __init__(self) -> None:
        self._copies: dict[Any, Any] = {}

    def of(self, field: Field, diffusion: Field | None = None) -> Field:
        """A field with the values that it has now, or itself if they cannot change.

        Args:
            field: The field.
            diffusion: The snapshot of what ``diffusion`` stands for in a formula.
        """
        match field:
            case UflField():
                expression = self._copy(field.expression)
                frozen = UflField(field.grid, field.name, expression, on_facets=field.on_facets)
                if not field.on_facets:
                    frozen.require_finite()
                return frozen
            case ByMaterial():
                parts = {name: self.of(part) for name, part in field.parts.items()}
                return field if parts == field.parts else ByMaterial(field.grid, field.name, parts)
            case FormulaField() if field.diffusion not in (None, diffusion):
                return FormulaField(field.grid, field.name, field.formula, diffusion)
        return field

    def _copy(self, expression: Any) -> Any:
        for function in extract_coefficients(expression):
            if function not in self._copies:
                self._copies[function] = function.copy()
        for constant in extract_constants(expression):
            if constant not in self._copies:
                value = np.array(constant.value)
                self._copies[constant] = fem.Constant(constant.ufl_domain(), value)
        return ufl.replace(expression, self._copies)
