"""A coefficient on a regular grid, from any file that users keep one in."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.arrays import read_matlab, read_numpy
from cem_dolfinx.readers.delimited import read_delimited
from cem_dolfinx.readers.eclipse import is_eclipse, read_eclipse
from cem_dolfinx.readers.gslib import is_gslib, read_gslib
from cem_dolfinx.readers.guards import Shape, check_size, reading
from cem_dolfinx.readers.images import read_image
from cem_dolfinx.readers.numerals import plain
from cem_dolfinx.readers.text import read_text


def read_field(
    path: Path | str,
    *,
    levels: Sequence[float] | None = None,
    scale: float = 1.0,
    variable: str | None = None,
    shape: Sequence[int] | None = None,
    transpose: bool = False,
) -> Floats:
    """Read a field from NumPy, MATLAB, PNG, TIFF, Eclipse, GSLIB or delimited text.

    The function does not communicate.

    Args:
        path: The file.
        levels: The values that replace the file's distinct entries, in their rising order.
        scale: A factor on the values, after ``levels``.
        variable: The array, keyword or column to read, if there are several.
        shape: The cells of the result along x, y and perhaps z. A flat list needs it.
        transpose: Whether the file has its axes in reverse, ``[ix, iy]`` or ``[ix, iy, iz]``.

    Returns:
        Finite values, indexed ``[iy, ix]`` or ``[iz, iy, ix]`` from the lowest coordinate.

    Raises:
        InputError: If the file or an option is not valid.
    """
    path = Path(path)
    with reading(path), np.errstate(all="ignore"):
        _check_options(levels, scale, variable, shape, transpose)
        cells = None if shape is None else tuple(map(int, shape[::-1] if transpose else shape))
        stored = _read(path, variable, cells)
        if stored.dtype.kind not in "biuf":
            raise InputError(f"it holds values of type {stored.dtype}, not real numbers")
        check_size(stored.shape)
        stored = _arranged(stored, cells)
        field = np.array(stored.T if transpose else stored, np.float64, order="C")
        _check_finite(field, "it holds")
        if levels is not None:
            field = _with_levels(field, levels)
        field *= scale
        _check_finite(field, "`scale` gives")
        return field


def _read(path: Path, variable: str | None, cells: Shape | None) -> NDArray[Any]:
    """Pick the reader: for binary formats by the suffix, for text also by the content."""
    match suffix := path.suffix.lower():
        case ".npy" | ".npz":
            return read_numpy(path, variable)
        case ".mat":
            return read_matlab(path, variable)
        case ".png" | ".tif" | ".tiff":
            if variable is not None:
                raise InputError("an image has no named arrays; leave out `variable`")
            return read_image(path)
        case ".xls" | ".xlsx" | ".ods" | ".jpg" | ".jpeg" | ".bmp" | ".h5" | ".pkl" | ".gz":
            raise InputError(f"{suffix} is not read; save it as .npy, .mat, .csv, .png or .tif")
    text = plain(read_text(path, numeric=True))
    if suffix in (".gslib", ".sgems") or (suffix != ".csv" and is_gslib(text)):
        return read_gslib(text, variable, cells)
    if suffix in (".grdecl", ".inc") or (suffix != ".csv" and is_eclipse(text)):
        return read_eclipse(text, path.parent, variable, cells)
    return read_delimited(text, variable, cells)


def _arranged(array: NDArray[Any], cells: Shape | None) -> NDArray[Any]:
    """Give an array its axes. A flat list is filled with x fastest."""
    if array.size == 0:
        raise InputError("its array is empty")
    if cells is None:
        if array.ndim < 2:
            raise InputError(f"it holds a flat list of {array.size} values; give `shape`")
        if array.ndim > 3:
            raise InputError(f"its array has the {array.ndim} axes {array.shape}, not 2 or 3")
        return array
    if math.prod(cells) != array.size:
        raise InputError(f"it holds {array.size} values but `shape` has {math.prod(cells)} cells")
    found, wanted = ([n for n in axes if n > 1] for axes in (array.shape[::-1], cells))
    if found != wanted and len(found) > 1:
        raise InputError(
            f"it has {'×'.join(map(str, array.shape[::-1]))} cells, x first, which is not `shape`; "
            "correct `shape`, or change `transpose` if the axes are in reverse"
        )
    return array.reshape(cells[::-1])


def _with_levels(field: Floats, levels: Sequence[float]) -> Floats:
    distinct = np.unique(field)
    if len(distinct) != len(levels):
        listed = ", ".join(f"{value:g}" for value in distinct[:6]) + ", ..." * (len(distinct) > 6)
        raise InputError(
            f"`levels` has {len(levels)} values but the file has {len(distinct)} "
            f"distinct entries: {listed}"
        )
    return np.array(levels, np.float64)[distinct.searchsorted(field)]


def _check_finite(field: Floats, source: str) -> None:
    if (faults := np.flatnonzero(~np.isfinite(field))).size:
        index = np.unravel_index(faults[0], field.shape)
        where = ", ".join(f"i{axis} = {i}" for axis, i in zip("xyz", index[::-1], strict=False))
        raise InputError(
            f"{source} {field[index]} at {where}, counted from 0; "
            f"every value must be finite ({faults.size} of {field.size} are not)"
        )


def _check_options(levels: Any, scale: Any, variable: Any, shape: Any, transpose: Any) -> None:
    def is_number(value: Any) -> bool:
        real = isinstance(value, Real) and not isinstance(value, bool)
        return real and -1e308 <= value <= 1e308

    def is_count(value: Any) -> bool:
        return isinstance(value, Integral) and is_number(value) and int(value) > 0

    def is_list(value: Any) -> bool:
        return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)

    if levels is not None and not (is_list(levels) and all(map(is_number, levels))):
        raise InputError(f"`levels` must be a list of finite numbers, not {levels!r}")
    if not is_number(scale):
        raise InputError(f"`scale` must be a finite number, not {scale!r}")
    if variable is not None and not (isinstance(variable, str) and variable):
        raise InputError(f"`variable` must be a name, not {variable!r}")
    if shape is not None and not (
        is_list(shape) and len(shape) in (2, 3) and all(map(is_count, shape))
    ):
        raise InputError(f"`shape` must be a list of 2 or 3 positive whole numbers, not {shape!r}")
    if not isinstance(transpose, bool):
        raise InputError(f"`transpose` must be true or false, not {transpose!r}")
