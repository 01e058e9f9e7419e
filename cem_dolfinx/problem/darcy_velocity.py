"""A velocity that conserves mass, with the places where its fluid enters and leaves."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.errors import warn
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats, Indices, total

#: A changed divergence counts as a multiple of the old one if the misfit is below the first share
#: of its size plus, for rounding, the second share of the summed |fluxes| through all facets.
PROPORTIONAL, ROUNDING = 1e-6, 1e-12


class CellAmounts(NamedTuple):
    """An amount, such as a rate of fluid, for each of some owned cells."""

    cells: Indices
    amounts: Floats

    def times(self, factor: float) -> "CellAmounts":
        """The amounts times a factor."""
        return CellAmounts(self.cells, factor * self.amounts)

    @property
    def positive(self) -> "CellAmounts":
        """The cells whose amount is above zero."""
        return CellAmounts(self.cells[self.amounts > 0], self.amounts[self.amounts > 0])

    def spread(self, count: int) -> Floats:
        """The amounts as a dense array over ``count`` cells, with 0 for the other cells."""
        return np.bincount(self.cells, self.amounts, count).astype(float)


class Flow(NamedTuple):
    """Where the fluid of a Darcy velocity enters and leaves, and what drives it.

    Attributes:
        wells: For each name, the fluid that a well or an exchange adds in unit time.
        recharge: The fluid that sources other than wells add to the cells in unit time.
        pressure: The solution that the velocity was made from.
        medium: The largest eigenvalue of the pressure problem's diffusion on each cell.
        exchanges: The names among the ``wells`` that are those of exchanges.
    """

    wells: Mapping[str, CellAmounts]
    recharge: CellAmounts
    pressure: fem.Function
    medium: fem.Function
    exchanges: tuple[str, ...] = ()

    def now(self) -> "Flow":
        """Return this flow, which cannot change. `DarcyVelocity.now` is the counterpart."""
        return self


class DarcyVelocity(fem.Function):
    """A lowest-order Raviart–Thomas function, whose divergence is the wells and the recharge.

    A problem that takes it as its velocity takes its wells and exchanges too. Its ``wells``,
    ``recharge``, ``pressure``, ``medium`` and ``exchanges`` are those of its `Flow`.

    Args:
        grid: The grid of the pressure.
        function: The Raviart–Thomas function, whose values it shares.
        flow: The wells and the recharge that its divergence equals.
    """

    def __init__(self, grid: Grid, function: fem.Function, flow: Flow) -> None:
        super().__init__(function.function_space, function.x, name="velocity")
        self.wells, self.recharge, self.pressure, self.medium, self.exchanges = self._flow = flow
        self._grid, self._made = grid, function.x.array.copy()

    def now(self) -> Flow:
        """The `Flow`, with wells and a recharge that fit any values that were changed in place.

        If the divergence has kept its proportions, they are scaled as it is. Otherwise the wells
        take the divergence of their cells, the rest counts as recharge, and a warning says so.
        """
        flow, comm, count = self._flow, self._grid.comm, self._grid.domain.owned_cells
        if not total(comm, np.sum(self.x.array != self._made)):
            return flow
        pumped = sum((well.spread(count) for well in flow.wells.values()), np.zeros(count))
        old, new = pumped + flow.recharge.spread(count), self._grid.cell_integrals(ufl.div(self))
        overlap, square = total(comm, [old @ new, old @ old])
        factor = overlap / (square or 1.0)
        misfit, size, passing = total(
            comm, [np.abs(x).sum() for x in (new - factor * old, new, self.x.array)]
        )
        if misfit <= PROPORTIONAL * size + ROUNDING * passing:
            wells = {name: well.times(factor) for name, well in flow.wells.items()}
            return flow._replace(wells=wells, recharge=flow.recharge.times(factor))
        warn(
            "equation.velocity: this Darcy velocity was changed in place, and its divergence no "
            "longer fits its wells. They now take the divergence of their cells, and the rest is "
            "recharge of clean water. Better give a new darcy_velocity() to a new Problem."
        )
        ratios = np.divide(new, old, out=np.full(count, factor), where=old != 0)
        wells = {name: CellAmounts(c, a * ratios[c]) for name, (c, a) in flow.wells.items()}
        rest = new - ratios * pumped
        cells = np.flatnonzero(np.abs(rest) > ROUNDING * passing)
        return flow._replace(wells=wells, recharge=CellAmounts(cells, rest[cells]))
