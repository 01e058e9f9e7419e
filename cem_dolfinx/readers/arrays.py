"""Arrays saved by NumPy, and raw volumes. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.guards import check_size, choose_with_column, pick_column
from cem_dolfinx.readers.stored import Request, Stored, by


def read_numpy(path: Path, request: Request) -> Stored:
    """Read a ``.npy`` file, or one array of a ``.npz`` file.

    The arrays ``data`` and ``mask`` of an archive that has no others are a masked array.
    """
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == np.lib.format.MAGIC_PREFIX:
        if isinstance(request.variable, str):
            request.require_no_variable("it")
        array = np.lib.format.open_memmap(path, "r")  # checks the header against the file's size
        return stored_array(array, "NumPy", _column(request), request)
    if not magic.startswith(b"PK"):
        raise InputError("not a NumPy file; write it with numpy.save or numpy.savez")
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if request.variable is None and set(names) - {"fill_value"} == {"data", "mask"}:
            masked = np.ma.masked_array(_member(archive, "data"), _member(archive, "mask"))
            return stored_array(masked, "NumPy", None, request)
        name, column = choose_with_column(request.variable, names)
        return stored_array(_member(archive, name), "NumPy", column, request)


def read_raw(path: Path, request: Request) -> Stored:
    """Read numbers of one type, with x fastest and nothing before or after them."""
    request.require_no_variable("a raw volume")
    dtype, size = np.dtype(request.dtype), path.stat().st_size
    if request.cells is None or request.count is None:
        raise InputError("a raw volume needs `shape`")
    if size != request.count * dtype.itemsize:
        raise InputError(
            f"it has {size:,} bytes, but {by(request.cells)} values of type {dtype.name} take "
            f"{request.count * dtype.itemsize:,}; check `shape` and `dtype`"
        )
    return Stored(np.memmap(path, dtype, "r"), f"raw {dtype.name}")


def stored_array(array: NDArray[Any], kind: str, column: int | None, request: Request) -> Stored:
    """An array as a picture of the field or, if it has a row for each cell, one of its columns."""
    if column is not None:
        if array.ndim != 2:
            raise InputError(f"`variable` names a column, but the array has {array.ndim} axes")
        array = array[:, pick_column(column, array.shape[1])]
    elif array.ndim == 2 and array.shape[::-1] != request.cells:
        if 1 in array.shape and array.size == request.count:
            array = array.ravel()
        elif len(array) == request.count:
            raise row_for_each_cell(*array.shape)
    return Stored(array, kind)


def row_for_each_cell(rows: int, columns: int) -> InputError:
    """The error for a table that has as many rows as there are cells."""
    return InputError(
        f"it has a row for each of the {rows} cells and {columns} columns; pick one with "
        f"`variable`, by its number from 1, or give `shape = [{columns}, {rows}]` if the table is "
        "a picture of the field"
    )


def _column(request: Request) -> int | None:
    return request.variable if isinstance(request.variable, int) else None


def _member(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    member = archive.getinfo(f"{name}.npy")
    check_size([member.file_size])
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
