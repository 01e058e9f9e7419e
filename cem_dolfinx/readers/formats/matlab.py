"""Arrays saved by MATLAB, alone or as fields of a struct such as MRST's ``rock.perm``."""

import struct
import zlib
from collections.abc import Collection, Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.checks import check_size, choose_with_column
from cem_dolfinx.readers.common.stored_field import Request, Stored
from cem_dolfinx.readers.tables.orientation import stored_array

_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")
#: The type codes of the elements of a version 5 file: an array, zlib data, numbers or characters.
_MATRIX, _COMPRESSED, _PLAIN = 14, 15, (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_HEADER, _TAG = 128, 8  #: Bytes of the file's header, and of a tag, the unit of padding.
_SMALL = 1 << 16  #: From this code up, an element fits in its tag and has its size in the code.
_CLASS_BITS, _COMPLEX_BIT = 0xFF, 0x800  #: An array's flags for its class, and for being complex.
_WITH_VALUES, _SPARSE = range(4, 16), 5  #: The classes from char to uint64, and sparse among them.


def read_matlab(path: Path, request: Request) -> Stored:
    """Read one array of a ``.mat`` file, indexed as in MATLAB. A vector comes back flat."""
    read = _read_hdf5 if h5py.is_hdf5(path) else _read_classic
    array, column = read(path, request.variable)
    if array.ndim == 2 and 1 in array.shape and column is None:
        array = array.ravel()
    return stored_array(array, "MATLAB", column, request)


def _wants_structs(variable: str | int | None, arrays: Collection[str]) -> bool:
    """Whether the array is to be looked for in the structs too, beside those at the top."""
    if isinstance(variable, str):
        return variable.partition(":")[0].lower() not in map(str.lower, arrays)
    return len(arrays) != 1


def _read_classic(path: Path, variable: str | int | None) -> tuple[NDArray[Any], int | None]:
    contents = scipy.io.whosmat(path)
    shapes = {n: shape for n, shape, kind in contents if kind.startswith(_NUMBERS)}
    shapes = {name: shape for name, shape in shapes.items() if np.prod(shape) > 1}
    fields: dict[str, Any] = {}
    if _wants_structs(variable, shapes):
        for name in (name for name, _, kind in contents if kind == "struct"):
            fields.update(_fields(name, _load(path, name)))
    name, column = choose_with_column(variable, [*shapes, *fields])
    check_size(fields[name].shape if name in fields else shapes[name])
    array = fields[name] if name in fields else _load(path, name)
    if sp.issparse(array):
        array.tocsc().check_format()
        array = array.toarray()
    return array, column


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers in a struct and in those inside it, by their full names."""
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc" and np.prod(value.shape) > 1:
        yield name, value


def _load(path: Path, name: str) -> Any:
    if scipy.io.matlab.matfile_version(path)[0] == 1:
        with path.open("rb") as file:
            data = dict(scipy.io.matlab.varmats_from_mat(file))[name].getvalue()
        order = "<" if data[_HEADER - 2] == ord("I") else ">"  # the header ends with IM or MI
        _check_types(memoryview(data)[_HEADER:], struct.Struct(f"{order}2I"))
    return scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]


def _check_types(data: memoryview, words: struct.Struct) -> None:
    """Check the type codes of the elements of a version 5 file. SciPy crashes on a damaged one."""
    for code, size, content in _elements(data, words):
        if code == _COMPRESSED:
            return _check_types(memoryview(zlib.decompress(content)), words)
        if code == _MATRIX:
            if size and _lacks_parts(content, words):
                raise InputError("damaged: its array lacks a part")
            _check_types(content, words)
        elif code % _SMALL not in _PLAIN:
            raise InputError("damaged: its array has an unknown type")


def _elements(data: memoryview, words: struct.Struct) -> Iterator[tuple[int, int, memoryview]]:
    """The type code, the size in bytes and the content of each element in version 5 data."""
    end = 0
    while (start := end + _TAG) <= len(data):
        code, size = words.unpack_from(data, end)
        yield code, size, data[start : start + size]
        end = start if code >= _SMALL else start + size + -size % _TAG


def _lacks_parts(matrix: memoryview, words: struct.Struct) -> bool:
    """Whether a matrix has fewer elements than its class needs, before any inner matrix.

    Each needs flags, a shape and a name. One of numbers or characters also needs its values, any
    imaginary parts and, if it is sparse, two arrays of indices.
    """
    parts = list(takewhile(lambda element: element[0] != _MATRIX, _elements(matrix, words)))
    flags = words.unpack_from(matrix, _TAG)[0]
    kind, imaginary = flags & _CLASS_BITS, bool(flags & _COMPLEX_BIT)
    return len(parts) < 3 + (kind in _WITH_VALUES) * (1 + 2 * (kind == _SPARSE) + imaginary)


def _read_hdf5(path: Path, variable: str | int | None) -> tuple[NDArray[Any], int | None]:
    with h5py.File(path, "r", locking=False) as file:
        arrays = dict(_datasets(file))
        top = [name for name in arrays if "." not in name]
        names = list(arrays) if _wants_structs(variable, top) else top
        name, column = choose_with_column(variable, names)
        check_size(arrays[name].shape)
        return arrays[name][()].T, column  # version 7.3 stores the axes in reverse


def _datasets(group: h5py.Group, start: str = "") -> Iterator[tuple[str, h5py.Dataset]]:
    for name, item in group.items():
        kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
        if isinstance(item, h5py.Group) and kind == "struct":
            yield from _datasets(item, f"{start}{name}.")
        elif isinstance(item, h5py.Dataset) and item.size > 1 and item.dtype.kind != "O":
            is_numeric = kind.startswith(_NUMBERS)
            if is_numeric and not item.attrs.get("MATLAB_empty"):
                yield start + name, item
