"""The floors of exchanges, which make a problem nonlinear.

An exchange adds C (level − max(u, floor)) = C (level − u) − C (floor − u)₊. The operator and the
load hold the first part. This module has the second, which acts at the *dry* quadrature points,
where u is below the floor.
"""

from typing import NamedTuple

import numpy as np
import ufl

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.discrete.forms import Forms
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.parallel import Floats, total


class DryPart(NamedTuple):
    """The term of the floors as a linear one, for some dry points: it adds matrix·u − load.

    Attributes:
        marks: ∫ C v over the dry points, a broken load that tells one such set from another.
        conductance: ∫ C over the dry points.
        matrix: ∫ C u v over the dry points; None if there are none.
        load: ∫ C floor v over the dry points.
    """

    marks: Floats
    conductance: float
    matrix: Operator | None
    load: Floats

    def taken_from(self, operator: Operator) -> Operator:
        """An operator without the conductance of the dry points."""
        return operator if self.matrix is None else operator - self.matrix


class Floors:
    """Assembles the term −C (floor − u)₊ of each exchange that has a floor.

    Attributes:
        all_wet: The `DryPart` without any dry point.
    """

    def __init__(self, broken: BrokenSpace, forms: Forms) -> None:
        self._broken, grid = broken, forms.grid
        self._u = u = grid.function(np.zeros(0))
        self._withheld, self._marks, self._loads, self._matrices = {}, [], [], []
        for name, each in forms.problem.exchanges.items():
            if each.floor is not None:
                floor = each.floor.expression
                dry = ufl.conditional(ufl.lt(u, floor), 1.0, 0.0)
                self._withheld[name] = grid.compiled(forms.leakage(each, dry * (u - floor)))
                self._marks.append(grid.compiled(forms.leakage(each, dry, forms.v)))
                self._loads.append(grid.compiled(forms.leakage(each, dry * floor)))
                self._matrices.append(forms.leakage(each, dry * forms.u))
        self.all_wet = DryPart(np.zeros(broken.size), 0.0, None, np.zeros(broken.size))

    def loads(self, u: Floats) -> dict[str, Floats]:
        """For each exchange, the broken load −∫ C (floor − u)₊ v of a broken function u."""
        self._take(u)
        return {name: self._broken.vector(form) for name, form in self._withheld.items()}

    def dry_part(self, u: Floats, known: DryPart | None = None) -> DryPart:
        """The linear term for the points at which u is dry; ``known``, if they are its own."""
        broken, known = self._broken, known or self.all_wet
        self._take(u)
        marks = np.sum([broken.vector(form) for form in self._marks], axis=0)
        for each in (known, self.all_wet):
            if not broken.largest(marks - each.marks):
                return each
        matrix = broken.matrix(*self._matrices)
        load = np.sum([broken.vector(form) for form in self._loads], axis=0)
        conductance = float(total(broken.comm, marks.sum()))
        return DryPart(marks, conductance, Operator.of(lambda: matrix), load)

    def _take(self, u: Floats) -> None:
        owned = self._broken.join(u)
        self._u.x.array[: len(owned)] = owned
        self._u.x.scatter_forward()
