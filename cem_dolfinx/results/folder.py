"""The folder of a run's results, which never shows a half-finished run as a finished one."""

import fcntl
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import collective
from cem_dolfinx.results.interruption import uninterrupted
from cem_dolfinx.storage.drafts import replacing

SUMMARY, CHECKPOINT, DRAFT = "summary.json", "checkpoint.h5", "unfinished"
#: The stems of a run's series: from time 0, and from the step of each restart.
SOLUTION = r"solution(_from_\d+)?"
#: The names of results. No other file is ever moved or deleted, whatever a summary lists.
_RESULT = re.compile(
    rf"({SOLUTION}|reference|medium)\.(bp|xdmf|h5|npz|png|gif)|(probes|fluxes)\.csv"
    r"|history\.png"
    r"|(study|paper)(-[a-z0-9-]+)?\.(md|csv|png)|runs\.json"
    r"|(ensemble|fitted|multiplier)\.(bp|xdmf|h5|npz|png)|(members|iterations)\.(csv|h5)"
    r"|(outputs|quantiles|parameters|residuals|covariance|samples|forecasts)\.(csv|png)"
    r"|fitted-[a-z0-9_]+\.npy"
)
#: The names of a run's working files, which are deleted and never published.
_SCRATCH = re.compile(r"checkpoint\.h5|summary\.draft|\..+\.partial")


def on_first_rank(comm: MPI.Comm, action: Callable[[], Any]) -> Any:
    """Call a function on the first rank alone, and return its result or raise its error on all."""
    with collective(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


class ResultFolder:
    """A folder that one run has to itself, within a ``with`` block.

    The run writes into `draft`. `publish` then puts its files in place of the previous run's.

    Attributes:
        path: The folder.
        draft: The folder ``unfinished`` in it, which keeps what a failed run has written.
    """

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self.comm, self.path, self.draft = comm, path, path / DRAFT
        self._lock: int | None = None
        self._created: list[Path] = []

    def __enter__(self) -> Self:
        on_first_rank(self.comm, self._claim)
        return self

    def __exit__(self, *error: object) -> None:
        if self._lock is not None:
            for folder in (self.draft, *self._created):
                with suppress(OSError):
                    folder.rmdir()
            os.close(self._lock)

    def clear_draft(self, *kept: str) -> None:
        """Remove what an earlier run has left unfinished, but for the files with some names."""
        on_first_rank(self.comm, lambda: self._clear(*kept))

    def write(self, files: Callable[[], Mapping[str, str | bytes]]) -> None:
        """Write files into `draft`, each whole or not at all. The first rank calls ``files``."""
        with collective(self.comm):
            for name, content in files().items() if self.comm.rank == 0 else ():
                with replacing(self.draft / name) as stream:
                    stream.write(content.encode() if isinstance(content, str) else content)

    def publish(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Move the results into place, the summary last. Return it, with the list of ``files``."""
        names = on_first_rank(self.comm, lambda: [path.name for path in self._drafts(_RESULT)])
        summary = summary | {"files": names}
        self.write(lambda: {"summary.draft": json.dumps(summary, indent=2, allow_nan=False) + "\n"})
        with uninterrupted(self.comm):
            on_first_rank(self.comm, lambda: self._replace(names))
        return summary

    def _claim(self) -> None:
        try:
            self._created = [p for p in (self.path, *self.path.parents) if not p.exists()]
            self.draft.mkdir(parents=True, exist_ok=True)
            for folder in (self.path, self.draft):
                tempfile.TemporaryFile(dir=folder).close()
            lock = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"--output: cannot write in {self.path}: {error.strerror}") from None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
            raise InputError(f"--output: another run is writing in {self.path}") from None
        except OSError:
            pass  # some file systems of clusters have no locks
        self._lock = lock

    def _drafts(self, pattern: re.Pattern[str]) -> list[Path]:
        return sorted(path for path in self.draft.iterdir() if pattern.fullmatch(path.name))

    def _clear(self, *kept: str) -> None:
        for path in self._drafts(_SCRATCH) + self._drafts(_RESULT):
            if path.name not in kept:
                _remove(path)

    def _replace(self, names: list[str]) -> None:
        for name in self._previous():
            _remove(self.path / name)
        for name in (SUMMARY, *names):
            _put_aside(self.path / name)
        for name in names:
            (self.draft / name).rename(self.path / name)
        (self.draft / "summary.draft").rename(self.path / SUMMARY)
        self._clear()

    def _previous(self) -> list[str]:
        """The previous run's summary, and the results that it lists."""
        try:
            names = json.loads((self.path / SUMMARY).read_bytes())["files"]
            return [SUMMARY, *filter(_RESULT.fullmatch, names)]
        except (OSError, ValueError, KeyError, TypeError):
            return []


def _remove(path: Path) -> None:
    if path.suffix == ".bp" and path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _put_aside(path: Path) -> None:
    """Add ``~`` to the name of a file that is in the way of a result, but is not ours."""
    aside = path
    while os.path.lexists(aside):
        aside = aside.with_name(f"{aside.name}~")
    if aside != path:
        path.rename(aside)
