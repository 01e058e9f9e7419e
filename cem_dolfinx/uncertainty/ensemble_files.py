"""The tables, the fields and the pictures of a finished ensemble."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cem_dolfinx.case.writer import rendering
from cem_dolfinx.family.family import Family
from cem_dolfinx.pictures import spreads
from cem_dolfinx.results.series import write_npz
from cem_dolfinx.results.table import Row
from cem_dolfinx.uncertainty.job import Job
from cem_dolfinx.uncertainty.tally import Tally

#: The quantiles of each output, by their names.
QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
STATISTICS = ("mean", "deviation", *QUANTILES)


def write_ensemble(job: Job, family: Family, tally: Tally) -> list[dict[str, Any]]:
    """Write all results. Return the name and the statistics of each output at the final time."""
    solved = np.delete(tally.tables, list(tally.failures), axis=0)
    quantiles = np.quantile(solved, list(QUANTILES.values()), axis=0)
    deviations = solved.std(axis=0, ddof=int(len(solved) > 1))
    statistics = np.stack([solved.mean(axis=0), deviations, *quantiles], axis=-1)

    def of_members(step: int) -> Iterator[Row]:
        return ([index, *row] for index, row in enumerate(tally.tables[:, step].tolist()))

    def of_outputs(step: int) -> Iterator[Row]:
        return ([n, *row] for n, row in zip(job.outputs, statistics[step].tolist(), strict=True))

    rows = ([index, *values.tolist()] for index, values in enumerate(tally.members))
    job.write_table("members.csv", ["member", *family.names], rows)
    job.write_by_time("outputs.csv", ["member", *job.outputs], of_members)
    job.write_by_time("quantiles.csv", ["name", *STATISTICS], of_outputs)

    grid, draft, time = job.problem.grid, job.folder.draft, family.time
    mean, deviation = map(grid.function, tally.moments())
    job.write_fields("ensemble", fields := {"mean": mean, "deviation": deviation})
    if "npz" in job.case.output["formats"]:
        write_npz(draft / "ensemble.npz", grid, fields)
    if job.draws:
        path, names, labels = draft / "outputs.png", job.titles, job.case.labels
        if time:
            spreads.bands(job.comm, path, names, time.instants, quantiles, labels)
        else:
            spreads.histograms(job.comm, path, names, solved[:, 0], quantiles[:, 0])
        with rendering(job.journal, "png"):
            when = labels.at(time.end) if time else ""
            spreads.moments(draft / "ensemble.png", mean, deviation, when, job.probes, labels)
    return [dict(zip(("name", *STATISTICS), row, strict=True)) for row in of_outputs(-1)]
