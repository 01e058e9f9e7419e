"""Giving a stored array its axes. Its grid lines and its inactive cells go along."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import Shape
from cem_dolfinx.readers.common.stored_field import Lines, Request, Stored, by


def arranged(stored: Stored, request: Request, transpose: bool) -> Stored:
    """The array as ``[iy, ix]`` or ``[iz, iy, ix]``. A flat list is filled with x fastest."""
    array = stored.values
    if array.dtype.kind not in "biuf":
        raise InputError(f"it holds values of type {array.dtype}, not real numbers")
    if array.size == 0:
        raise InputError("its array is empty")
    if request.shape:
        stored = _reshaped(stored, request.shape)
    elif array.ndim < 2:
        if request.mesh is None or request.count != array.size:
            source = "it holds" if request.variable is None else "`variable` picks"
            mesh = f", but the mesh has {by(request.mesh)} cells" if request.mesh else ""
            raise InputError(f"{source} a flat list of {array.size} values{mesh}; give `shape`")
        stored = _reshaped(stored, request.mesh)
    elif array.ndim > 3:
        raise InputError(f"its array has the {array.ndim} axes {array.shape}, not 2 or 3")
    if stored.top_first:
        stored = _moved(stored, lambda a: np.flip(a, tuple(range(a.ndim - 1))), stored.lines)
    if transpose:
        stored = _moved(stored, np.transpose, stored.lines[::-1], "then transposed")
    return stored


def flipped(stored: Stored, axes: Sequence[str]) -> Stored:
    """The array mirrored along some axes, within its own extent."""
    if not len(axes):
        return stored
    numbers = ["xyz".index(axis) for axis in axes]
    if max(numbers) >= stored.values.ndim:
        raise InputError("`flip` names z, but the field has only the axes x and y")
    lines = tuple(
        line[0] + line[-1] - line[::-1] if axis in numbers and line is not None else line
        for axis, line in enumerate(stored.lines)
    )
    remark = f"then flipped along {' and '.join(axes)}"
    array_axes = tuple(-1 - axis for axis in numbers)
    return _moved(stored, lambda array: np.flip(array, array_axes), lines, remark)


def planar(stored: Stored) -> Stored:
    """A grid of one layer, or a vertical cross-section, with just its two axes."""
    shape = stored.values.shape
    if len(stored.lines) != 3 or 1 not in shape:
        return stored
    lines = tuple(line for axis, line in enumerate(stored.lines) if axis != 2 - shape.index(1))
    return _moved(stored, lambda array: array.squeeze(shape.index(1)), lines)


def _reshaped(stored: Stored, cells: Shape) -> Stored:
    """Reshape the array to ``cells``, x first. Unless it is flat, only axes of 1 may change."""
    array, found = stored.values, stored.values.shape[::-1]
    if math.prod(cells) != array.size:
        raise InputError(f"it holds {array.size} values but `shape` has {math.prod(cells)} cells")
    long_axes = [n for n in found if n > 1]
    if long_axes != [n for n in cells if n > 1] and len(long_axes) > 1:
        raise InputError(
            f"it has {by(found)} cells, x first, which is not `shape`; "
            "correct `shape`, or change `transpose` if the axes are in reverse"
        )
    lines = stored.lines
    if lines and found != cells:
        kept = (line for line, n in zip(lines, found, strict=True) if n > 1)
        lines = tuple(next(kept, None) if n in long_axes else None for n in cells)
    return _moved(stored, lambda array: array.reshape(cells[::-1]), lines)


def _moved(
    stored: Stored, move: Callable[[NDArray[Any]], NDArray[Any]], lines: Lines, remark: str = ""
) -> Stored:
    values, inactive = move(stored.values), stored.inactive
    inactive = None if inactive is None else move(inactive)
    orientation = f"{stored.orientation}, {remark}" if remark else stored.orientation
    return replace(stored, values=values, inactive=inactive, lines=lines, orientation=orientation)
