"""Telling whether two cases have the same solution."""

import hashlib
import json
from typing import Any

from mpi4py import MPI

from cem_dolfinx.case.build import REFERENCE_KEYS, without
from cem_dolfinx.case.reading import Case
from cem_dolfinx.parallel import collective


def fingerprint(case: Case, comm: MPI.Comm) -> dict[str, str]:
    """A digest of each part of a case that the steps depend on, with the content of its files."""
    with collective(comm):
        digests = _digests(case) if comm.rank == 0 else None
    return comm.bcast(digests)


def _digests(case: Case) -> dict[str, str]:
    def content(value: Any) -> Any:
        if isinstance(value, list):
            return [content(entry) for entry in value]
        if not isinstance(value, dict):
            return value
        table = {key: content(entry) for key, entry in value.items()}
        if isinstance(table.get("file"), str) and case.path(table["file"]).is_file():
            with case.path(table["file"]).open("rb") as stream:
                table["file"] = hashlib.file_digest(stream, "sha256").hexdigest()
        if "darcy" in table and case.flow:
            table["darcy"] = _digests(case.flow)
        return table

    parts = {name: case[name] for name in ("mesh", "equation", "boundary", "multiscale")}
    parts["time"] = without(case["time"], *REFERENCE_KEYS)
    parts["output.probes"] = case.output["probes"]
    return {
        name: hashlib.sha256(json.dumps(content(part), sort_keys=True).encode()).hexdigest()
        for name, part in parts.items()
    }
