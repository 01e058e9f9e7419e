"""A whole run: from a case to its folder of results."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_dolfinx.case.build import space_for
from cem_dolfinx.case.check import prepared
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.case.recorder import Recorder
from cem_dolfinx.case.restart import Checkpoint, Past
from cem_dolfinx.case.solving import compare, solutions, solve, solve_reference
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
    fine: bool = False,
    space_file: Path | None = None,
    restart: bool = False,
    total_error: bool = False,
    journal: Journal | None = None,
) -> dict[str, Any]:
    """Solve a case, write its results, and return its summary.

    Args:
        case: The case.
        output: The folder. What an earlier run has put there stays unless this one succeeds.
        comm: The ranks. All of them must make the call.
        reference: Whether to solve on the fine mesh too.
        fine: Whether to solve on the fine mesh alone, whatever ``solver.method`` says. That leaves
            ``[multiscale]`` unused.
        space_file: Where to load the multiscale space from or, if there is none, to save it.
        restart: Whether to go on from the checkpoint of an unfinished run.
        total_error: Whether to bound or estimate the error of the mesh and of the steps too.
        journal: Takes the progress, the times and the warnings.
    """
    journal, fine = journal or Journal(), fine or case.is_fine
    if restart and not case["time"]:
        raise InputError("--restart: only a case with [time] has checkpoints")
    if space_file and fine:
        raise InputError("--space: a fine run has no multiscale space to load or save")
    if space_file:
        _require_place(comm, space_file)
    with ResultFolder(comm, output) as folder, journal.listening():
        with journal.running("setup"):
            problem = prepared(case, comm, journal)
            saves = restart or (case["time"] and case.output["checkpoint"])
            path = folder.draft / CHECKPOINT
            checkpoint = Checkpoint(path, case, problem, fine) if saves else None
            start, past = checkpoint.read() if checkpoint and restart else (None, Past())
        for warning in past.warnings:
            journal.warn(warning)
        with journal.running("offline"):
            method = "fine" if fine else case.method
            space = space_for(case, problem, method, space_file, journal.progress)

        if not restart:
            folder.clear_draft()
        first = start[0] if start else 0
        writer = FieldWriter(folder.draft, case, space, journal, first)
        with salvaging(comm, writer.close):
            if space.time is None:
                solution, fluxes = solve(space, journal), None
                with journal.timing("output"):
                    writer.snapshot(solution)
                    writer.close()
                    figures = {"range": solution.range, "budget": solution.budget().as_dict()}
                exact = solve_reference(case, space, journal) if reference else None
            else:
                recorder = Recorder(case, writer, checkpoint, past)
                solution = recorder.follow(solutions(space, journal, start), first)
                figures, exact, rows = recorder.figures(), None, None
                if reference:
                    exact, figures["run_error"], rows = compare(case, space, journal)
                with journal.timing("output"):
                    recorder.finish(rows)
                fluxes = recorder.fluxes()
            with journal.running("output"):
                writer.final(solution, exact, fluxes)
        summary = summarize(
            case, space, solution, exact, journal, past=past, total_error=total_error
        )
        return folder.publish(summary | finite(figures))


def _require_place(comm: MPI.Comm, file: Path) -> None:
    """Refuse a file that could not be saved once the offline stage is over."""
    with collective(comm):
        home = next(path for path in (file, *file.absolute().parents) if os.path.lexists(path))
        if home != file and not (home.is_dir() and os.access(home, os.W_OK)):
            raise InputError(f"--space: cannot write {file}, as {home} is not a writable folder")
