"""Numbers over time, as a CSV file that grows while a run goes on."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from cem_dolfinx.parallel import Floats, collective
from cem_dolfinx.results.table import inert
from cem_dolfinx.storage.drafts import writing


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
        self._names = list(names)
        self._header = ["time", *map(inert, names)]
        self._written = 0
        self.rows: list[list[float]] = []

    def add_reference(self, rows: list[list[float]]) -> None:
        """Add a reference's values as further columns, linear in time between its own rows."""
        times, *columns = np.transpose(rows)
        ours = [row[0] for row in self.rows]
        added = np.transpose([np.interp(ours, times, column) for column in columns]).tolist()
        self.rows = [row + more for row, more in zip(self.rows, added, strict=True)]
        self._header += [f"reference {name}" for name in self._names]
        self._written = 0

    def curves(self) -> tuple[Floats, dict[str, Floats]]:
        """The times, and for each name its values and then perhaps the reference's, as rows."""
        table, count = np.transpose(self.rows), len(self._names)
        return table[0], {name: table[1 + i :: count] for i, name in enumerate(self._names)}

    def flush(self) -> None:
        """Write the rows that are new."""
        with collective(self._comm), writing(self._path):
            if self._comm.rank == 0:
                mode, header = ("a", []) if self._written else ("w", [self._header])
                with self._path.open(mode, encoding="utf-8", newline="") as stream:
                    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
                    writer.writerows([*header, *self.rows[self._written :]])
        self._written = len(self.rows)
