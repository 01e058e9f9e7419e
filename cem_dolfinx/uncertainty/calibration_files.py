"""The tables and the charts of a finished calibration."""

from collections.abc import Iterator
from math import nan
from typing import Any

import numpy as np

from cem_dolfinx.calibration.fit import Calibration
from cem_dolfinx.family.family import Family
from cem_dolfinx.pictures import fits, spreads
from cem_dolfinx.results.table import Row
from cem_dolfinx.uncertainty.fitted_fields import uniform_coefficients
from cem_dolfinx.uncertainty.job import Job

#: A Gaussian's quantiles of 5, 25, 50, 75 and 95 %, in deviations from its mean.
GAUSSIAN_QUANTILES = np.array([-1.645, -0.674, 0, 0.674, 1.645])


def write_parameters(job: Job, family: Family, fit: Calibration) -> list[dict[str, Any]]:
    """Write a row for each multiplier, and return the rows. Standard errors are linearised."""
    coefficients, places = uniform_coefficients(family) * fit.values, np.arange(family.size)
    is_undetermined = np.isin(places, fit.undetermined)
    columns = {
        "name": np.array(family.names),
        "multiplier": fit.values,
        "standard_error": fit.values * fit.deviations,
        "log_deviation": fit.deviations,
        "coefficient": coefficients,
        "coefficient_error": np.abs(coefficients) * fit.deviations,
        "undetermined": is_undetermined,
        "at_bound": np.isin(places, fit.at_bounds),
    }
    rows = list(zip(*(column.tolist() for column in columns.values()), strict=True))
    as_numbers = ([int(x) if isinstance(x, bool) else x for x in row] for row in rows)
    job.write_table("parameters.csv", list(columns), as_numbers)
    if job.draws:
        path = job.folder.draft / "parameters.png"
        fits.multipliers(job.comm, path, family.names, fit.values, fit.deviations, is_undetermined)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def write_posterior(
    job: Job, family: Family, fit: Calibration, samples: int, seed: int | None
) -> None:
    """Write the covariance of the logarithms, and some members from the posterior."""
    named = zip(family.names, fit.covariance, strict=True)
    job.write_table("covariance.csv", ["name", *family.names], ([n, *r.tolist()] for n, r in named))
    if samples:
        drawn = enumerate(fit.samples(samples, seed=seed))
        rows = ([index, *values.tolist()] for index, values in drawn)
        job.write_table("samples.csv", ["sample", *family.names], rows)


def write_residuals(job: Job, fit: Calibration) -> None:
    """Write each observation beside what the fit gives for it."""
    read, dim = fit.observations, job.problem.grid.dim
    points = np.array([point or [nan] * dim for point in read.points])[read.site]
    times = read.times if job.problem.time else None
    residuals = fit.computed - read.values
    columns = {"name": np.array(read.names)[read.site], **dict(zip("xyz", points.T, strict=False))}
    columns |= {} if times is None else {"time": times}
    columns |= {"observed": read.values, "computed": fit.computed, "residual": residuals}
    columns |= {"sigma": fit.sigmas, "scaled_residual": residuals / fit.sigmas}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    job.write_table("residuals.csv", list(columns), rows)
    if job.draws:
        readings = fits.Compared(read, times, fit.computed, fit.sigmas)
        fits.residuals(job.comm, job.folder.draft / "residuals.png", readings, job.case.labels)


def write_forecasts(job: Job, fit: Calibration) -> list[dict[str, Any]]:
    """Write the case's probes and fluxes at the fit. Return those of the final time."""
    if not job.outputs:
        return []
    forecast = fit.forecast(probes=job.probes, fluxes=job.fluxes)
    values, deviations = (each.reshape(-1, len(job.outputs)) for each in forecast)
    header = "name", "value", "deviation"

    def rows(step: int) -> Iterator[Row]:
        return zip(job.outputs, values[step].tolist(), deviations[step].tolist(), strict=True)

    job.write_by_time("forecasts.csv", header, rows)
    if job.draws and (time := job.problem.time):
        quantiles = values + GAUSSIAN_QUANTILES[:, None, None] * deviations
        path = job.folder.draft / "forecasts.png"
        spreads.bands(job.comm, path, job.titles, time.instants, quantiles, job.case.labels)
    return [dict(zip(header, row, strict=True)) for row in rows(-1)]
