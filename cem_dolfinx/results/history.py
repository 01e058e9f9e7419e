"""Numbers over time, as a CSV file that grows while a run goes on."""

import csv
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from cem_dolfinx.parallel import collective
from cem_dolfinx.results.series import writing


class History:
    """A table with a row for each time.

    Args:
        comm: The ranks. Each holds the rows, and the first writes them.
        path: The file.
        names: The columns after ``time``.

    Attributes:
        rows: The time and the values of each row.
    """

    def __init__(self, comm: MPI.Comm, path: Path, names: Sequence[str]) -> None:
        self._comm, self._path = comm, path
        self._header = ["time", *map(inert, names)]
        self._written = 0
        self.rows: list[list[float]] = []

    def flush(self) -> None:
        """Write the rows that are new."""
        with collective(self._comm), writing(self._path):
            if self._comm.rank == 0:
                mode, header = ("a", []) if self._written else ("w", [self._header])
                with self._path.open(mode, encoding="utf-8", newline="") as stream:
                    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
                    writer.writerows([*header, *self.rows[self._written :]])
        self._written = len(self.rows)


def inert(text: str) -> str:
    """A text that no spreadsheet takes for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
