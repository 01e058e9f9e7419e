"""A whole run: from a case to its folder of results."""

import os
from pathlib import Path
from typing import Any

from dolfinx import fem
from mpi4py import MPI

from cem_dolfinx.case.build import build_space
from cem_dolfinx.case.check import prepared
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.case.recorder import Recorder
from cem_dolfinx.case.restart import Checkpoint, Past
from cem_dolfinx.case.solving import solutions, solve, solve_reference
from cem_dolfinx.case.summary import summarize
from cem_dolfinx.case.writer import FieldWriter
from cem_dolfinx.errors import InputError, SolveError
from cem_dolfinx.files.folder import CHECKPOINT, ResultFolder
from cem_dolfinx.online.solution import Solution
from cem_dolfinx.parallel import collective
from cem_dolfinx.spaces.multiscale import MultiscaleSpace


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
            problem = prepared(case, comm, journal.progress)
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
        if space.time is None:
            solution = solve(space, journal)
            with journal.timing("output"):
                writer.snapshot(solution)
        else:
            recorder = Recorder(case, comm, folder.draft, writer, journal, checkpoint, past)
            solution = _march(space, start, recorder, writer, folder, journal)
        with journal.timing("output"):
            writer.close()

        fine = solve_reference(case, space, journal) if reference else None
        with journal.timing("output"):
            writer.final(solution, fine)
        summary = summarize(case, space, solution, fine, journal)
        summary["iterations"] += past.iterations
        if past.error:
            summary["error_estimate"] += past.error
        return folder.publish(summary)


def _march(
    space: MultiscaleSpace,
    start: tuple[int, fem.Function] | None,
    recorder: Recorder,
    writer: FieldWriter,
    folder: ResultFolder,
    journal: Journal,
) -> Solution:
    """Take and record all steps. If one fails, what the earlier ones gave is kept."""
    solution = None
    try:
        for solution in solutions(space, journal, start):
            if start is None or solution.step > start[0]:
                with journal.timing("output"):
                    recorder.record(solution)
    except (InputError, SolveError) as error:  # raised on all ranks, so they can still write
        if solution is None:
            raise
        recorder.flush()
        writer.close()
        kept = f"The results up to t = {solution.time:.6g} are in {folder.draft}."
        raise type(error)(f"{str(error).rstrip('.')}. {kept}") from None
    assert solution is not None
    return solution


def _require_place(comm: MPI.Comm, file: Path) -> None:
    """Refuse a file that could not be saved once the offline stage is over."""
    with collective(comm):
        home = next(path for path in (file, *file.absolute().parents) if os.path.lexists(path))
        if home != file and not (home.is_dir() and os.access(home, os.W_OK)):
            raise InputError(f"--space: cannot write {file}, as {home} is not a writable folder")
