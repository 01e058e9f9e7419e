"""The members of an ensemble that are finished: their outputs, and the moments of their u."""

from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx.family.family import Family
from cem_dolfinx.family.methods import Outcome
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import one_thread
from cem_dolfinx.storage import members_file
from cem_dolfinx.storage.members_file import Saved

#: The last states of members wait for their moments until they hold so many numbers on a rank.
MOST_WAITING = 2**22
#: The fields of a saved ensemble: the mean of the last u, and its summed squared deviations.
MOMENTS = ("mean", "squares")


class Tally:
    """Takes the outcomes of an ensemble's members in turn, on all ranks.

    Args:
        family: The family.
        grid: Its grid.
        members: The values of all members, ``[member, value]``.
        outputs: The number of probes and fluxes.

    Attributes:
        members: The values of all members.
        tables: ``[member, step, output]``; NaN for members that have failed or are still to come.
        failures: Why each member has failed, by its index.
        done: The number of members so far, with those that have failed.
    """

    def __init__(self, family: Family, grid: Grid, members: Floats, outputs: int) -> None:
        self._family, self._grid, self.members, self.done = family, grid, members, 0
        steps = family.time.steps + 1 if family.time else 1
        self.tables = np.full((len(members), steps, outputs), np.nan)
        self.failures: dict[int, str] = {}
        self._merged, self._waiting = 0, list[Floats]()
        self._mean, self._squares = np.zeros((2, grid.nodes.size_local))

    def add(self, outcome: Outcome) -> None:
        """Take the next member."""
        if outcome.table is None or outcome.final is None:
            self.failures[self.done] = outcome.failure or "failed"
        else:
            self.tables[self.done] = outcome.table
            self._waiting.append(outcome.final)
            # A fine state's size differs between the ranks, which must merge together.
            is_fine = self._family.method == "fine"
            if is_fine or len(self._waiting) * len(outcome.final) >= MOST_WAITING:
                self._merge()
        self.done += 1

    def moments(self) -> tuple[Floats, Floats]:
        """At the owned nodes, the mean of the last u and its sample deviation; 0 for one member."""
        self._merge()
        return self._mean, np.sqrt(self._squares / max(self._merged - 1, 1))

    def save(self, path: Path, notes: dict[str, Any]) -> None:
        """Write the members so far, with notes that JSON can hold."""
        self._merge()
        notes = notes | {"failures": self.failures}
        saved = Saved(notes, self.members[: self.done], self.tables[: self.done])
        members_file.write(path, self._grid, saved, mean=self._mean, squares=self._squares)

    def resume(self, saved: Saved, mean: Floats, squares: Floats) -> None:
        """Start with the members and the `MOMENTS` that `save` has written."""
        self.done = done = len(saved.values)
        self.members[:done], self.tables[:done] = saved.values, saved.results
        self.failures = {int(index): why for index, why in saved.notes["failures"].items()}
        self._merged = done - len(self.failures)
        self._mean, self._squares = mean, squares

    def _merge(self) -> None:
        """Add the moments of the waiting members, by the formula of Chan, Golub and LeVeque."""
        if count := len(self._waiting):
            with one_thread():
                moments = self._family._method.moments(np.array(self._waiting))
            mean, squares = (each[: len(self._mean)] for each in moments)
            shift, share = mean - self._mean, count / (self._merged + count)
            self._squares = self._squares + squares + shift**2 * (self._merged * share)
            self._mean = self._mean + share * shift
            self._merged, self._waiting = self._merged + count, []
