"""What a time-dependent run keeps of its steps: histories, snapshots and checkpoints."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from math import nan
from typing import Any

from cem_dolfinx.case.reading import Case
from cem_dolfinx.case.restart import Checkpoint, Past
from cem_dolfinx.case.summary import history_rows, measure, probe_name
from cem_dolfinx.case.writer import FieldWriter
from cem_dolfinx.discrete.norms import Range
from cem_dolfinx.online.outputs.budget import Budget
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.parallel import Floats
from cem_dolfinx.pictures.history import write_history
from cem_dolfinx.results.history import History
from cem_dolfinx.results.interruption import salvaging, uninterrupted


class Recorder:
    """Takes each step of a run. Only snapshots and checkpoints touch the fine mesh.

    Args:
        case: The case, whose ``[output]`` says what to keep.
        writer: Takes the snapshots. The histories go into its folder, and times into its journal.
        checkpoint: Where to save the state, if the case asks for that.
        past: What the run that this one continues had found.
    """

    def __init__(
        self, case: Case, writer: FieldWriter, checkpoint: Checkpoint | None, past: Past
    ) -> None:
        self._case, self._output, self._last = case, case.output, case.interval.steps
        self._writer, self._checkpoint, self._past = writer, checkpoint, past
        self._comm, self._folder, self._journal = writer.comm, writer.folder, writer.journal
        probes = [probe_name(point, " ") for point in self._output["probes"]]
        self._histories: dict[str, History] = {}
        for name, names in {"probes": probes, "fluxes": case.flux_names}.items():
            if names:
                history = History(self._comm, self._folder / f"{name}.csv", names)
                width = 1 + len(names)  # earlier releases kept fewer fluxes
                history.rows = [row + [nan] * (width - len(row)) for row in past.rows.get(name, [])]
                self._histories[name] = history
        self._budget: Budget | None = Budget(**past.budget or {})
        self._range = Range(*past.range)

    def follow(self, solutions: Iterator[Solution], first_step: int) -> Solution:
        """Record all steps and return the last. If one fails, say where the earlier ones are."""
        reached = None
        if first_step and self._past.budget is None:
            self._budget = None
            self._journal.warn(
                "The checkpoint is from a release that kept no budget, so the run has none, and "
                "its range starts at the restart."
            )
        try:
            with salvaging(self._comm, self._flush):
                for solution in solutions:
                    if not first_step or solution.step > first_step:
                        with self._journal.timing("output"):
                            self._record(solution)
                    reached = solution.time
        except Exception as error:
            if reached is not None:
                error.add_note(f"The results up to t = {reached:.6g} are in {self._folder}.")
            raise
        with self._journal.timing("output"):
            self._writer.close()
        return solution

    def figures(self) -> dict[str, Any]:
        """The keys of the summary that only the records of all steps can give."""
        return {
            "range": {"min": self._range.low, "max": self._range.high},
            "budget": self._budget and self._budget.as_dict(),
        }

    def fluxes(self) -> tuple[Floats, dict[str, Floats]] | None:
        """The times of the steps, and each flux at those times; None if the case reports none."""
        if "fluxes" not in self._histories:
            return None
        times, curves = self._histories["fluxes"].curves()
        return times, {name: rows[0] for name, rows in curves.items()}

    def finish(self, reference: Mapping[str, list[list[float]]] | None) -> None:
        """Write the histories, with a reference's rows as more columns, and perhaps draw them."""
        for name, history in self._histories.items():
            if reference:
                history.add_reference(reference[name])
        self._flush()
        if self._histories and "png" in self._output["formats"]:
            titles = {"probes": "u at the probes", "fluxes": "outward flux"}
            curves = {titles[name]: history.curves() for name, history in self._histories.items()}
            write_history(self._comm, self._folder / "history.png", curves)

    def _record(self, solution: Solution) -> None:
        """Take a step's probes and fluxes, and its snapshot and checkpoint if they are due."""
        rows = history_rows(measure(self._case, solution), solution.time)
        for name, history in self._histories.items():
            history.rows.append(rows[name])
        step, last = solution.step, self._last
        if self._budget is not None:
            self._budget += solution.budget()
        if step % self._output["every"] == 0 or step == last:
            self._writer.snapshot(solution)
            self._range |= Range(*solution.range.values())
            self._flush()
        interval = self._output["checkpoint"]
        if self._checkpoint and interval and step % interval == 0 and 0 < step < last:
            solution.warn_of_long_steps()  # a restart will no longer see these steps
            self._checkpoint.write(solution, self._so_far(solution))

    def _flush(self) -> None:
        """Bring the files of the histories up to date."""
        with uninterrupted(self._comm):
            for history in self._histories.values():
                history.flush()

    def _so_far(self, solution: Solution) -> Past:
        """What has been found from time 0 up to a solution, restarts included."""
        return replace(
            self._past.through(solution),
            rows={name: history.rows for name, history in self._histories.items()},
            warnings=self._journal.warnings,
            budget=asdict(self._budget) if self._budget else None,
            range=[self._range.low, self._range.high],
        )
