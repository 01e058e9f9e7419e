"""Running the cases of a report, and keeping its files up to date."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Protocol

from mpi4py import MPI

from cem_dolfinx.case import Case
from cem_dolfinx.case.summary import versions
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.parallel import collective
from cem_dolfinx.progress import Progress, silent, tracked, under_way
from cem_dolfinx.results.folder import ResultFolder
from cem_dolfinx.storage.drafts import replacing
from cem_dolfinx.study.runner import Run, Runner

RUNS = "runs.json"
PENDING = Run(warnings=["Not run yet."])


class Report(Protocol):
    """Some cases, and the files that describe their runs.

    Attributes:
        cases: Each case, after a label.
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
        report: The report.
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
            runner.runs = _earlier_runs(folder)

        def tables() -> dict[str, bytes]:
            kept = json.dumps({key: asdict(run) for key, run in runner.runs.items()}, indent=1)
            return {
                name: text.encode() for name, text in (report.texts(runs) | {RUNS: kept}).items()
            }

        folder.clear_draft()
        _write(folder, tables)
        for index, (label, case) in enumerate(tracked(report.cases, "runs", progress)):
            with naming(label):
                runs[index] = runner.run(case)
            _write(folder, tables)
            announce(label, runs[index])
        _write(folder, lambda: report.pictures(runs))
        failed = sum(bool(run.failure) for run in runs)
        libraries = versions() | {"ranks": comm.size}
        folder.publish({"runs": len(runs), "failed": failed, "versions": libraries})
    return runs


def _write(folder: ResultFolder, files: Callable[[], Mapping[str, bytes]]) -> None:
    """Write each file whole or not at all. Only the first rank asks for them."""
    with collective(folder.comm):
        for name, content in files().items() if folder.comm.rank == 0 else ():
            with replacing(folder.draft / name) as stream:
                stream.write(content)


def _earlier_runs(folder: ResultFolder) -> dict[str, Run]:
    runs: dict[str, Run] = {}
    with collective(folder.comm), naming("--restart"):
        if folder.comm.rank == 0:
            if not (paths := [p for d in (folder.path, folder.draft) if (p := d / RUNS).exists()]):
                raise InputError(f"{folder.path} has no {RUNS} of an earlier study; start anew")
            for path in paths:
                try:
                    runs |= {key: Run(**run) for key, run in json.loads(path.read_bytes()).items()}
                except (ValueError, TypeError, AttributeError):
                    raise InputError(f"{path} is damaged; start anew") from None
    return folder.comm.bcast(runs)
