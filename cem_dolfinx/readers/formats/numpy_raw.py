"""Arrays saved by NumPy, and raw volumes. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import check_size, choose_with_column
from cem_dolfinx.readers.common.stored_field import Request, Stored, by
from cem_dolfinx.readers.tables.orientation import stored_array


def read_numpy(path: Path, request: Request) -> Stored:
    """Read a ``.npy`` file, or one array of a ``.npz`` file.

    The arrays ``data`` and ``mask`` of an archive that has no others are a masked array.
    """
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == np.lib.format.MAGIC_PREFIX:
        if isinstance(column := request.variable, str):
            raise InputError("it holds one array without a name; leave out `variable`")
        array = np.lib.format.open_memmap(path, "r")  # checks the header against the file's size
        return stored_array(array, "NumPy", column, request)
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


def _member(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    member = archive.getinfo(f"{name}.npy")
    check_size([member.file_size])
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
