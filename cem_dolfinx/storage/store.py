"""HDF5 files that any number of ranks can write and read: whole or absent, and versioned."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import Indices, collective


def write(
    comm: MPI.Comm, path: Path, kind: str, version: int, fill: Callable[[h5py.File], None]
) -> None:
    """Let the ranks fill a new file in turn, then put it in place of the old one at once."""
    draft = path.with_name(f".{path.name}.{comm.bcast(os.getpid())}.partial")
    try:
        for turn in range(comm.size):
            with collective(comm):
                if turn == comm.rank:
                    _append(draft, path, turn == 0, {"format": kind, "version": version}, fill)
        with collective(comm):
            if comm.rank == 0:
                draft.replace(path)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def reading(comm: MPI.Comm, path: Path, kind: str, version: int) -> Iterator[h5py.File]:
    """Open a file on every rank. Whatever is wrong with it becomes an `InputError` on all."""
    with collective(comm):
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        try:
            with h5py.File(path, "r", locking=False) as file:
                if file.attrs.get("format") != kind:
                    raise InputError(f"{path}: not a {kind}")
                if file.attrs["version"] > version:
                    raise InputError(
                        f"{path}: has format version {file.attrs['version']}, and this release "
                        f"reads up to {version}. Upgrade cem-dolfinx."
                    )
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, IndexError, TypeError, RuntimeError) as error:
            raise InputError(f"{path}: truncated, damaged or not a {kind} ({error})") from None


def put(group: h5py.Group, name: str, **arrays: Any) -> None:
    """Store arrays in a new group, each with a checksum."""
    created = group.create_group(name)
    for key, array in arrays.items():
        array = np.asarray(array)
        checked = {"chunks": _chunks(array), "fletcher32": True} if array.size else {}
        created.create_dataset(key, data=array, **checked)


def look_up(parts: h5py.Group, keys: Indices, name: str) -> tuple[np.ndarray, bool]:
    """Find values by their keys, in parts that other ranks wrote, reading one part at a time.

    Returns:
        The value for each key, and whether all were found.
    """
    order = np.argsort(keys)
    values, found, ranked = None, np.zeros(len(keys), bool), keys[order]
    for part in parts.values():
        values = np.zeros(len(keys), part[name].dtype) if values is None else values
        stored = part["keys"][:]
        if len(keys):
            places = np.searchsorted(ranked, stored).clip(max=len(keys) - 1)
            if (hits := ranked[places] == stored).any():
                values[order[places[hits]]] = part[name][:][hits]
                found[order[places[hits]]] = True
    return np.zeros(0) if values is None else values, bool(found.all())


def _chunks(array: np.ndarray) -> tuple[int, ...]:
    rows = max(1, 2**20 // (array.size // len(array)))
    return min(rows, len(array)), *array.shape[1:]


def _append(
    draft: Path, path: Path, first: bool, header: dict[str, Any], fill: Callable[[h5py.File], None]
) -> None:
    # Through a Python file, a full disk is an ordinary OSError and leaves HDF5 in good order.
    try:
        if first:
            path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w+b" if first else "r+b") as stream:
            with h5py.File(stream, "w" if first else "r+", libver="v110") as file:
                file.attrs.update(header)
                fill(file)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise OSError(error.errno, f"cannot write: {error.strerror or error}", str(path)) from None
