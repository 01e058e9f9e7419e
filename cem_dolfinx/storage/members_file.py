"""The finished members of an ensemble or a calibration, from which any ranks can go on."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import h5py
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats
from cem_dolfinx.storage import store

KIND, VERSION = "cem-dolfinx members", 1


class Saved(NamedTuple):
    """What the file holds beside its fields.

    Attributes:
        notes: Anything that JSON can hold.
        values: The multipliers, a row for each member.
        results: What each member has given, along the first axis.
    """

    notes: dict[str, Any]
    values: Floats
    results: Floats


def write(path: Path, grid: Grid, saved: Saved, **fields: Floats) -> None:
    """Save members, and fields at the owned nodes. An earlier file stays until this is whole."""
    if fields:
        store.require_distinct(path, grid, grid.node_keys)

    def fill(file: h5py.File) -> None:
        if grid.comm.rank == 0:
            store.put(file, "notes", json=bytearray(json.dumps(saved.notes).encode()))
            store.put(file, "members", values=saved.values, results=saved.results)
        if fields:
            store.put(file, f"nodes/{grid.comm.rank}", keys=grid.node_keys, **fields)

    store.write(grid.comm, path, KIND, VERSION, fill)


def read(path: Path, comm: MPI.Comm) -> Saved:
    """The notes and the members of a file, on every rank."""
    with store.reading(comm, path, KIND, VERSION) as file:
        notes = json.loads(file["notes/json"][:].tobytes())
        return Saved(notes, file["members/values"][...], file["members/results"][...])


def read_field(path: Path, grid: Grid, name: str) -> Floats:
    """One of a file's fields, at the owned nodes."""
    keys = grid.node_keys
    with store.reading(grid.comm, path, KIND, VERSION) as file:
        values, found = store.look_up(file["nodes"], grid, keys, name)
        if not found:
            raise InputError(f"{path}: these members belong to another mesh")
    return values
