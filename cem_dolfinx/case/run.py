"""A whole run: from a case to its folder of results."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_dolfinx.case.build import build_space
from cem_dolfinx.case.check import prepared
from cem_dolfinx.case.comparison import compare
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.case.recorder import Recorder
from cem_dolfinx.case.restart import Checkpoint, Past
from cem_dolfinx.case.solving import solutions, solve, solve_reference
from cem_dolfinx.case.summary import finite, summarize
from cem_dolfinx.case.writer import FieldWriter
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import collective
from cem_dolfinx.results.folder import CHECKPOINT, ResultFolder
from cem_dolfinx.results.interruption import salvaging


def run_case(
    case: Case,
    output: Path,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    reference: bool = False,
    space_file: Path | None = None,
    restart: bool = False,
    journal: Journal | None = None,
) -> dict[str, Any]:
    """Solve a case, write its results, and return its summary.

    Args:
        case: The case.
        output: The folder. What an earlier run has put there stays unless this one succeeds.
        comm: The ranks. All of them must make the call.
        reference: Whether to solve on the fine mesh too.
        space_file: As for `build_space`.
        restart: Whether to go on from the checkpoint of an unfinished run.
        journal: Takes the progress, the times and the warnings.
    """
    journal = journal or Journal()
    if restart and not case["time"]:
        raise InputError("--restart: only a case with [time] has checkpoints")
    if space_file:
        _require_place(comm, space_file)
    with ResultFolder(comm, output) as folder, journal.listening():
        with journal.timing("setup"):
            problem = prepared(case, comm, journal)
            saves = restart or (case["time"] and case.output["checkpoint"])
            checkpoint = Checkpoint(folder.draft / CHECKPOINT, case, problem) if saves else None
            start, past = checkpoint.read() if checkpoint and restart else (None, Past())
        for warning in past.warnings:
            journal.warn(warning)
        with journal.timing("offline"):
            space = build_space(case, problem, file=space_file, progress=journal.progress)

        if not restart:
            folder.clear_draft()
        first = start[0] if start else 0
        writer = FieldWriter(folder.draft, case.output["formats"], space, journal, first)
        figures: dict[str, Any] = {}
        with salvaging(comm, writer.close):
            if space.time is None:
                solution = solve(space, journal)
                with journal.timing("output"):
                    writer.snapshot(solution)
                    writer.close()
                fine = solve_reference(case, space, journal) if reference else None
            else:
                recorder = Recorder(case, comm, folder.draft, writer, journal, checkpoint, past)
                solution = recorder.follow(solutions(space, journal, start), first)
                with journal.timing("output"):
                    writer.close()
                comparison = compare(case, space, journal) if reference else None
                with journal.timing("output"):
                    recorder.finish(comparison.rows if comparison else None)
                fine = comparison.final if comparison else None
                figures = {"run_error": comparison.run_error} if comparison else {}
                figures["run_error_estimate"] = max(past.error, solution.run_error_estimate)
                figures["iterations"] = past.iterations + solution.iterations
            with journal.timing("output"):
                writer.final(solution, fine)
        return folder.publish(summarize(case, space, solution, fine, journal) | finite(figures))


def _require_place(comm: MPI.Comm, file: Path) -> None:
    """Refuse a file that could not be saved once the offline stage is over."""
    with collective(comm):
        home = next(path for path in (file, *file.absolute().parents) if os.path.lexists(path))
        if home != file and not (home.is_dir() and os.access(home, os.W_OK)):
            raise InputError(f"--space: cannot write {file}, as {home} is not a writable folder")
