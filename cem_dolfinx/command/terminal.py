"""What the command shows. Only the first rank speaks."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from mpi4py import MPI
from rich import progress as bars
from rich.console import Console
from rich.text import Text

from cem_dolfinx.command.log import ProgressLog
from cem_dolfinx.progress import Progress, silent


class Terminal:
    """The output of the command on some ranks. Users' texts are shown as they are.

    Attributes:
        comm: The ranks.
        farewell: Gives what to add to the message of an interruption.
    """

    def __init__(self, comm: MPI.Comm, *, quiet: bool = False) -> None:
        self.comm = comm
        self.farewell: Callable[[], str] = str
        self._speaks = comm.rank == 0 and not quiet
        self._out = Console(soft_wrap=True, highlight=False)
        self._err = Console(soft_wrap=True, highlight=False, stderr=True)
        self._bars: bars.Progress | None = None

    def say(self, text: str) -> None:
        """Print a line of results."""
        if self._speaks:
            _print(self._out, Text(text))

    def facts(self, rows: Sequence[tuple[str, str]]) -> None:
        """Print a table of names and values."""
        width = max(len(name) for name, _ in rows)
        for name, value in rows if self._speaks else ():
            _print(self._out, Text.assemble((f"{name:<{width}}  ", "cyan"), value))

    def warn(self, text: str) -> None:
        """Print a warning."""
        if self.comm.rank == 0:
            _print(self._err, Text.assemble(("warning: ", "bold yellow"), text))

    def fail(self, text: str) -> None:
        """Print an error, from whichever rank calls."""
        if self._bars is not None:
            self._bars.stop()
        _print(self._err, Text.assemble(("error: ", "bold red"), text))

    def progress(self) -> AbstractContextManager[Progress]:
        """Show the loops that report during a block: as bars on a terminal, or else as lines."""
        if not self._speaks or os.environ.get("CEM_DOLFINX_NO_PROGRESS"):
            return nullcontext(silent)
        if sys.stderr.isatty():
            return self._showing_bars()
        return nullcontext(ProgressLog(lambda line: _print(self._err, Text(line))))

    @contextmanager
    def _showing_bars(self) -> Iterator[Progress]:
        columns = (
            bars.SpinnerColumn(finished_text="✓"),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TimeRemainingColumn(elapsed_when_finished=True),
        )
        shown = self._bars = bars.Progress(*columns, console=self._err, transient=True)
        tasks: dict[str, bars.TaskID] = {}

        def report(label: str, done: int, count: int) -> None:
            if label not in tasks:
                tasks[label] = shown.add_task(label, total=count)
            elif done == 0:
                shown.reset(tasks[label])
            shown.update(tasks[label], completed=done, total=count)

        with shown:
            yield report
        self._bars = None


def figures(values: Mapping[str, float | None], style: str) -> str:
    """Numbers after their names, such as ``energy 1.2e-04, l2 3.1e-06``."""
    shown = {name: "not finite" if v is None else format(v, style) for name, v in values.items()}
    return ", ".join(f"{name} {value}".strip() for name, value in shown.items())


def _print(console: Console, text: Text) -> None:
    """Print a text, with ``?`` for each character that the console's encoding lacks."""
    if console.encoding != "utf-8":
        text = Text(text.plain.encode(console.encoding, "replace").decode(console.encoding))
    console.print(text)
