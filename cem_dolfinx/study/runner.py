"""Running many cases against their fine references, with nothing computed twice."""

import hashlib
import json
import math
from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem
from mpi4py import MPI

from cem_dolfinx import case as cases
from cem_dolfinx.case import Case, Journal
from cem_dolfinx.case.build import REFERENCE_KEYS
from cem_dolfinx.case.restart import fingerprint
from cem_dolfinx.case.solving import reference_time
from cem_dolfinx.case.summary import finite, probe_name
from cem_dolfinx.errors import InputError, SolveError
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.domain import Domain
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.spaces.multiscale import MultiscaleSpace

#: The hexadecimal digits of a run's key. ``runs.json`` holds the keys, so a change loses its runs.
_DIGITS = 16


@dataclass(frozen=True)
class Run:
    """What a study keeps of a run.

    Attributes:
        figures: The run's errors, sizes and times, by name.
        values: The run's probes and fluxes, by name.
        warnings: The text of each warning.
        failure: The message of the solver that failed, if one did. Then there are no numbers.
    """

    figures: dict[str, float | None] = field(default_factory=dict)
    values: dict[str, float | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failure: str = ""

    def __getitem__(self, name: str) -> float:
        """A figure or a value, or NaN if the run has none."""
        number = self.figures.get(name, self.values.get(name))
        return math.nan if number is None else number

    @property
    def remarks(self) -> str:
        """The failure and the warnings as one text, which is empty if there are none."""
        return " ".join([f"Failed: {self.failure}"] * bool(self.failure) + self.warnings)


class Runner:
    """Runs cases, and shares among them meshes, references and the runs that are identical.

    Args:
        comm: The ranks. All of them must make each call.
        progress: Told how far the long loops are.

    Attributes:
        runs: The finished runs, by a digest of their case.
    """

    def __init__(self, comm: MPI.Comm, progress: Progress = silent) -> None:
        self.comm, self.progress = comm, progress
        self.runs: dict[str, Run] = {}
        self._domains: dict[str, Domain] = {}
        # Arrays, since each Function would hold one of MPI's few communicators.
        self._references: dict[str, Floats] = {}

    def run(self, case: Case) -> Run:
        """Solve a case, unless that has been done. A `SolveError` becomes the run's failure."""
        if case.is_fine:
            raise InputError(
                "solver.method: a study compares the multiscale space with the fine mesh, so it "
                'cannot be "fine"; add --set solver.method=multiscale'
            )
        marks = fingerprint(case, self.comm)
        plain = _digest(marks, case["petsc"], [case["time"].get(key) for key in REFERENCE_KEYS])
        if norm := case["output"].get("norm"):
            plain = _digest(plain, norm)
        localized = _digest(plain, "localization")
        key = localized if case.output["localization"] or localized in self.runs else plain
        if key not in self.runs:
            try:
                self.runs[key] = self._solve(case, marks)
            except SolveError as error:
                self.runs[key] = Run(failure=str(error))
        return self.runs[key]

    def _solve(self, case: Case, marks: dict[str, str]) -> Run:
        journal = Journal(self.progress)
        with journal.listening():
            with journal.running("setup"):
                if (mesh := marks["mesh"]) not in self._domains:
                    self._domains[mesh] = cases.build_domain(case, self.comm)
                problem = cases.build_problem(case, self._domains[mesh])
            with journal.running("offline"):
                space = cases.build_space(case, problem, progress=self.progress)
            solution = cases.solve(space, journal)
            reference = self._reference(case, marks, space, journal)
            errors = solution.error(reference, norm=case["output"].get("norm"))
            summary = cases.summarize(case, space, solution, journal=journal)
        return _run_of(summary, finite(errors))

    def _reference(
        self, case: Case, marks: dict[str, str], space: MultiscaleSpace, journal: Journal
    ) -> fem.Function:
        time = reference_time(case, space)
        key = _digest(
            [marks[name] for name in ("mesh", "equation", "boundary")],
            time and [time.instants.tolist(), time.scheme, case["time"].get("initial")],
            case["petsc"],
        )
        if key not in self._references:
            self._references[key] = cases.solve_reference(case, space, journal).u.x.array.copy()
        reference = fem.Function(space.problem.function_space)
        reference.x.array[:] = self._references[key]
        return reference


def _run_of(summary: dict[str, Any], errors: dict[str, float | None]) -> Run:
    settings = summary["settings"]
    mesh, dimension = settings["mesh"], len(settings["mesh"]["size"])
    volume = math.prod(mesh["size"])
    figures = {
        **errors,
        "estimate": summary["error_estimate"],
        **summary.get("localization", {}),
        "H": (volume / settings["elements"]) ** (1 / dimension),
        "h": (volume / mesh["cell_count"]) ** (1 / dimension),
        **({"step": settings["end"] / settings["steps"]} if "steps" in settings else {}),
        "layers": settings["layers"],
        "unknowns": summary["unknowns"]["coarse"],
        **summary["eigenvalues"],
        "iterations": summary["iterations"],
        **{f"seconds_{stage}": summary["seconds"][stage] for stage in ("offline", "online")},
    }
    probes = map(probe_name, settings["output"]["probes"])
    values = dict(zip(probes, summary["probes"], strict=True))
    values |= {f"flux {name}": flux for name, flux in summary["flux"].items()}
    return Run(figures, values, summary["warnings"])


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:_DIGITS]
