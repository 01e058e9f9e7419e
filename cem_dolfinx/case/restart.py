"""Restarts: the checkpoint of a run, and the digests that tell which case a result belongs to."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from cem_dolfinx.case.build import REFERENCE_KEYS, without
from cem_dolfinx.case.reading import Case
from cem_dolfinx.errors import InputError, naming, warn
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.readers.formats.detect import field_companions
from cem_dolfinx.readers.meshes.read import mesh_companions
from cem_dolfinx.results.folder import on_first_rank
from cem_dolfinx.storage import checkpoint
from cem_dolfinx.storage.earlier_rules import (
    COEFFICIENT_RULES,
    has_other_coefficients,
    what_changed,
)


@dataclass
class Past:
    """What a run has found up to some step, beside its solution.

    Attributes:
        rows: The rows [time, values…] of the histories ``probes`` and ``fluxes``.
        warnings: The text of each warning so far.
        iterations: The number of solver iterations of all steps so far.
        error: The largest `Solution.run_error_estimate` so far.
        step_error: The largest `Solution.step_error_estimate` so far.
        budget: The attributes of the `Budget` so far. Early checkpoints have none.
        range: The least and the largest u of the snapshots so far.
    """

    rows: dict[str, list[list[float]]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    iterations: int = 0
    error: float = 0.0
    budget: dict[str, Any] | None = None
    range: list[float] = field(default_factory=list)
    step_error: float = 0.0

    def through(self, solution: Solution) -> "Past":
        """A copy that also counts the iterations and the error of the steps up to a solution."""
        error = float(np.maximum(self.error, solution.run_error_estimate))
        step_error = float(np.maximum(self.step_error, solution.step_error_estimate))
        iterations = self.iterations + solution.iterations
        return replace(self, iterations=iterations, error=error, step_error=step_error)


class Checkpoint:
    """The file from which a run can go on, if it has the same case and the same ``fine``."""

    def __init__(self, path: Path, case: Case, problem: Problem, fine: bool) -> None:
        self.path, self._case, self._problem, self._fine = path, case, problem, fine
        self._marks = fingerprint(case, problem.comm)

    def write(self, solution: Solution, past: Past) -> None:
        """Save a step's solution, the run's records up to it, and the digests of the case."""
        notes = {"case": self._marks, "companions": True, "fine": self._fine, "past": asdict(past)}
        notes["coefficient_rules"] = COEFFICIENT_RULES
        checkpoint.write(self.path, self._problem, solution, notes)

    def read(self) -> tuple[tuple[int, fem.Function], Past]:
        """The saved step's number and u, and the records up to it. Refuse another case's file."""
        with naming("--restart"):
            if not self._problem.comm.bcast(self.path.exists()):
                raise InputError(
                    f"there is no {self.path}. An unfinished run leaves one if its case has "
                    "output.checkpoint; otherwise start anew."
                )
            start, notes = checkpoint.read(self.path, self._problem)
            saved, marks = notes.get("case", {}), self._marks
            if not notes.get("companions"):
                marks = fingerprint(self._case, self._problem.comm, companions=False)
            require_same_case(self.path, saved, marks)
            if notes.get("fine", self._fine) != self._fine:
                kind = "without" if self._fine else "with"
                raise InputError(f"{self.path} belongs to a run {kind} --fine; go on {kind} it")
        if "coefficient_rules" not in notes and has_other_coefficients(self._problem):
            warn(
                f"{self.path}: {what_changed(self._problem)}. The run goes on with the new "
                "coefficients. For a result that has them from time 0, start anew."
            )
        return start, Past(**notes["past"])


def require_same_case(path: Path, saved: Mapping[str, str], marks: Mapping[str, str]) -> None:
    """Refuse a file whose digests are not those of the present case."""
    if others := [name for name, mark in marks.items() if saved.get(name) != mark]:
        raise InputError(f"{path} belongs to a different case: {', '.join(others)} changed")


def fingerprint(
    case: Case, comm: MPI.Comm, *, companions: bool = True, more: Sequence[str] = ()
) -> dict[str, str]:
    """A digest of each part of a case that the steps depend on, with the content of its files.

    Args:
        case: The case.
        comm: The ranks. All of them must make the call.
        companions: Whether the files that those files lead to count too, such as the includes of
            a deck. In a checkpoint whose notes lack ``companions``, they do not.
        more: The names of other tables that count too.
    """
    return on_first_rank(comm, lambda: _digests(case, companions, more))


def _digests(case: Case, companions: bool, more: Sequence[str] = ()) -> dict[str, str]:
    def content(value: Any) -> Any:
        if isinstance(value, list):
            return [content(entry) for entry in value]
        if not isinstance(value, dict):
            return value
        table = {key: content(entry) for key, entry in value.items()}
        for key in ("file", "facets", "series", "nearest", "observations", "sites"):
            if isinstance(table.get(key), str) and case.path(table[key]).is_file():
                table[key] = _file_digest(case.path(table[key]))
        if companions and (others := _companions(case, value)):
            table["companions"] = [_file_digest(path) for path in others if path.is_file()]
        if "darcy" in table and case.flow:
            table["darcy"] = _digests(case.flow, companions)
            table |= {"method": "fine"} if case.flow.is_fine else {}
        return table

    parts = {name: case[name] for name in ("mesh", "equation", "boundary", "multiscale", *more)}
    if case["well"]:  # with the equation, so that a case without wells keeps its digests
        parts["equation"] = case["equation"] | {"wells": case["well"]}
    if case["exchange"]:
        parts["equation"] = parts["equation"] | {"exchanges": case["exchange"]}
    if "tolerance" in case["solver"]:
        parts["solver.tolerance"] = case["solver"]["tolerance"]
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
