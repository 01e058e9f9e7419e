"""Telling whether two cases have the same solution."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_dolfinx.case.build import REFERENCE_KEYS, without
from cem_dolfinx.case.reading import Case
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import collective
from cem_dolfinx.readers.formats.detect import field_companions
from cem_dolfinx.readers.meshes.read import mesh_companions


def fingerprint(case: Case, comm: MPI.Comm, *, companions: bool = True) -> dict[str, str]:
    """A digest of each part of a case that the steps depend on, with the content of its files.

    Args:
        case: The case.
        comm: The ranks. All of them must make the call.
        companions: Whether the files that those files lead to count too, such as the includes of
            a deck. In the checkpoints of version 0.1.0 they do not.
    """
    with collective(comm):
        digests = _digests(case, companions) if comm.rank == 0 else None
    return comm.bcast(digests)


def _digests(case: Case, companions: bool) -> dict[str, str]:
    def content(value: Any) -> Any:
        if isinstance(value, list):
            return [content(entry) for entry in value]
        if not isinstance(value, dict):
            return value
        table = {key: content(entry) for key, entry in value.items()}
        for key in ("file", "facets", "series"):
            if isinstance(table.get(key), str) and case.path(table[key]).is_file():
                table[key] = _file_digest(case.path(table[key]))
        if companions and (others := _companions(case, value)):
            table["companions"] = [_file_digest(path) for path in others if path.is_file()]
        if "darcy" in table and case.flow:
            table["darcy"] = _digests(case.flow, companions)
        return table

    parts = {name: case[name] for name in ("mesh", "equation", "boundary", "multiscale")}
    if case["well"]:  # with the equation, so that a case without wells keeps its digests
        parts["equation"] = case["equation"] | {"wells": case["well"]}
    parts["output.probes"] = case.output["probes"] + case["output"].get("fluxes", [])
    parts["time"] = without(case["time"], *REFERENCE_KEYS)
    return {
        name: hashlib.sha256(json.dumps(content(part), sort_keys=True).encode()).hexdigest()
        for name, part in parts.items()
    }


def _companions(case: Case, table: dict[str, Any]) -> list[Path]:
    """The files that a table's file leads to. Reading it will tell what is wrong with it."""
    if isinstance(table.get("file"), str) and "dtype" not in table:  # a raw volume has none
        with suppress(InputError):
            if table is not case["mesh"]:
                return field_companions(case.path(table["file"]))
            facets = case.path(table["facets"]) if "facets" in table else None
            return mesh_companions(case.path(table["file"]), facets)
    return []


def _file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
