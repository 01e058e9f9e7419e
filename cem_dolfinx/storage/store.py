"""HDF5 files that any number of ranks can write and read: whole or absent, and versioned."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Indices, collective
from cem_dolfinx.storage.drafts import drafting, editing, writing

#: `look_up` reads at least so many rows at once, so that a rank with few keys makes few reads.
_LEAST_BLOCK = 2**20
#: The most entries in a chunk of several rows. HDF5 reads a whole chunk to test its checksum.
_CHUNK = 2**20
#: The bits of the random number that tells a file from another of its name; an int64 holds it.
_SERIAL_BITS = 63
#: The ranks open a file so many times, if another job replaces it between two ranks' calls.
_ATTEMPTS = 3


def write(
    comm: MPI.Comm, path: Path, kind: str, version: int, fill: Callable[[h5py.File], None]
) -> None:
    """Let the ranks fill a new file in turn, then put it in place of the old one at once."""
    labels: dict[str, Any] = {}
    if comm.rank == 0:  # `format` repeats `kind` for the earlier releases, which read only that
        labels = {"kind": checked_text(kind), "format": kind, "version": version}
        labels["serial"] = secrets.randbits(_SERIAL_BITS)
    with drafting(comm, path) as draft:
        for turn in range(comm.size):
            with collective(comm), writing(path):
                if turn == comm.rank:
                    # Through a Python file, a full disk is an ordinary OSError and leaves HDF5 in
                    # good order.
                    mode = "r+" if turn else "w"
                    with editing(draft) as stream, h5py.File(stream, mode, libver="v110") as file:
                        file.attrs.update(labels)
                        fill(file)


class Opened:
    """One file that all ranks hold open, whatever takes its place meanwhile. `opened` makes it."""

    def __init__(self, comm: MPI.Comm, path: Path, kind: str, file: h5py.File) -> None:
        self.path, self._comm, self._kind, self._file = path, comm, kind, file

    @contextmanager
    def reading(self) -> Iterator[h5py.File]:
        """A block that reads and does not communicate. Damage becomes an `InputError` on all."""
        with _refusing(self._comm, self.path, self._kind):
            yield self._file


@contextmanager
def opened(comm: MPI.Comm, path: Path, kind: str, version: int) -> Iterator[Opened]:
    """Open the same file on every rank, or raise an `InputError` on all."""
    for _ in range(_ATTEMPTS):
        with ExitStack() as stack:
            with _refusing(comm, path, kind):
                if not path.is_file():
                    raise InputError(f"{path}: no such file")
                file = stack.enter_context(h5py.File(path, "r", locking=False))
                is_early = "kind" not in file.attrs
                if (file.attrs.get("format") if is_early else file.attrs["kind"].decode()) != kind:
                    raise InputError(f"{path}: not a {kind}")
                if file.attrs["version"] > version:
                    raise InputError(
                        f"{path}: has format version {file.attrs['version']}, and this release "
                        f"reads up to {version}. Upgrade cem-dolfinx."
                    )
                identity = file.attrs.get("serial"), file.id.get_filesize()
            if len(set(comm.allgather(identity))) == 1:
                yield Opened(comm, path, kind, file)
                return
    raise InputError(f"{path}: the ranks see different files of this name; is a job writing it?")


@contextmanager
def _refusing(comm: MPI.Comm, path: Path, kind: str) -> Iterator[None]:
    """Turn what a damaged file raises in a block, on any rank, into an `InputError` on all."""
    with collective(comm):
        try:
            yield
        except InputError:
            raise
        except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{path}: truncated, damaged or not a {kind} ({error})") from None


def checked_text(text: str) -> np.bytes_:
    """A text for an attribute, of fixed length, so that HDF5 keeps a checksum of it.

    A `str` would go to a heap that has no checksum, and in which a wrong bit can hang the reader.
    """
    return np.bytes_(text.encode())


def put(group: h5py.Group, name: str, **arrays: Any) -> None:
    """Store arrays in a new group, each with a checksum."""
    created = group.create_group(name)
    for key, array in arrays.items():
        array = np.asarray(array)
        checked = {"chunks": _chunks(array), "fletcher32": True} if array.size else {}
        created.create_dataset(key, data=array, **checked)


def look_up(parts: h5py.Group, grid: Grid, keys: Indices, name: str) -> tuple[np.ndarray, bool]:
    """Find values by their keys, in parts that other ranks wrote.

    Fewer ranks may have written them, so they are read in blocks: `_LEAST_BLOCK` rows, or as many
    as there are keys if that is more.

    Returns:
        The value for each key, and whether all were found.
    """
    values = np.zeros(len(keys), parts["0"][name].dtype)
    missing = np.arange(len(keys))
    size = max(len(keys), _LEAST_BLOCK)
    blocks = [
        (part, slice(start, start + size))
        for part in parts.values()
        for start in range(0, len(part["keys"]), size)
    ]
    for exactly, (part, rows) in product((True, False), blocks):
        if len(missing):
            places = grid.keys.find(keys[missing], part["keys"][rows], exactly=exactly)
            if (found := places >= 0).any():
                values[missing[found]] = part[name][rows][places[found]]
            missing = missing[~found]
    return values, not len(missing)


def require_distinct(path: Path, grid: Grid, keys: Indices) -> None:
    """Raise unless keys tell apart what is to be stored under them."""
    if grid.comm.allreduce(int(grid.keys.repeated(keys).any())):
        raise InputError(
            f"{path}: cannot be written, as the mesh has points that are too close to tell apart "
            "by position. Use cells above 1e-5 of the mesh's extent in 3-D, and 1e-8 in 2-D."
        )


def _chunks(array: np.ndarray) -> tuple[int, ...]:
    rows = max(1, _CHUNK // (array.size // len(array)))
    return min(rows, len(array)), *array.shape[1:]
