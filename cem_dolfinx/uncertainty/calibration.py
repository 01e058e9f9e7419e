"""The calibration of a case: the search, saved at each iteration, and its summary."""

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from cem_dolfinx.calibration.search import calibrate
from cem_dolfinx.case.family import build_observations
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case
from cem_dolfinx.family.family import Family
from cem_dolfinx.memory import require_memory
from cem_dolfinx.parallel import Floats
from cem_dolfinx.results.interruption import uninterrupted
from cem_dolfinx.storage import members_file
from cem_dolfinx.storage.members_file import Saved
from cem_dolfinx.uncertainty import calibration_files, fitted_fields
from cem_dolfinx.uncertainty.job import NUMBER_BYTES, Job, opened

STATE = "iterations.h5"
#: The number of posterior samples, by default.
SAMPLES = 100
#: Values this near to the last ones are the same iteration, from which the search has set out anew.
SAME = 1e-12


def run_calibration(
    case: Case,
    output: Path,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    samples: int = SAMPLES,
    seed: int | None = None,
    restart: bool = False,
    journal: Journal | None = None,
) -> dict[str, Any]:
    """Fit the parameters of a case to its observations, write the results, and return the summary.

    Args:
        case: The case.
        output: The folder. What an earlier command has put there stays unless this one succeeds.
        comm: The ranks. All of them must make the call.
        samples: The number of members to draw from the posterior.
        seed: Their seed; by default one that is drawn.
        restart: Whether to start from the last iteration that the folder has.
        journal: Takes the progress, the times and the warnings.
    """
    journal = journal or Journal()
    with opened(case, output, comm, journal) as job:
        with journal.timing("setup"):
            observations = build_observations(case, job.problem, journal)
        marks = job.marks("calibration", "observation")
        del marks["output.probes"]  # the forecasts do not bear on the fit
        earlier = job.earlier(STATE, marks).saved if restart else None
        family = job.family()
        remedy = "--samples: so many do not fit in memory"
        require_memory(comm, float(NUMBER_BYTES * samples * family.size), remedy)
        job.folder.clear_draft(*[STATE] * restart)
        iterations = _Iterations(job, family, marks, earlier)
        kept = max(len(iterations.values) - 1, 0)
        with journal.timing("search"):
            fit = calibrate(
                family,
                observations,
                sigma=case["calibration"].get("sigma"),
                initial=earlier.values[-1] if earlier else None,
                callback=iterations.add,
            )
        iterations.add(fit.values, fit.misfit)
        residuals = fit.computed - observations.values
        figures: dict[str, Any] = {
            "observations": len(residuals),
            "misfit": fit.misfit,
            "rms_residual": float(np.sqrt(np.mean(residuals**2))),
            "estimated_sigmas": fit.estimated_sigmas,
            "iterations": len(iterations.values) - 1,
            "kept": kept,
            "fine_checks": fit.fine_checks,
            "space_error": fit.space_error,
            "samples": samples,
            "seed": job.seed(seed) if samples else None,
        }
        with journal.running("forecast"):
            figures["forecasts"] = calibration_files.write_forecasts(job, fit)
        with journal.running("output"):
            figures["parameters"] = calibration_files.write_parameters(job, family, fit)
            calibration_files.write_posterior(job, family, fit, samples, figures["seed"])
            calibration_files.write_residuals(job, fit)
            figures["fitted"] = fitted_fields.write_fitted(job, family, fit)
        return job.publish(family, figures)


class _Iterations:
    """The values and the misfit of the start and of each iteration, saved as they come."""

    def __init__(
        self, job: Job, family: Family, marks: dict[str, str], earlier: Saved | None
    ) -> None:
        self._job, self._names, self._marks = job, family.names, marks
        self.values: list[Floats] = list(earlier.values) if earlier else []
        self._misfits: list[float] = earlier.results.tolist() if earlier else []

    def add(self, values: Floats, misfit: float) -> None:
        job = self._job
        if self.values and job.comm.bcast(np.allclose(values, self.values[-1], SAME, 0)):
            del self.values[-1], self._misfits[-1]
        self.values.append(values.copy())
        self._misfits.append(misfit)
        saved = Saved({"case": self._marks}, np.array(self.values), np.array(self._misfits))
        table = np.column_stack([saved.results, saved.values]).tolist()
        with uninterrupted(job.comm):
            members_file.write(job.folder.draft / STATE, job.problem.grid, saved)
            rows = ([index, *row] for index, row in enumerate(table))
            job.write_table("iterations.csv", ["iteration", "misfit", *self._names], rows)
