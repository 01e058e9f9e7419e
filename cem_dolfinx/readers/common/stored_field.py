"""What the reader of a format is asked for, and what it hands back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats, Mask
from cem_dolfinx.readers.common.checks import Shape

#: The grid lines along each axis, x first and rising. None where the file does not give them.
type Lines = tuple[Floats | None, ...]


@dataclass(frozen=True)
class Request:
    """Which array to read, and what is known about it from outside the file.

    Attributes:
        variable: The array's name, or the number of its column or band, counted from 1.
        shape: The array's cells along each axis, x first, if the user has given them.
        mesh: The cells of a box mesh along each axis. They only settle what the file leaves open.
        dtype: The type of the numbers in a raw file.
    """

    variable: str | int | None = None
    shape: Shape | None = None
    mesh: Shape | None = None
    dtype: str | None = None

    @property
    def cells(self) -> Shape | None:
        """The cells that a file without a grid of its own should have."""
        return self.shape or self.mesh

    @property
    def count(self) -> int | None:
        """The number of cells that a file without a grid of its own should have, if known."""
        return math.prod(self.cells) if self.cells else None

    def require_no_variable(self, kind: str) -> None:
        """Refuse a `variable` for a kind of file that has no choice to offer."""
        if self.variable not in (None, 1):
            raise InputError(f"{kind} holds one array without a name; leave out `variable`")


@dataclass(frozen=True)
class Stored:
    """An array as a file holds it, with all that the file says about it.

    Attributes:
        values: A flat list with x fastest, ``[iy, ix]`` or ``[iz, iy, ix]``. They may be masked.
        format: The name of the format.
        orientation: How the file's order maps onto the axes, in a few words.
        lines: Where the file puts its cells.
        at_points: Whether the file gives points, around which `lines` were drawn.
        top_first: Whether y and z still run downward, as a flat list has no axes to reverse.
        nodata: The value that marks no data.
        gaps: Why some values are NaN, if the reader and not the file has made them so.
        factor: What the file says that its values are to be multiplied by.
        offset: What the file says to add: a value is ``factor * entry + offset``.
        inactive: The cells that the file switches off, although they may have values.
        warnings: The texts of warnings about the file, for the user.
        guess: A warning that the orientation is a guess, which `flip` answers.
    """

    values: NDArray[Any]
    format: str
    orientation: str = "the first row is the lowest y"
    lines: Lines = ()
    at_points: bool = False
    top_first: bool = False
    nodata: float | None = None
    gaps: str = ""
    factor: float = 1.0
    offset: float = 0.0
    inactive: Mask | None = None
    warnings: tuple[str, ...] = ()
    guess: str = ""

    def placed(self, lines: Sequence[Floats]) -> "Stored":
        """The array between grid lines, x first, reversed along the axes on which they fall."""
        falling = tuple(-1 - axis for axis, line in enumerate(lines) if line[0] > line[-1])
        return replace(self, values=np.flip(self.values, falling), lines=tuple(map(np.sort, lines)))


def lines_around(points: Floats) -> Floats:
    """The grid lines halfway between two or more points on an axis, and as far beyond the ends."""
    padded = np.pad(points.astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def is_even(points: Floats, tolerance: float) -> bool:
    """Whether points on an axis are evenly spaced, within a fraction of their distance."""
    steps = np.diff(points)
    return not steps.size or bool(np.allclose(steps, steps.mean(), tolerance, 0))


def by(cells: Sequence[int]) -> str:
    """Numbers of cells as in ``60×220``."""
    return "×".join(map(str, cells))
