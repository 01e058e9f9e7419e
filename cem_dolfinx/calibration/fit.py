"""The result of a calibration: the fit, its uncertainty, and forecasts."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.family.family import Family
from cem_dolfinx.family.member import Fluxes, requested
from cem_dolfinx.family.members.prior import standard_noise
from cem_dolfinx.family.methods import FineMethod
from cem_dolfinx.family.models.stages import Readings
from cem_dolfinx.parallel import Floats
from cem_dolfinx.readers.observations import Observations
from cem_dolfinx.solvers import one_thread

#: The data determines a value if its deviation falls below this share of the prior's, or below 1
#: without a prior. Where the data sees only the product of 2 or 3 values, it falls to 0.7 or 0.58.
DETERMINED = 0.5
#: A value has ended at a bound if its logarithm is this near to that of the bound.
AT_BOUND = 1e-3


class Forecast(NamedTuple):
    """Probes and fluxes at a fit: ``[observation]``, or in a run ``[step, observation]``.

    Attributes:
        values: The values, from the fine mesh.
        deviations: Their standard deviations under the linearised posterior, without the noise.
    """

    values: Floats
    deviations: Floats


@dataclass(frozen=True, eq=False)
class Calibration:
    """The multipliers that fit some observations best, and how well those determine them.

    Attributes:
        values: The fitted multipliers θ.
        covariance: The covariance of ln θ, (JᵀJ + prior precision)⁻¹, with J in units of the noise.
            It leaves out the bounds.
        observations: The observations.
        computed: What the fit gives for each of them, with the space's error taken out.
        sigmas: The deviation of the noise of each.
        estimated_sigmas: Those deviations that were estimated, for the ``"probes"`` and by flux.
        iterations: The number of Gauss–Newton steps.
        fine_checks: How often the fit was solved on the fine mesh to check or correct the space.
        space_error: What the last check found: the rms of the errors over their deviations.
    """

    values: Floats
    covariance: Floats = field(repr=False)
    observations: Observations = field(repr=False)
    computed: Floats = field(repr=False)
    sigmas: Floats = field(repr=False)
    estimated_sigmas: dict[str, float]
    iterations: int
    fine_checks: int
    space_error: float
    _family: Family = field(repr=False)

    @property
    def misfit(self) -> float:
        """The rms of the residuals over their deviations. A fit as good as the noise has 1."""
        return float(
            np.sqrt(np.mean(((self.computed - self.observations.values) / self.sigmas) ** 2))
        )

    @property
    def deviations(self) -> Floats:
        """The standard error of each ln θ. Where it is small, it is the relative one of θ."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def undetermined(self) -> list[int]:
        """The places of the values of which the data says little. `Family.names` names them."""
        spreads = self._family._prior.spreads
        limits = np.where(spreads < np.inf, DETERMINED * spreads, 1.0)
        return np.flatnonzero(self.deviations > limits).tolist()

    @property
    def at_bounds(self) -> list[int]:
        """The places of the values that have ended at one of their bounds."""
        prior, x = self._family._prior, np.log(self.values)
        return np.flatnonzero(np.minimum(x - prior.lower, prior.upper - x) < AT_BOUND).tolist()

    def samples(self, count: int, *, seed: int | None = None) -> Floats:
        """Draw members from the linearised posterior, within the bounds, as ``[member, value]``."""
        family, deviations = self._family, self.deviations
        with one_thread():
            variances, axes = np.linalg.eigh(self.covariance / np.outer(deviations, deviations))
            # The symmetric root is unique, as eigenvectors are not.
            root = axes * np.sqrt(variances.clip(min=0)) @ axes.T
            noise = standard_noise(count, family.size, seed) @ root
        logarithms = family._prior.within_bounds(noise, np.log(self.values), deviations)
        return family._comm.bcast(np.exp(logarithms))

    def forecast(self, *, probes: ArrayLike | None = None, fluxes: Fluxes = None) -> Forecast:
        """Some probes and then some fluxes at the fit, with their uncertainty."""
        family = self._family
        steps = family.time.steps + 1 if family.time else 1
        readings = Readings.at_steps(
            *requested(family._members.base, probes, fluxes), np.arange(steps), steps
        )
        with one_thread():
            values = FineMethod(family._method.fine).read(self.values, readings)
            slopes = family._method.jacobian(self.values, readings) * self.values
        family._method.fine.release()
        deviations = np.sqrt(np.vecdot(slopes @ self.covariance, slopes).clip(min=0))
        shape = (steps, -1) if family.time else (-1,)
        return Forecast(values.reshape(shape), deviations.reshape(shape))
