"""The state of a time-dependent run in a file, from which any number of ranks can go on."""

import json
from pathlib import Path
from typing import Any

import h5py
from dolfinx import fem

from cem_dolfinx.errors import InputError
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.storage import store

KIND, VERSION = "cem-dolfinx checkpoint", 1


def write(path: Path, problem: Problem, solution: Solution, notes: dict[str, Any]) -> None:
    """Save a step, with notes that JSON can hold. An earlier file stays until this one is whole."""
    grid = problem.grid
    keys, u = grid.node_keys, solution.u.x.array[: grid.nodes.size_local]
    store.require_distinct(path, grid, keys)

    def fill(file: h5py.File) -> None:
        if grid.comm.rank == 0:
            file.attrs.update(step=solution.step, nodes=grid.nodes.size_global)
            store.put(file, "notes", json=bytearray(json.dumps(notes).encode()))
        store.put(file, f"nodes/{grid.comm.rank}", keys=keys, u=u)

    store.write(grid.comm, path, KIND, VERSION, fill)


def read(path: Path, problem: Problem) -> tuple[tuple[int, fem.Function], dict[str, Any]]:
    """A checkpoint's step number and u, which `Space.steps` takes as ``restart``, and its notes."""
    grid, keys = problem.grid, problem.grid.node_keys
    with store.opened(grid.comm, path, KIND, VERSION) as source, source.reading() as file:
        u, found = store.look_up(file["nodes"], grid, keys, "u")
        if not found or file.attrs["nodes"] != grid.nodes.size_global:
            raise InputError(f"{path}: this checkpoint belongs to another mesh")
        step, notes = int(file.attrs["step"]), json.loads(file["notes/json"][:].tobytes())
    return (step, grid.function(u)), notes
