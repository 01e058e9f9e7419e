"""The figures of a run, as ``summary.json`` holds them."""

import math
import platform
import re
import resource
import sys
from collections.abc import Sequence
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from cem_dolfinx.case.build import AnySpace
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.case.restart import Past
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.parallel import total
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.problem.time import TIME_OPTIONS
from cem_dolfinx.spaces.multiscale import MultiscaleSpace

#: The stages whose seconds every summary lists, even if they are 0.
STAGES = ("setup", "offline", "online", "estimate", "output")


def summarize(
    case: Case,
    space: AnySpace,
    solution: Solution,
    reference: Solution | None = None,
    journal: Journal | None = None,
    *,
    past: Past | None = None,
    total_error: bool = False,
) -> dict[str, Any]:
    """The summary of a run, on every rank. JSON can hold it: what is not finite is None.

    After a restart, ``past`` is what the checkpoint held. With ``total_error``, the summary has
    `Solution.total_error` too.
    """
    whole = (past or Past()).through(solution)
    problem, comm, journal = space.problem, space.problem.comm, journal or Journal()
    coarse = space if isinstance(space, MultiscaleSpace) else None
    summary: dict[str, Any] = {
        "method": "multiscale" if coarse else "fine",
        "plan": str(space.plan).splitlines(),
        "unknowns": {"fine": problem.grid.nodes.size_global, "coarse": coarse and coarse.size},
        "eigenvalues": coarse and coarse.eigenvalues,
        "peclet": {"cell": space.cell_peclet, "coarse": coarse and coarse.coarse_peclet},
        **measure(case, solution),
        "error_estimate": solution.error_estimate,
        "iterations": whole.iterations,
    }
    if space.time is not None:
        summary["run_error_estimate"] = whole.error
        summary["step_error_estimate"] = whole.step_error
    if reference is not None:
        summary |= {f"reference_{key}": value for key, value in measure(case, reference).items()}
        summary["error"] = solution.error(reference, norm=case["output"].get("norm"))
    if total_error:
        with journal.running("total error"):
            points = case["output"].get("probes") or None
            summary["total_error"] = solution.total_error(probes=points, fluxes=case.flux_names)
    if coarse and case.output["localization"]:
        with journal.running("localization"):
            summary["localization"] = coarse.localization_errors()
    settings = _settings(case, space, reference)
    return finite(summary | closing_keys(comm, journal, settings, STAGES))


def closing_keys(
    comm: MPI.Comm, journal: Journal, settings: dict[str, Any], stages: Sequence[str] = ()
) -> dict[str, Any]:
    """The keys that end every summary. Its ``seconds`` list ``stages`` even if they are 0."""
    stages = list(dict.fromkeys([*stages, *journal.seconds]))
    seconds = total(comm, [journal.seconds[stage] for stage in stages], MPI.MAX).tolist()
    return {
        "seconds": dict(zip(stages, seconds, strict=True)),
        "peak_memory_mb": comm.allreduce(_peak_memory(), MPI.MAX) / 1e6,
        "warnings": list(dict.fromkeys(comm.allreduce(journal.warnings))),
        "settings": settings,
        "versions": versions() | {"ranks": comm.size},
    }


def measure(case: Case, solution: Solution) -> dict[str, Any]:
    """The ``probes`` and the ``flux`` of a solution."""
    points = case["output"].get("probes")
    return {
        "probes": solution.probe(points).tolist() if points else [],
        "flux": {name: solution.flux(name) for name in case.flux_names},
    }


def probe_name(point: Sequence[float], separator: str = ", ") -> str:
    """A name such as ``u(0.5, 2)``, with enough digits to tell map coordinates apart."""
    return f"u({separator.join(f'{x:.12g}' for x in point)})"


def history_rows(measured: dict[str, Any], time: float) -> dict[str, list[float]]:
    """The result of `measure` as a row [time, values…] of the probes, and one of the fluxes."""
    return {"probes": [time, *measured["probes"]], "fluxes": [time, *measured["flux"].values()]}


def mesh_facts(problem: Problem) -> dict[str, Any]:
    """The type, the number and the bounding box of the cells, and the degree."""
    grid, domain = problem.grid, problem.grid.domain
    return {
        "cell_type": grid.mesh.topology.cell_name(),
        "cell_count": grid.mesh.topology.index_map(grid.dim).size_global,
        "degree": grid.degree,
        "origin": domain.lower.tolist(),
        "size": (domain.upper - domain.lower).tolist(),
    }


def versions() -> dict[str, Any]:
    """The versions of this package and of the libraries that its results depend on."""
    modules = ("dolfinx", "basix", "ufl", "ffcx", "mpi4py", "numpy", "scipy")
    vendor, release = MPI.get_vendor()
    installed = (package.version for package in metadata.distributions(name="cem-dolfinx"))
    return {
        "cem_dolfinx": next(installed, "not installed"),
        **{name: import_module(name).__version__ for name in modules},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "python": platform.python_version(),
    }


def _settings(case: Case, space: AnySpace, reference: Solution | None) -> dict[str, Any]:
    settings: dict[str, Any] = {"fine": True}
    if space.plan.tolerance:
        settings["tolerance"] = space.plan.tolerance
    if isinstance(space, MultiscaleSpace):
        settings = space.settings | {"enrich": case["multiscale"].get("enrich", 0), "fine": False}
    if space.time is not None:
        keys = ("end", "steps", "growth", *TIME_OPTIONS)
        settings |= {key: getattr(space.time, key) for key in keys}
        if space.time.times:
            settings["times"] = list(space.time.times)
        if reference is not None:
            settings["reference_steps"] = reference.step
            settings["reference_scheme"] = case["time"].get("reference_scheme", space.time.scheme)
    return settings | {
        "stabilization": space.problem.stabilization,
        "mesh": mesh_facts(space.problem) | case["mesh"],
        "output": case.output,
        "petsc": case["petsc"],
    }


def _peak_memory() -> int:
    """This process's peak memory in bytes. On Linux, `resource` would count its parent's too."""
    status = Path("/proc/self/status")
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return 1024 * int(peak[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def finite(value: Any) -> Any:
    """A value for JSON, with None for each number that is not finite."""
    if isinstance(value, dict):
        return {key: finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [finite(entry) for entry in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
