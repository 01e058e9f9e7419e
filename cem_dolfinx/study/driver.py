"""Running the cases of a report, and keeping its files up to date."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Protocol

from mpi4py import MPI

from cem_dolfinx.case import Case
from cem_dolfinx.case.summary import versions
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.progress import Progress, silent, tracked, under_way
from cem_dolfinx.results.folder import ResultFolder, on_first_rank
from cem_dolfinx.study.runner import Run, Runner

#: The file of the finished runs, which a restart takes over.
RUNS = "runs.json"
PENDING = Run(warnings=["Not run yet."])


class Report(Protocol):
    """Some cases, and the files that describe their runs.

    Attributes:
        cases: The label and the case of each run.
    """

    cases: list[tuple[str, Case]]

    def check(self) -> None:
        """Raise what a run would refuse."""

    def texts(self, runs: Sequence[Run]) -> dict[str, str]:
        """The tables, by the name of their file."""

    def pictures(self, runs: Sequence[Run]) -> dict[str, bytes]:
        """The plots, by the name of their file."""


def run_report(
    report: Report,
    output: Path,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    restart: bool = False,
    progress: Progress = silent,
    announce: Callable[[str, Run], object] = lambda label, run: None,
) -> list[Run]:
    """Check the cases of a report, run them, write its files, and return the runs.

    Args:
        report: The cases to run, and the tables and plots to make of them.
        output: The folder. Until all cases have run, the tables so far are in its ``unfinished``.
        comm: The ranks. All of them must make the call, and each run uses all.
        restart: Whether to take over the runs that the folder has, finished or not.
        progress: Told how far the long loops are.
        announce: Told each run when it has ended.
    """
    runner, runs = Runner(comm, progress), [PENDING] * len(report.cases)
    with ResultFolder(comm, output) as folder:
        with under_way("check", progress):
            report.check()
        if restart:
            with naming("--restart"):
                runner.runs = on_first_rank(comm, lambda: _earlier_runs(folder))

        def tables() -> dict[str, str]:
            kept = json.dumps({key: asdict(run) for key, run in runner.runs.items()}, indent=1)
            return report.texts(runs) | {RUNS: kept}

        folder.clear_draft()
        folder.write(tables)
        for index, (label, case) in enumerate(tracked(report.cases, "runs", progress)):
            with naming(label):
                runs[index] = runner.run(case)
            folder.write(tables)
            announce(label, runs[index])
        folder.write(lambda: report.pictures(runs))
        failed = sum(bool(run.failure) for run in runs)
        libraries = versions() | {"ranks": comm.size}
        folder.publish({"runs": len(runs), "failed": failed, "versions": libraries})
    return runs


def _earlier_runs(folder: ResultFolder) -> dict[str, Run]:
    if not (paths := [p for d in (folder.path, folder.draft) if (p := d / RUNS).exists()]):
        raise InputError(f"{folder.path} has no {RUNS} of an earlier study; start anew")
    runs: dict[str, Run] = {}
    for path in paths:
        try:
            runs |= {key: Run(**run) for key, run in json.loads(path.read_bytes()).items()}
        except (ValueError, TypeError, AttributeError):
            raise InputError(f"{path} is damaged; start anew") from None
    return runs
