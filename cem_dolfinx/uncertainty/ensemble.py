"""An ensemble of a case: members from the prior, solved, saved as they end, and checked."""

import time
import warnings
from collections.abc import Iterator
from itertools import batched
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.errors import AccuracyWarning, InputError, SolveError
from cem_dolfinx.family.family import Family
from cem_dolfinx.family.member import requested
from cem_dolfinx.family.members.placement import place
from cem_dolfinx.family.members.prior import Prior
from cem_dolfinx.family.methods import Outcome
from cem_dolfinx.memory import require_memory
from cem_dolfinx.parallel import Floats
from cem_dolfinx.results.interruption import uninterrupted
from cem_dolfinx.storage.members_file import Saved
from cem_dolfinx.uncertainty.ensemble_files import write_ensemble
from cem_dolfinx.uncertainty.job import NUMBER_BYTES, Job, opened
from cem_dolfinx.uncertainty.tally import MOMENTS, Tally

STATE = "members.h5"
#: The number of members, and of those that are checked on the fine mesh, by default.
MEMBERS, CHECKED = 100, 3
#: Members are saved when they have taken so many times as long as the last saving did.
WORK_PER_SAVE = 10.0


def run_ensemble(
    case: Case,
    output: Path,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    members: int | None = None,
    seed: int | None = None,
    checked: int = CHECKED,
    restart: bool = False,
    journal: Journal | None = None,
) -> dict[str, Any]:
    """Solve members from the prior of a case, write their results, and return the summary.

    Args:
        case: The case.
        output: The folder. What an earlier command has put there stays unless this one succeeds.
        comm: The ranks. All of them must make the call.
        members: Their number; by default that of the ensemble which is restarted, or `MEMBERS`.
        seed: By default that of the ensemble which is restarted, or else one that is drawn.
        checked: The number of members of a multiscale family to solve on the fine mesh too.
        restart: Whether to keep the members that the folder has.
        journal: Takes the progress, the times and the warnings.
    """
    with opened(case, output, comm, journal or Journal()) as job:
        if not job.outputs:
            raise InputError("output.probes: an ensemble needs a probe, or a flux to report")
        marks = job.marks()
        if earlier := job.earlier(STATE, marks, *MOMENTS) if restart else None:
            members, seed = _continued(earlier.path, earlier.saved, members, seed)
        members, seed = members or MEMBERS, job.seed(seed)
        values = _drawn(job, members, seed)
        family = job.family()
        tally = Tally(family, job.problem.grid, values, len(job.outputs))
        if earlier:
            tally.resume(earlier.saved, *earlier.fields)
        kept = tally.done
        job.folder.clear_draft(*[STATE] * restart)
        with job.journal.timing("members"):
            _solve(job, family, tally, {"case": marks, "seed": seed, "members": members})
        _report_failures(job, tally)
        figures: dict[str, Any] = {"members": members, "seed": seed, "kept": kept}
        figures["failed"] = [{"member": i, "reason": why} for i, why in tally.failures.items()]
        figures["check"] = None if family.method == "fine" else _check(job, family, tally, checked)
        with job.journal.running("output"):
            figures["outputs"] = write_ensemble(job, family, tally)
        return job.publish(family, figures)


def _continued(path: Path, saved: Saved, members: int | None, seed: int | None) -> tuple[int, int]:
    """The number of members and the seed with which a saved ensemble goes on."""
    if seed not in (None, used := saved.notes["seed"]):
        raise InputError(f"--restart: {path} belongs to --seed {used}, not {seed}")
    if members is not None and members < len(saved.values):
        raise InputError(
            f"--restart: {path} has {len(saved.values)} members already, more than --members "
            f"{members}"
        )
    return members or saved.notes["members"], used


def _drawn(job: Job, members: int, seed: int) -> Floats:
    """What `Family.samples` gives. It comes before the offline stage, as it may be refused."""
    prior = Prior(place(job.problem, job.parameters))
    steps = job.problem.time.steps + 1 if job.problem.time else 1
    numbers = members * (len(prior.spreads) + steps * len(job.outputs))
    remedy = "--members: the results of so many do not fit in memory"
    require_memory(job.comm, float(NUMBER_BYTES * numbers), remedy)
    with np.errstate(over="ignore"):
        return job.comm.bcast(prior.samples(members, seed))


def _solve(job: Job, family: Family, tally: Tally, notes: dict[str, Any]) -> None:
    """Solve the members that are left. The progress counts those that are saved.

    A signal ends the command at once while all finished members are saved. Otherwise it waits for
    the members under way, which are quick, and for the saving.
    """
    comm = job.comm

    def save() -> float:
        """Return the time on this rank's clock at which the next saving is due."""
        start = time.monotonic()
        tally.save(job.folder.draft / STATE, notes)
        job.journal.progress("members", tally.done, len(tally.members))
        return (end := time.monotonic()) + WORK_PER_SAVE * (end - start)

    rounds = batched(_outcomes(job, family, tally), 1 if family.method == "fine" else comm.size)
    due = save()
    for outcomes in rounds:
        with uninterrupted(comm) as pending:
            while outcomes:
                for outcome in outcomes:
                    tally.add(outcome)
                ends = pending() or comm.bcast(time.monotonic() >= due)
                outcomes = () if ends else next(rounds, ())
            due = save()


def _outcomes(job: Job, family: Family, tally: Tally) -> Iterator[Outcome]:
    """The outcome of each member that is left. Each rank solves one at a time."""
    is_valid = ((tally.members > 0) & (tally.members < np.inf)).all(axis=1)
    members, first = np.where(is_valid[:, None], tally.members, 1.0), tally.done
    request = requested(job.problem, job.probes, job.fluxes)
    outcomes = family._outcomes(members, *request, 1)  # it warns of all now, and solves on demand
    if first:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            outcomes = family._outcomes(members[first:], *request, 1)
    overflow = Outcome(None, None, "a multiplier is 0 or infinite; give a smaller spread or bounds")
    for valid, outcome in zip(is_valid[first:], outcomes, strict=True):
        yield outcome if valid else overflow


def _report_failures(job: Job, tally: Tally) -> None:
    if tally.failures:
        first, count = min(tally.failures), len(tally.members)
        cause = f"Member {first}: {tally.failures[first]}"
        if len(tally.failures) == count:
            raise SolveError(f"Every member has failed. {cause}")
        job.journal.warn(
            f"{len(tally.failures)} of {count} members failed, and the statistics leave them out; "
            f"summary.json lists them. {cause}"
        )


def _check(job: Job, family: Family, tally: Tally, count: int) -> dict[str, Any] | None:
    """The result of `Family.check`, for the summary."""
    if not count:
        return None
    solved = np.delete(np.arange(tally.done), list(tally.failures))
    results = tally.tables[solved] if family.time else tally.tables[solved, 0]
    with job.journal.running("check"):
        found = family.check(
            tally.members[solved], results, probes=job.probes, fluxes=job.fluxes, count=count
        )
    if not found["members"]:
        job.journal.warn("The members that were to be checked have failed on the fine mesh.")
        return None
    errors = {key: found[key].tolist() for key in ("errors", "relative_errors")}
    return {"members": solved[found["members"]].tolist(), **errors}
