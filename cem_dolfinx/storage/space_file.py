"""The file of a saved space. docs/saved-files.md describes its format."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.discrete.checks.well_posed import check_problem
from cem_dolfinx.discrete.discrete_problem import DiscreteProblem, discretize
from cem_dolfinx.errors import InputError
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.offline.basis.basis import blank_basis
from cem_dolfinx.offline.basis.correctors import Correctors
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.offline.modes.element_modes import Modes
from cem_dolfinx.offline.partition.automatic import coarse_elements
from cem_dolfinx.offline.partition.elements import Partition
from cem_dolfinx.offline.patches.condensation import condense
from cem_dolfinx.offline.patches.layout import lay_out
from cem_dolfinx.offline.patches.patch_solver import Columns, PatchSolver
from cem_dolfinx.offline.result import Offline
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Floats, Indices, scrambled, total
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.progress import Progress
from cem_dolfinx.solvers import Options
from cem_dolfinx.storage import store
from cem_dolfinx.storage.earlier_rules import COEFFICIENT_RULES, has_other_coefficients

KIND, VERSION = "cem-dolfinx space", 2
#: Saved correctors serve loads within this relative difference of theirs: other ranks round the
#: loads differently, and their harmonic extension stops elsewhere.
LOAD_SLACK = 1e-8
#: The settings of a file that was written before there was such a setting.
_IF_ABSENT = {"localization": "truncated", "stepping": None}
#: The keys that a header may have.
_HEADER_KEYS = {"settings", "mesh", "coefficient_rules", "automatic_layers"}
#: Fingerprints match within SAME_MARK of their size, which allows for rounding. A term that is
#: nearly zero is measured against LEAST_TERM times the diffusion.
SAME_MARK, LEAST_TERM = 1e-11, 1e-6
#: The names under which files hold two terms of the fingerprint. Exchanges add to the second.
ROBIN, ABSORPTION = "Robin coefficient or outflow boundary", "decay or injecting well"


class Outdated(Exception):
    """A saved space is that of a problem as an earlier release derived its coefficients.

    Attributes:
        settings: The file's settings.
        layers: Its layers, which the settings may leave automatic.
        elements: Its elements.
        enriched: The number of functions that enrichment had added.
    """

    def __init__(self, settings: Settings, layers: int, elements: Partition, enriched: int) -> None:
        self.settings, self.layers = settings, layers
        self.elements, self.enriched = elements, enriched


def write(path: Path, offline: Offline, correctors: Correctors) -> None:
    """Save a space, and the latest loads with their correctors."""
    discrete, basis, elements = offline.discrete, offline.basis, offline.partition
    comm, broken = discrete.comm, discrete.broken
    header: dict[str, Any] = {"settings": offline.resolved(), "mesh": _mesh_facts(discrete.problem)}
    header["coefficient_rules"] = COEFFICIENT_RULES
    header["automatic_layers"] = offline.settings.layers is None
    marks, spans = _fingerprint(discrete, broken.keys), dict(broken.subdomains())
    cell_keys = _cell_keys(discrete.grid)
    for keys in (cell_keys, discrete.grid.node_keys):
        store.require_distinct(path, discrete.grid, keys)

    def fill(file: h5py.File) -> None:
        if comm.rank == 0:
            file.attrs["header"] = store.checked_text(json.dumps(header))
            store.put(file, "fingerprint", **marks)
            groups = offline.cover.spread(np.arange(len(offline.cover.groups)))
            store.put(file, "layout", groups=groups, tags=elements.tags, enriched=basis.enriched)
        store.put(file, f"cells/{comm.rank}", keys=cell_keys, element=elements.labels)
        for tile, member in basis.members():
            index, interface = member.element.index, tile.values[member.interface]
            modes, nonzero = offline.auxiliary.modes[index], interface.any(axis=0)
            store.put(
                file,
                f"elements/{index}",
                keys=broken.keys[spans[index]],
                eigenvalues=np.append(modes.values, modes.dropped),
                modes=modes.vectors,
                mode_loads=modes.loads,
                columns=tile.columns[nonzero],
                interface=interface[:, nonzero],
                bubbles=member.bubbles,
                loads=correctors.loads[spans[index]],
                correctors=correctors.values[spans[index]],
            )

    store.write(comm, path, KIND, VERSION, fill)


def read(
    path: Path, problem: Problem, given: Mapping[str, Any], options: Options, progress: Progress
) -> tuple[Offline, Correctors]:
    """Load a space for a problem that it fits, and its correctors; or raise `Outdated`."""
    with store.opened(problem.comm, path, KIND, VERSION) as source:
        return _read(source, problem, given, options, progress)


def _read(
    source: store.Opened,
    problem: Problem,
    given: Mapping[str, Any],
    options: Options,
    progress: Progress,
) -> tuple[Offline, Correctors]:
    path, grid, problem = source.path, problem.grid, problem.snapshot()
    facts, keys = _mesh_facts(problem), _cell_keys(grid)
    with source.reading() as file:
        header = _header(file, facts)
        labels, found = store.look_up(file["cells"], grid, keys, "element")
        _compare_meshes(path, header["mesh"], facts, found)
        stored = {name: array[:] for name, array in file["layout"].items()}
        marks = {name: array[:] for name, array in file["fingerprint"].items()}

    saved = _IF_ABSENT | header["settings"]
    boxes = saved["coarse"] if isinstance(saved["coarse"], list) else None
    elements = Partition(grid, stored["tags"][labels], boxes)
    settings = _settings(path, saved, given, problem, elements)
    automatic = header.get("automatic_layers", False)
    if "layers" in given or given.get("preset"):
        automatic = Settings.of(**given).layers is None
    settings = replace(settings, layers=None if automatic else saved["layers"])
    discrete = discretize(problem, elements.labels, elements.owners)
    keys, places = _stored_nodes(source, discrete.broken)
    for name, mark in _fingerprint(discrete, keys).items():
        known = marks.get(name, 0 * mark)  # files from before a term existed have none of it
        scale = np.abs(known[:, 1]) + LEAST_TERM * np.abs(marks["diffusion"][:, 1])
        if not (np.abs(mark - known).max(axis=1) <= SAME_MARK * scale).all():
            if "coefficient_rules" not in header and name in _rederived(problem):
                raise Outdated(settings, saved["layers"], elements, len(stored["enriched"]))
            raise _mismatch(path, f"another {name}{', or exchange' * (name == ABSORPTION)}")
    check_problem(discrete)

    records, correctors = _read_elements(source, discrete.broken, places)
    modes = {
        index: Modes(r["eigenvalues"][:-1], r["eigenvalues"][-1], r["modes"], r["mode_loads"])
        for index, r in records.items()
    }
    auxiliary = AuxiliarySpace.of(discrete.broken, elements, modes)
    condensed = condense(discrete.operator, auxiliary, progress)
    groups = [np.flatnonzero(stored["groups"] == g) for g in range(stored["groups"].max() + 1)]
    layout = lay_out(auxiliary, settings, saved["layers"], groups)
    patches = PatchSolver(condensed, layout.cover, options, keep=layout.keeps_factors)
    bubbles = {index: record["bubbles"] for index, record in records.items()}
    basis = blank_basis(condensed, layout.cover, auxiliary.counts, stored["enriched"], bubbles)
    with source.reading() as file:
        for tile, member in basis.members():
            element = member.element
            record, rows = file[f"elements/{element.index}"], places[element.interface]
            rows = rows - (element.interface.start - element.interior.start)
            if not np.array_equal(np.sort(rows), np.arange(len(record["interface"]))):
                raise _mismatch(path, "another mesh: its interfaces differ")
            tile.put(member, Columns(record["columns"][:], record["interface"][:][rows]))
    return Offline(settings, elements, discrete, auxiliary, layout, patches, basis), correctors


def _header(file: h5py.File, facts: Mapping[str, Any]) -> dict[str, Any]:
    """A file's header. In early files it has no checksum, so raise `ValueError` if it is odd."""
    header = json.loads(file.attrs["header"])
    saved, names = _IF_ABSENT | header["settings"], Settings.__dataclass_fields__.keys()
    odd = (header.keys() - _HEADER_KEYS) | (header["mesh"].keys() ^ facts.keys())
    if odd := odd | (saved.keys() ^ {*names, "elements"}):
        raise ValueError(f"its header lacks or should not have {', '.join(sorted(odd))}")
    try:
        Settings.of(**{n: saved[n] for n in names if not isinstance(saved[n], dict)})
    except InputError as error:
        raise ValueError(f"its header has {error}") from None
    return header


def _rederived(problem: Problem) -> list[str]:
    """The terms of a fingerprint that may differ in a file without `COEFFICIENT_RULES`."""
    if problem.velocity.flow is not None:
        return ["diffusion", "velocity", ROBIN, ABSORPTION]
    return ["diffusion", "velocity", ABSORPTION] if has_other_coefficients(problem) else []


def _stored_nodes(source: store.Opened, broken: BrokenSpace) -> tuple[Indices, Indices]:
    """For each copy of a node, the key that it has in the file, and its row in its element there.

    Rounding may have given it another key, and so another row. Early files give nodes that lie at
    one place one key, and order them by their kind and number.
    """
    keys, places = np.empty((2, broken.size), np.int64)
    find, positions = broken.grid.keys.find, broken.grid.keys(broken.points)
    with source.reading() as file:
        for index, rows in broken.subdomains():
            stored = file[f"elements/{index}/keys"][:]
            found = find(broken.keys[rows], stored)
            found[found < 0] = find(positions[rows][found < 0], stored)
            keys[rows] = stored[found]
            kinds = broken.multiplicity[rows] > 1, broken.fixed[rows]
            ours = np.lexsort((broken.numbers[rows], *kinds, keys[rows]))
            theirs = np.argsort(stored, kind="stable")
            if found.min() < 0 or not np.array_equal(keys[rows][ours], stored[theirs]):
                raise _mismatch(source.path, "another mesh: its nodes differ")
            has_twins = not np.diff(stored[theirs]).all()
            if (ranks := len(file["cells"])) != broken.comm.size and has_twins:
                raise InputError(
                    f"{source.path}: does not tell apart the nodes that lie at one place. Load it "
                    f"on as many ranks as wrote it ({ranks}), and save it again."
                )
            places[rows][ours] = theirs
    return keys, places


def _read_elements(
    source: store.Opened, broken: BrokenSpace, places: Indices
) -> tuple[dict[int, Any], Correctors]:
    """The small arrays of this rank's elements, and the correctors."""
    records = {}
    with source.reading() as file:
        loads, values = np.empty((2, broken.size, file["elements/0/loads"].shape[1]))
        for index, rows in broken.subdomains():
            record, order = file[f"elements/{index}"], places[rows]
            records[index] = {name: record[name][:] for name in ("eigenvalues", "bubbles")}
            records[index] |= {name: record[name][:][order] for name in ("modes", "mode_loads")}
            loads[rows], values[rows] = record["loads"][:][order], record["correctors"][:][order]
    return records, Correctors(loads, values, LOAD_SLACK)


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


def _fingerprint(discrete: DiscreteProblem, keys: Indices) -> dict[str, Floats]:
    """For each element and term, vᵀAw and |v|ᵀ|A||w| with fixed pseudo-random v and w.

    Unlike a hash, these can be compared across machines and numbers of ranks, which round
    differently.
    """
    broken = discrete.broken
    v, w = (scrambled(keys, seed) - 0.5 for seed in (1, 2))
    matrices = {
        "diffusion": discrete.diffusion.matrix,
        "velocity": discrete.convection.matrix,
        ROBIN: discrete.exchange.matrix,
        ABSORPTION: discrete.absorption.matrix,
    }
    terms = {"set of Dirichlet boundaries": (w * broken.fixed, abs(w) * broken.fixed)}
    terms |= {name: (matrix @ w, abs(matrix) @ abs(w)) for name, matrix in matrices.items()}
    marks = np.zeros((len(terms), broken.count, 2))
    for mark, (signed, absolute) in zip(marks, terms.values(), strict=True):
        mark[broken.owned, 0] = broken.subdomain_sums(v * signed)
        mark[broken.owned, 1] = broken.subdomain_sums(abs(v) * absolute)
    return dict(zip(terms, total(broken.comm, marks), strict=True))


def _settings(
    path: Path,
    saved: dict[str, Any],
    given: Mapping[str, Any],
    problem: Problem,
    elements: Partition,
) -> Settings:
    """The file's settings, which those that are given must not contradict."""
    names = set(Settings.__dataclass_fields__)
    if unknown := given.keys() - names:
        raise InputError(f"load: unknown settings: {', '.join(sorted(unknown))}")
    asked = Settings.of(**given)
    stated = names if given.get("preset") else {k for k, v in given.items() if v is not None}
    if asked.is_stable and not given.get("localization"):  # as automatic as the layers are
        stated = stated - {"localization"}
    for name in sorted(stated - {"coarse", "tolerance", "preset", "stepping"}):
        if (value := getattr(asked, name)) is not None and value != saved[name]:
            raise _mismatch(path, f"multiscale.{name} = {saved[name]}, not {value}")
    if asked.coarse is not None:
        same = np.array_equal(coarse_elements(problem, asked).labels, elements.labels)
        if total(elements.comm, int(not same)) and asked.coarse != saved["coarse"]:
            raise _mismatch(path, f"multiscale.coarse = {saved['coarse']}, not {asked.coarse}")
    keys = {name: saved[name] for name in names}
    keys |= {name: getattr(asked, name) for name in ("preset", "tolerance") if name in given}
    if "stepping" in stated:  # like the tolerance, it does not change the basis
        keys["stepping"] = asked.stepping
    keys["modes"] = saved["modes"] if isinstance(saved["modes"], int) else None
    return Settings(**keys)
