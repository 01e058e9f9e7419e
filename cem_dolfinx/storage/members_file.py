"""The finished members of an ensemble or a calibration, from which any ranks can go on."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import h5py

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


def read(
    path: Path, grid: Grid, check: Callable[[dict[str, Any]], None], *names: str
) -> tuple[Saved, list[Floats]]:
    """A file's members on every rank, and some fields at the owned nodes.

    Args:
        path: The file.
        grid: The grid of the fields.
        check: Takes the notes before all else is read, and may refuse them.
        names: The names of the fields.
    """
    keys, fields = grid.node_keys, []
    with store.opened(grid.comm, path, KIND, VERSION) as source, source.reading() as file:
        notes = json.loads(file["notes/json"][:].tobytes())
        check(notes)
        saved = Saved(notes, file["members/values"][...], file["members/results"][...])
        for name in names:
            values, found = store.look_up(file["nodes"], grid, keys, name)
            if not found:
                raise InputError(f"{path}: these members belong to another mesh")
            fields.append(values)
    return saved, fields
