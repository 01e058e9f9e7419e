"""Observations laid on a family: what is read from a member for each, and the noise of each."""

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.errors import InputError, positive
from cem_dolfinx.family.models.stages import Readings
from cem_dolfinx.mesh.point_location import locate
from cem_dolfinx.online.functionals.fluxes import own_names
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.problem.time import SHORTEST, Time
from cem_dolfinx.readers.observations import Observations

#: An estimated noise is at least this share of the data's deviation: exact data would have none.
LEAST_NOISE = 1e-6


def readings_of(observations: Observations, problem: Problem, time: Time | None) -> Readings:
    """What is read from a member for each observation, interpolated linearly between some steps."""
    is_flux = np.array([point is None for point in observations.points])
    for site, (name, point) in enumerate(zip(observations.names, observations.points, strict=True)):
        origin = observations.origins[int(np.argmax(observations.site == site))]
        _require_site(problem, f"{origin}: the site {name!r}", name, point)
    points = np.array([p for p in observations.points if p is not None]).reshape(
        -1, problem.grid.dim
    )
    names = tuple(name for name, flux in zip(observations.names, is_flux, strict=True) if flux)
    outputs = np.argsort(np.argsort(is_flux, kind="stable"))[observations.site]
    return Readings(points, names, outputs, _interpolation(observations, time))


class Noise:
    """The deviation of each observation's noise: as it is given, or else estimated from residuals.

    All probes without a deviation share one estimate. Each flux, in its unit, has its own.

    Args:
        observations: The observations.
        sigma: The deviation of those that have none of their own, if it is known.

    Attributes:
        sigmas: The deviation of each observation.
        groups: For ``"probes"`` and for each flux, the observations whose deviation is estimated.
    """

    def __init__(self, observations: Observations, sigma: float | None) -> None:
        self.sigmas, self._values = observations.sigmas.copy(), observations.values
        if sigma is not None:
            self.sigmas[np.isnan(self.sigmas)] = positive("calibration.sigma", sigma)
        sites = zip(observations.names, observations.points, strict=True)
        kinds = np.array([name if point is None else "probes" for name, point in sites])
        kinds, unknown = kinds[observations.site], np.isnan(self.sigmas)
        self.groups: dict[str, Indices] = {
            kind: np.flatnonzero(unknown & (kinds == kind))
            for kind in dict.fromkeys(kinds[unknown].tolist())
        }

    def estimate(self, residuals: Floats, leverages: Floats | None = None) -> float:
        """Take σ² = Σ residual² / Σ (1 − leverage) in each group. Return how far ln σ moved.

        Args:
            residuals: Computed less observed.
            leverages: The share of each observation that the fit has used up, if there is a fit.
        """
        change = 0.0
        for rows in self.groups.values():
            free = len(rows) - (0 if leverages is None else leverages[rows].sum())
            values = self._values[rows]
            least = LEAST_NOISE * (values.std() or np.abs(values).max() or 1.0)
            sigma = max(np.sqrt(np.sum(residuals[rows] ** 2) / max(free, LEAST_NOISE)), least)
            change = max(
                change, np.nan_to_num(abs(np.log(sigma / self.sigmas[rows[0]])), nan=np.inf)
            )
            self.sigmas[rows] = sigma
        return float(change)

    def require_freedom(self, leverages: Floats) -> None:
        """Refuse an estimate from residuals that the fit could have made as small as it liked."""
        for kind, rows in self.groups.items():
            if len(rows) - leverages[rows].sum() < 0.99:
                raise InputError(
                    f"calibration.sigma: is needed for {group_name(kind)}. The fit can match those "
                    f"{len(rows)} observations exactly, so their residuals do not show the noise."
                )


def group_name(kind: str) -> str:
    """What a message calls one of the `Noise.groups`."""
    return "the probes" if kind == "probes" else f"the flux {kind!r}"


def _require_site(problem: Problem, what: str, name: str, point: tuple[float, ...] | None) -> None:
    """Refuse a point outside the mesh, and a name that is neither a site's nor a flux's."""
    if point is None:
        known = [*problem.domain.boundary_names, *own_names(problem)]
        if name.lower() not in map(str.lower, problem.domain.boundary_names) and name not in known:
            raise InputError(
                f"{what} has no coordinates, and is no flux. Add it to the table of sites, or name "
                f"one of the fluxes: {', '.join(known)}"
            )
    elif len(point) != problem.grid.dim:
        raise InputError(
            f"{what} has {len(point)} coordinates, and the mesh is {problem.grid.dim}-D"
        )
    else:
        try:
            locate(problem.domain, [point])
        except InputError:
            raise InputError(f"{what} at {list(point)} lies outside the mesh") from None


def _interpolation(observations: Observations, time: Time | None) -> sp.csr_array:
    """For each observation (a row), the weights of the steps around its time."""
    times, count = observations.times, len(observations.values)
    if time is None:
        if times is not None and np.ptp(times):
            raise InputError(
                f"{observations.origins[0]}: the observations have several times, but the problem "
                "is steady. Give it a [time], or leave out the column of times."
            )
        return sp.csr_array(np.ones((count, 1)))
    if times is None:
        raise InputError(
            f"{observations.origins[0]}: the problem has a [time], so observations need a column t"
        )
    if (outside := (times < 0) | (times > time.end * (1 + SHORTEST))).any():
        first = int(outside.argmax())
        raise InputError(
            f"{observations.origins[first]}: t = {times[first]:.9g} lies outside the run, which "
            f"goes from 0 to {time.end:.9g}. Raise time.end, or give the times in the case's unit."
        )
    after = np.searchsorted(time.instants, times).clip(1, time.steps)
    share = ((times - time.instants[after - 1]) / np.diff(time.instants)[after - 1]).clip(0, 1)
    places = np.tile(np.arange(count), 2), np.append(after - 1, after)
    matrix = sp.csr_array((np.append(1 - share, share), places), (count, time.steps + 1))
    matrix.eliminate_zeros()
    return matrix
