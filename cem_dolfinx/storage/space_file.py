"""The file of a saved space. docs/saved-files.md describes its format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cem_dolfinx.errors import InputError
from cem_dolfinx.offline.cover import Cover
from cem_dolfinx.offline.partition import Partition, partition
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.offline.spectral import Modes
from cem_dolfinx.offline.stage import Offline
from cem_dolfinx.parallel import Floats, Indices, scrambled, total
from cem_dolfinx.problem.grid import Grid
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.progress import Progress
from cem_dolfinx.solvers import Options
from cem_dolfinx.storage import store

KIND, VERSION = "cem-dolfinx space", 1


def write(path: Path, offline: Offline, known: tuple[Floats, Floats]) -> None:
    """Save a space, and the latest loads with their correctors."""
    broken, basis, elements = offline.broken, offline.basis, offline.partition
    header = {"settings": offline.resolved(), "mesh": _mesh_facts(offline.problem)}
    marks = _fingerprint(offline)

    def fill(file: h5py.File) -> None:
        if offline.comm.rank == 0:
            file.attrs["header"] = json.dumps(header)
            store.put(file, "fingerprint", **marks)
            groups = offline.cover.spread(np.arange(len(offline.cover.groups)))
            store.put(file, "layout", groups=groups, tags=elements.tags, enriched=basis.enriched)
        keys = _cell_keys(offline.problem.grid)
        store.put(file, f"cells/{offline.comm.rank}", keys=keys, element=elements.labels)
        for tile in basis.tiles:
            for element, rows in zip(tile.elements, tile.rows, strict=True):
                modes, interface = offline.modes[element.index], len(element.schur)
                start, *_, end = broken.bounds[np.searchsorted(broken.owned, element.index)]
                columns = np.flatnonzero(tile.values[rows[:interface]].any(axis=0))
                store.put(
                    file,
                    f"elements/{element.index}",
                    keys=broken.keys[start:end],
                    eigenvalues=np.append(modes.values, modes.dropped),
                    modes=modes.vectors,
                    mode_loads=modes.loads,
                    columns=tile.columns[columns],
                    interface=tile.values[np.ix_(rows[:interface], columns)],
                    bubbles=element.extension[:, interface + len(modes.values) :],
                    loads=known[0][start:end],
                    correctors=known[1][start:end],
                )

    store.write(offline.comm, path, KIND, VERSION, fill)


def read(
    path: Path, problem: Problem, given: Mapping[str, Any], options: Options, progress: Progress
) -> tuple[Offline, tuple[Floats, Floats]]:
    """Load a space for a problem that it fits, and the loads and correctors saved with it."""
    comm, grid = problem.comm, problem.grid
    facts, keys = _mesh_facts(problem), _cell_keys(grid)
    with store.reading(comm, path, KIND, VERSION) as file:
        header = json.loads(file.attrs["header"])
        labels, found = store.look_up(file["cells"], keys, "element")
        _compare_meshes(path, header["mesh"], facts, found)
        layout = {name: array[:] for name, array in file["layout"].items()}
        marks = {name: array[:] for name, array in file["fingerprint"].items()}

    saved = header["settings"]
    boxes = saved["coarse"] if isinstance(saved["coarse"], list) else None
    elements = Partition(grid, layout["tags"][labels], boxes)
    offline = Offline(problem, elements, _settings(path, saved, given, elements), options, progress)
    for name, mark in _fingerprint(offline).items():
        scale = np.abs(marks[name][:, 1]) + 1e-6 * np.abs(marks["diffusion"][:, 1])
        if not (np.abs(mark - marks[name]).max(axis=1) <= 1e-11 * scale).all():
            raise _mismatch(path, f"another {name}")

    broken = offline.broken
    with store.reading(comm, path, KIND, VERSION) as file:
        records = {}
        for index, (start, *_, end) in zip(broken.owned.tolist(), broken.bounds, strict=True):
            record = file[f"elements/{index}"]
            if not np.array_equal(record["keys"][:], broken.keys[start:end]):
                raise _mismatch(path, "another mesh: its nodes differ")
            records[index] = {
                name: array[:] for name, array in record.items() if name != "interface"
            }
        count = file["elements/0/loads"].shape[1]
    offline.set_modes(
        {
            index: Modes(r["eigenvalues"][:-1], r["eigenvalues"][-1], r["modes"], r["mode_loads"])
            for index, r in records.items()
        }
    )
    groups = [np.flatnonzero(layout["groups"] == g) for g in range(layout["groups"].max() + 1)]
    cover = Cover(elements, groups, saved["layers"], saved["patch_group"] if boxes else 1)
    offline.lay_patches(saved["layers"], saved["patch_group"], cover)
    offline.basis.widen(layout["enriched"], {index: r["bubbles"] for index, r in records.items()})
    with store.reading(comm, path, KIND, VERSION) as file:
        for tile in offline.basis.tiles:
            for element, rows in zip(tile.elements, tile.rows, strict=True):
                columns = np.searchsorted(tile.columns, records[element.index]["columns"])
                values = file[f"elements/{element.index}/interface"][:]
                tile.values[np.ix_(rows[: len(values)], columns)] = values
    loads, correctors = (
        np.vstack([np.empty((0, count)), *(r[name] for r in records.values())])
        for name in ("loads", "correctors")
    )
    return offline, (loads, correctors)


def _mismatch(path: Path, what: str) -> InputError:
    return InputError(f"{path}: this space was built for {what}. Build it anew in another file.")


def _cell_keys(grid: Grid) -> Indices:
    return grid.keys(grid.domain.midpoints[: grid.domain.owned_cells])


def _mesh_facts(problem: Problem) -> dict[str, Any]:
    grid = problem.grid
    return {
        "cell_type": grid.mesh.topology.cell_name(),
        "cells": grid.mesh.topology.index_map(grid.dim).size_global,
        "degree": grid.degree,
        "nodes": grid.nodes.size_global,
        "bounds": [float(f"{x:.12g}") for x in (*grid.domain.lower, *grid.domain.upper)],
        "stabilization": problem.stabilization,
    }


def _compare_meshes(path: Path, saved: dict[str, Any], facts: dict[str, Any], found: bool) -> None:
    for name, value in facts.items():
        if saved[name] != value:
            subject = "equation" if name == "stabilization" else "mesh"
            raise _mismatch(path, f"another {subject}: {name} was {saved[name]}, and is {value}")
    if not found:
        raise _mismatch(path, "another mesh: its cells lie elsewhere")


def _fingerprint(offline: Offline) -> dict[str, Floats]:
    """For each element and term, vᵀAw and |v|ᵀ|A||w| with fixed pseudo-random v and w.

    Unlike a hash, these can be compared across machines and numbers of ranks, which round
    differently.
    """
    assembly, broken = offline.assembly, offline.broken
    v, w = (scrambled(broken.keys, seed) - 0.5 for seed in (1, 2))
    terms = {
        "set of Dirichlet boundaries": (w * broken.fixed, abs(w) * broken.fixed),
        **{
            name: (matrix @ w, abs(matrix) @ abs(w))
            for name, matrix in {
                "diffusion": assembly.diffusion,
                "velocity": assembly.convection,
                "Robin coefficient or outflow boundary": assembly.exchange,
            }.items()
        },
    }
    marks = np.zeros((len(terms), offline.partition.count, 2))
    for mark, (signed, absolute) in zip(marks, terms.values(), strict=True):
        mark[broken.owned, 0] = broken.subdomain_sums(v * signed)
        mark[broken.owned, 1] = broken.subdomain_sums(abs(v) * absolute)
    return dict(zip(terms, total(offline.comm, marks), strict=True))


def _settings(
    path: Path, saved: dict[str, Any], given: Mapping[str, Any], elements: Partition
) -> Settings:
    """The file's settings, which those that are given must not contradict."""
    names = set(Settings.__dataclass_fields__)
    if unknown := given.keys() - names:
        raise InputError(f"load: unknown settings: {', '.join(sorted(unknown))}")
    asked = Settings.of(**given)
    stated = names if given.get("preset") else {k for k, v in given.items() if v is not None}
    for name in sorted(stated - {"coarse", "tolerance", "preset"}):
        if (value := getattr(asked, name)) is not None and value != saved[name]:
            raise _mismatch(path, f"multiscale.{name} = {saved[name]}, not {value}")
    if asked.coarse is not None:
        same = np.array_equal(partition(elements.grid, asked.coarse).labels, elements.labels)
        if total(elements.comm, int(not same)) and asked.coarse != saved["coarse"]:
            raise _mismatch(path, f"multiscale.coarse = {saved['coarse']}, not {asked.coarse}")
    keys = {name: saved[name] for name in names}
    keys |= {name: getattr(asked, name) for name in ("preset", "tolerance") if name in given}
    keys["modes"] = saved["modes"] if isinstance(saved["modes"], int) else None
    return Settings(**keys)
