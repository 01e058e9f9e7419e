"""What a time-dependent run keeps of its steps: histories, snapshots and checkpoints."""

from collections.abc import Callable, Iterator, Mapping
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
from cem_dolfinx.pictures.history import history_panels, write_history
from cem_dolfinx.results.folder import on_first_rank
from cem_dolfinx.results.history import History
from cem_dolfinx.results.interruption import Stopped, salvaging, uninterrupted
from cem_dolfinx.results.series import cut_solutions

#: A snapshot within this share of the shortest step from a time is at that time, but for rounding.
SAME_TIME = 0.5


class Recorder:
    """Takes each step of a run. Only snapshots and checkpoints touch the fine mesh.

    Args:
        case: The case, whose ``[output]`` says what to keep.
        writer: Takes the snapshots. The histories go into its folder, and times into its journal.
        checkpoint: Where to save the state, at the case's intervals and after a signal.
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
        self._reached: float | None = None
        self._saved = 0, past  # the step and the records of the latest checkpoint

    def follow(self, solutions: Iterator[Solution], first_step: int) -> Solution:
        """Record all steps and return the last. If one fails, say where the earlier ones are.

        A signal to any rank ends the run after the step that is under way. If the case asks for
        checkpoints, that step gets one.
        """
        self._saved = first_step, self._past
        if first_step and self._past.budget is None:
            self._budget = None
            self._journal.warn(
                "The checkpoint is from a release that kept no budget, so the run has none, and "
                "its range starts at the restart."
            )
        with uninterrupted(self._comm) as pending:
            try:
                with salvaging(self._comm, self._flush):
                    solution, resumable = self._take(solutions, first_step, pending)
                    if (number := pending()) and resumable:
                        self._save_in_haste(*resumable)
            except Exception as error:
                if (reached := self._reached) is not None:
                    error.add_note(f"The results up to t = {reached:.6g} are in {self._folder}.")
                raise
            with self._journal.timing("output"):
                self._flush()
                self._writer.close()
            if number and resumable:
                self._save(*resumable)
        if number:  # a handler of the caller's has let the program go on, but the run has ended
            raise Stopped(number)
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
            curves = {name: history.curves() for name, history in self._histories.items()}
            path, labels = self._folder / "history.png", self._case.labels
            write_history(self._comm, path, history_panels(curves, labels), labels)

    def _take(
        self, solutions: Iterator[Solution], first_step: int, pending: Callable[[], int]
    ) -> tuple[Solution, tuple[Solution, Past] | None]:
        """Record steps until the last, or until a signal is pending.

        Returns:
            The latest solution; and the latest one from which a restart can go on, with the records
            up to it. A restart needs a step to take, since the final fluxes are those of a step.
        """
        resumable = None
        for solution in solutions:
            with self._journal.timing("output"):
                if first_step and solution.step == first_step:
                    self._cut_series(solution.time)
                else:
                    self._record(solution)
            self._reached = solution.time
            if solution.step > first_step:
                is_stopped = pending()
                if solution.step < self._last and (is_stopped or solution.step == self._last - 1):
                    resumable = solution, self._records()
                if is_stopped:
                    break
        return solution, resumable

    def _cut_series(self, time: float) -> None:
        """End the stopped run's series where this one starts. It may have got further."""
        end = time + SAME_TIME * self._case.interval.lengths.min()
        for warning in on_first_rank(self._comm, lambda: cut_solutions(self._folder, end)):
            self._journal.warn(warning)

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
        if interval and step % interval == 0 and 0 < step < last:
            self._save(solution, self._records())

    def _save(self, solution: Solution, records: Past) -> None:
        """Write a checkpoint, with the errors so far: a restart will no longer see these steps."""
        if self._checkpoint:
            solution.warn_of_long_steps()
            past = replace(records.through(solution), warnings=self._journal.warnings)
            self._checkpoint.write(solution, past)
            self._saved = solution.step, past

    def _save_in_haste(self, solution: Solution, records: Past) -> None:
        """Write a checkpoint without new estimates, which may take longer than a job has left."""
        if self._checkpoint and solution.step != (step := self._saved[0]):
            warning = (
                f"The estimates of the run's errors leave out the steps {step + 1} to "
                f"{solution.step}, as their job was killed before it had measured them."
            )
            past = replace(
                records,
                error=self._saved[1].error,
                step_error=self._saved[1].step_error,
                iterations=records.iterations + solution.iterations,
                warnings=[*self._journal.warnings, warning],
            )
            self._checkpoint.write(solution, past)

    def _flush(self) -> None:
        """Bring the files of the histories up to date."""
        with uninterrupted(self._comm):
            for history in self._histories.values():
                history.flush()

    def _records(self) -> Past:
        """The histories, the budget and the range from time 0 up to here, restarts included."""
        return replace(
            self._past,
            rows={name: history.rows.copy() for name, history in self._histories.items()},
            budget=asdict(self._budget) if self._budget else None,
            range=[self._range.low, self._range.high],
        )
