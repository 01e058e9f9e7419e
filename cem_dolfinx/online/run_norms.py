"""The error of a whole run: the largest of any step, over the largest norm of any step."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cem_dolfinx.discrete.norms import FLAT, REST, Norms
from cem_dolfinx.parallel import Floats

#: The error at the final time is relative to the final variation of u, but to no less than this
#: share of the run's largest: a run that decays to rest would else ask for ever more digits.
DECAYED = 0.01
#: u is uniform if its variation stays below this share of that of a ramp over its range in time.
UNIFORM = 1e-6


class StepNorms(NamedTuple):
    """The norms of the error e and of the exact u at one step, or arrays of them for many.

    Attributes:
        time: The time of the step.
        energy_error: ‖e‖ in the energy norm.
        l2_error: ‖e‖ in L².
        variation: The `Norms.variation` of u.
        mean: The mean ū of u over the domain.
        deviation: ‖u − ū‖ in L².
    """

    time: Floats | float
    energy_error: Floats | float
    l2_error: Floats | float
    variation: Floats | float
    mean: Floats | float
    deviation: Floats | float

    @staticmethod
    def of(norms: Norms, time: float, u: Floats, exact: Floats) -> "StepNorms":
        """Measure the error e = u − exact of a broken function, and the size of ``exact``."""
        mean, error = norms.mean(exact), u - exact
        errors = norms.energy(error, quick=True), norms.l2(error)
        return StepNorms(time, *errors, norms.variation(exact), mean, norms.l2(exact - mean))


@dataclass(frozen=True)
class RunError:
    """The relative errors of a run, from the errors eⁿ of some steps after time 0.

    Attributes:
        steps: The norms of the steps, as arrays.
        initial_mean: The mean of u at time 0.
        norms: The norms that the problem defines.
    """

    steps: StepNorms
    initial_mean: float
    norms: Norms

    @staticmethod
    def of(steps: list[StepNorms], initial_mean: float, norms: Norms) -> "RunError":
        """Collect the norms of single steps into the error of a run."""
        return RunError(StepNorms(*np.array(steps).T), initial_mean, norms)

    @property
    def energy(self) -> float:
        """maxₙ ‖eⁿ‖ in the energy norm, over the run's largest variation of u."""
        return float(np.max(self.steps.energy_error) / self.scale)

    @property
    def l2(self) -> float:
        """maxₙ ‖eⁿ‖ / maxₙ ‖uⁿ‖ in L²."""
        return float(np.max(self.steps.l2_error) / (self.largest_l2(0.0) or 1.0))

    @property
    def largest(self) -> float:
        """The larger relative error, in energy or in L². The L² norm of u omits its level."""
        return float(self._errors.max())

    @property
    def worst_time(self) -> float:
        """The time of the step with the largest relative error."""
        return float(np.asarray(self.steps.time)[self._errors.argmax()])

    @cached_property
    def scale(self) -> float:
        """The largest variation of u; for a uniform u, that of a ramp, as in `Norms.scale`."""
        variation, ramp = float(np.max(self.steps.variation)), self._height * self.norms.ramp
        return variation if variation > UNIFORM * ramp else REST * ramp

    @cached_property
    def _errors(self) -> Floats:
        mean, root = np.asarray(self.steps.mean), np.sqrt(self.norms.volume)
        size = self.largest_l2((mean.min() + mean.max()) / 2)
        size = size if size > UNIFORM * self._height * root else self._height * root
        return np.atleast_1d(
            np.maximum(self.steps.energy_error / self.scale, self.steps.l2_error / size)
        )

    @cached_property
    def _height(self) -> float:
        """How much u differs in space and time or, if it is constant, its size."""
        means = np.append(self.steps.mean, self.initial_mean)
        spread = np.ptp(means) + np.max(self.steps.deviation) / np.sqrt(self.norms.volume)
        size = np.abs(means).max()
        return float(spread if spread > FLAT * size else size or 1.0)

    def largest_l2(self, level: float) -> float:
        """maxₙ ‖uⁿ − level‖ in L²."""
        offsets = np.sqrt(self.norms.volume) * (self.steps.mean - level)
        return float(np.max(np.hypot(self.steps.deviation, offsets)))
