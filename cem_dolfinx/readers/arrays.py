"""Arrays saved by NumPy and MATLAB. Nothing is unpickled."""

import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.guards import check_size, choose

_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


def read_numpy(path: Path, variable: str | None) -> NDArray[Any]:
    """Read a ``.npy`` file, or one array of a ``.npz`` file."""
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == np.lib.format.MAGIC_PREFIX:
        if variable is not None:
            raise InputError("it holds one array without a name; leave out `variable`")
        return np.lib.format.open_memmap(path, "r")  # checks the header against the file's size
    if not magic.startswith(b"PK"):
        raise InputError("not a NumPy file; write it with numpy.save or numpy.savez")
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        member = archive.getinfo(f"{choose(variable, names)}.npy")
        check_size([member.file_size])
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


def read_matlab(path: Path, variable: str | None) -> NDArray[Any]:
    """Read one array of a ``.mat`` file, indexed as in MATLAB. A vector comes back flat."""
    array = _read_hdf5(path, variable) if h5py.is_hdf5(path) else _read_classic(path, variable)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _read_classic(path: Path, variable: str | None) -> NDArray[Any]:
    shapes = {
        name: shape
        for name, shape, kind in scipy.io.whosmat(path)
        if kind.startswith(_MATLAB_NUMBERS) and np.prod(shape) > 1
    }
    name = choose(variable, list(shapes))
    check_size(shapes[name])
    if scipy.io.matlab.matfile_version(path)[0] == 1:
        with path.open("rb") as file:
            _check_types(dict(scipy.io.matlab.varmats_from_mat(file))[name].getvalue())
    array = scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]
    if sp.issparse(array):
        array.tocsc().check_format()
        return array.toarray()
    return array


def _check_types(data: bytes) -> None:
    """Check the type codes in a version 5 file of one array. SciPy crashes on a damaged one."""
    words = struct.Struct("<2I" if data[126:128] == b"IM" else ">2I")
    compressed = words.unpack_from(data, 128)[0] == 15
    element = zlib.decompress(data[136:]) if compressed else data[128:]
    flags = words.unpack_from(element, 16)[0]
    if flags & 0x800:
        raise InputError("it holds complex values, not real numbers")
    position = 24
    for _ in range(5 if flags & 0xFF == 5 else 3):  # shape, name, indices if sparse, values
        code, size = words.unpack_from(element, position)
        if code & 0xFFFF not in (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16):
            raise InputError("damaged: its array has an unknown type")
        position += 8 if code >> 16 else 8 + (size + 7) // 8 * 8


def _read_hdf5(path: Path, variable: str | None) -> NDArray[Any]:
    with h5py.File(path, "r", locking=False) as file:
        names = [
            name
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
            and item.size > 1
            and not item.attrs.get("MATLAB_empty")
            and np.bytes_(item.attrs.get("MATLAB_class", "double"))
            .decode()
            .startswith(_MATLAB_NUMBERS)
        ]
        dataset = file[choose(variable, names)]
        check_size(dataset.shape)
        return dataset[()].T  # version 7.3 stores the axes in reverse
