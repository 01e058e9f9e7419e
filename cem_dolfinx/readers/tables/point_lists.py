"""Tables with one row for each cell, whose columns place the cells and give their values."""

import math
from collections.abc import Sequence

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.readers.common.checks import Shape
from cem_dolfinx.readers.common.stored_field import Stored, is_even, lines_around
from cem_dolfinx.readers.tables.column_names import Axis, axes_named
from cem_dolfinx.readers.tables.table import Table

#: The least share of a grid's cells that a list must give. Fewer are scattered samples.
_LEAST_FILL = 0.1
_EVEN = 0.01  #: By what share the steps of an even grid may differ, as coordinates are rounded.


class Lattice:
    """The grid that some points span.

    Args:
        coordinates: The coordinates of the points along each axis, x first.

    Attributes:
        ticks: The distinct coordinates along each axis.
        cells: The number of distinct coordinates along each axis.
        indices: For each axis, the tick of each point.
        fill: The share of the grid's cells that have a point, or 0 if one has several.
    """

    def __init__(self, coordinates: Sequence[Floats]) -> None:
        found = [np.unique(axis, return_inverse=True) for axis in coordinates]
        self.ticks: list[Floats] = [ticks for ticks, _ in found]
        self.indices: list[Indices] = [indices for _, indices in found]
        self.cells: Shape = tuple(map(len, self.ticks))
        ordered = np.array(self.indices)[:, np.lexsort(self.indices)]
        repeated = not np.diff(ordered).any(axis=0).all()
        self.fill = 0.0 if repeated else len(coordinates[0]) / math.prod(self.cells)

    @property
    def is_even(self) -> bool:
        """Whether the ticks are evenly spaced."""
        return all(is_even(ticks, _EVEN) for ticks in self.ticks)


def read_column(table: Table, variable: str | int | None, axes: Sequence[Axis] = ()) -> Stored:
    """Take one column: on its grid if others place it, or else as a flat list.

    Args:
        table: The table.
        variable: The name or the number of the column, if several hold values.
        axes: The columns that place the values, if their names do not tell.
    """
    axes = list(axes or axes_named(table.names))
    if len(axes) == 3 and not _is_third_axis(table, axes, variable):
        axes.pop()
    column = table.choose(variable, apart=[axis.column for axis in axes])
    values = table.column(column)
    if not axes:
        return Stored(values, f"column {table.label(column)}")
    downward = {"depth", "layer", *["row"] * (axes[-1].kind == "layer")}
    signs = [-1 if axis.kind in downward else 1 for axis in axes]
    lattice = Lattice([s * table.finite_column(a.column) for s, a in zip(signs, axes, strict=True)])
    labels = ", ".join(table.label(axis.column) for axis in axes)
    if lattice.fill < _LEAST_FILL or not lattice.is_even:
        fault = "repeat" if lattice.fill == 0 else "do not fill an evenly spaced grid"
        raise InputError(
            f"its {len(values)} points ({labels}) {fault}; interpolate them onto one, "
            "with one row for each cell"
        )
    field = np.full(lattice.cells[::-1], np.nan)
    field[tuple(lattice.indices[::-1])] = values
    lines = tuple(  # an index counts cells, and so says nothing of their sizes
        lines_around(ticks) if axis.kind in ("x", "y", "z", "depth") and len(ticks) > 1 else None
        for axis, ticks in zip(axes, lattice.ticks, strict=True)
    )
    gaps = f"its {len(values)} points do not fill an evenly spaced grid" * (lattice.fill < 1)
    kind, guess = f"point list of {table.label(column)}", _guess(table, axes[-1], lattice)
    orientation = f"oriented by {labels}"
    return Stored(field, kind, orientation, lines, at_points=True, gaps=gaps, guess=guess)


def _is_third_axis(table: Table, axes: Sequence[Axis], variable: str | int | None) -> bool:
    """Whether a column such as ``z`` or ``k`` is an axis, rather than a value over the plane."""
    others = table.with_values(apart=[axis.column for axis in axes])
    if not others or (variable is not None and table.choose(variable) == axes[2].column):
        return False
    if axes[2].kind == "k" and variable is None and Lattice(_plane(table, axes)).fill:
        return False  # it may be a conductivity that is the same everywhere
    return np.ptp(table.column(axes[2].column)) == 0 or not Lattice(_plane(table, axes)).fill


def _plane(table: Table, axes: Sequence[Axis]) -> list[Floats]:
    return [table.finite_column(axis.column) for axis in axes[:2]]


def _guess(table: Table, last: Axis, lattice: Lattice) -> str:
    """A warning for an index whose direction differs between programs."""
    if last.kind == "row":
        return 'its first row is taken as the lowest y. Give `flip = ["y"]` if it is the north one'
    if last.kind == "k" and "z" not in table.label(last.column).lower() and lattice.cells[-1] > 1:
        return 'its first k is taken as the lowest layer. Give `flip = ["z"]` if it is the top one'
    return ""
