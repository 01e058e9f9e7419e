"""Tables with one row for each cell and one named column for each variable."""

import math
from collections.abc import Sequence

import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.guards import choose


def coordinate_columns(names: Sequence[str]) -> list[int]:
    """The columns named z, y and x, in this order, if at least x and y are there."""
    words = [name.lower().replace("(", " ").replace("[", " ").partition(" ")[0] for name in names]
    if "x" not in words or "y" not in words:
        return []
    return [words.index(axis) for axis in "zyx" if axis in words]


def read_column(table: Floats, names: Sequence[str], variable: str | None) -> Floats:
    """Take one column: on its grid if the table has coordinates, or else as a flat list."""
    axes = coordinate_columns(names)
    name = choose(variable, [name for i, name in enumerate(names) if i not in axes])
    values = table[:, names.index(name)]
    if not axes:
        return values
    ticks = [np.unique(table[:, axis]) for axis in axes]
    shape = [len(tick) for tick in ticks]
    even = all(np.allclose(np.diff(t), np.ptp(t) / max(len(t) - 1, 1), 0.01, 0) for t in ticks)
    order = np.lexsort(table[:, axes[::-1]].T)
    repeated = (np.diff(table[order][:, axes], axis=0) == 0).all(axis=1).any()
    if math.prod(shape) != len(values) or repeated or not even:
        raise InputError(
            f"its {len(values)} points do not fill an evenly spaced grid; interpolate them onto one"
        )
    return values[order].reshape(shape)
