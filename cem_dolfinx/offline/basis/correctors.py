"""The correctors: what the data does on the scale of the elements, which the basis cannot."""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.kernels.dense import add_block
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.offline.patches.patch_solver import Columns, PatchSolver
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Floats, Indices, Mask, distinct, places_in
from cem_dolfinx.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class Correctors:
    """Some broken loads, and their correctors as broken functions.

    Attributes:
        loads: The right sides, with a column for each.
        values: The correctors Σ_K z_K, with a column for each load.
        slack: The relative difference up to which other loads count as these.
    """

    loads: Floats
    values: Floats
    slack: float = 0.0


def corrector_loads(
    shapes: Shapes, operator: Operator, auxiliary: AuxiliarySpace, settings: Settings
) -> Floats:
    """Each element's share of (q, v)_Γ − 𝒜(g̃, v), the right sides of (8) and (9), and of (f, v).

    The lifting of the stable basis is to the Dirichlet values what a conforming mode is to a basis
    function. So its load is −B(g̃, v), with the term s(πg̃, πv), once the level is taken out.
    """
    loads = shapes.influx - shapes.lifted(operator)
    if settings.is_stable:
        loads -= auxiliary.penalty(shapes.lifting - shapes.level)
    return loads + shapes.source if settings.source_corrector else loads


def correct(patches: PatchSolver, loads: Floats, progress: Progress = silent) -> Correctors:
    """Solve B(z_K, v) = K's share of a load on the patch of each element K, and sum the z_K.

    These are (8) and (9) on patches, which is the first step of the paper's section 3.1.
    """
    correction = Correction(patches, loads)
    patches.sweep(correction.interface_loads, correction.add, progress)
    return correction.result()


class Correction:
    """The sum of the patches' solutions for some broken loads, as they come in.

    Args:
        patches: The solver whose `PatchSolver.sweep` gives the solutions.
        loads: The broken loads, with a column for each.
        first: The number of the first load's column in the sweep.
        chosen: A mask over all elements, of those on which to sum. None means all.

    Attributes:
        interface_loads: For each element, the loads condensed to its interface, for the sweep.
        bubbles: For each element, the part of the solutions that vanishes on its interface.
    """

    def __init__(
        self, patches: PatchSolver, loads: Floats, first: int = 0, chosen: Mask | None = None
    ) -> None:
        self._broken = patches.broken
        self._elements = [e for e in patches.elements if chosen is None or chosen[e.index]]
        self._loads, self._first = loads, first
        self.bubbles, self.interface_loads = {}, {}
        for element in self._elements:
            self.bubbles[element.index], rest = element.condense(loads)
            nonzero = np.flatnonzero(rest.any(axis=0))
            self.interface_loads[element.index] = Columns(first + nonzero, rest[:, nonzero])
        self._nodes = distinct(self._broken.numbers[e.interface] for e in self._elements)
        self._values = np.zeros((len(self._nodes), loads.shape[1]))

    def add(self, group: int, nodes: Indices, solutions: Columns) -> None:
        """Add a patch's solutions."""
        rows, columns = places_in(self._nodes, nodes), solutions.numbers - self._first
        add_block(self._values, rows, columns, solutions.values)

    def result(self) -> Correctors:
        """The summed solutions, extended to the interiors. They are zero on elements not chosen."""
        result = np.zeros(self._loads.shape)
        for element in self._elements:
            rows = np.searchsorted(self._nodes, self._broken.numbers[element.interface])
            result[element.interface] = values = self._values[rows]
            result[element.interior] = element.extend(values) + self.bubbles[element.index]
        return Correctors(self._loads, result)
