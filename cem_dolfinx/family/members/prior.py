"""What is known of the multipliers before any data: a Gaussian of their logarithms, in bounds."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral

import numpy as np
import scipy.linalg
from scipy.special import ndtr

from cem_dolfinx.errors import InputError, count
from cem_dolfinx.family.members.placement import PlacedParameter
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import one_thread

#: This share of a pilot's variance is its own. Without it, the correlation matrix is singular.
NUGGET = 1e-4
#: A quantile is kept so far from 0 and 1, which have no finite value.
_EDGE = 1e-15


class Prior:
    """The prior of x = ln θ: x ~ N(0, spreads · correlation · spreads), within bounds.

    Attributes:
        spreads: The standard deviation of each x; infinite where there is no prior.
        lower: The least value of each x.
        upper: The largest value of each x.
    """

    def __init__(self, parameters: Sequence[PlacedParameter]) -> None:
        self._parameters = parameters
        sizes = [len(each.names) for each in parameters]
        self.spreads = np.repeat([float(each.given.spread) for each in parameters], sizes)
        with np.errstate(divide="ignore"):
            bounds = np.log([each.given.bounds for each in parameters])
        self.lower, self.upper = np.repeat(bounds, sizes, axis=0).T

    def samples(self, number: int, seed: int | None) -> Floats:
        """Multipliers ``[member, value]``. Without a prior, they are log-uniform in bounds."""
        is_flat = self.spreads == np.inf
        for index, each in enumerate(self._parameters):
            if (is_flat & ~np.isfinite(self.upper - self.lower))[each.places].any():
                raise InputError(
                    f"parameter[{index}].spread: is inf, so there is no prior to draw from. Give a "
                    "finite spread, or bounds above 0 and below inf."
                )
        noise = standard_noise(number, len(self.spreads), seed)
        with one_thread():
            for each, factor in zip(self._parameters, self._factors, strict=True):
                if factor is not None:
                    noise[:, each.places] = noise[:, each.places] @ factor.T
        logarithms = self.within_bounds(noise, 0.0, np.where(is_flat, 1.0, self.spreads))
        width = (self.upper - self.lower)[is_flat]
        logarithms[:, is_flat] = self.lower[is_flat] + width * ndtr(noise[:, is_flat])
        return np.exp(logarithms)

    def within_bounds(self, noise: Floats, means: Floats | float, deviations: Floats) -> Floats:
        """Take rows of standard normal numbers to Gaussians that are cut off at the bounds.

        Each number keeps its quantile, so correlations stay, and no sample piles up at a bound.
        """
        cut, noise = np.isfinite(self.lower) | np.isfinite(self.upper), noise.copy()
        if cut.any():
            ends = (((bound - means) / deviations)[cut] for bound in (self.lower, self.upper))
            noise[:, cut] = scipy.stats.truncnorm.ppf(
                ndtr(noise[:, cut]).clip(_EDGE, 1 - _EDGE), *ends
            )
        return means + deviations * noise

    @cached_property
    def whitening(self) -> Floats:
        """The matrix W for which Wx is standard normal. Values without a prior have no row."""
        blocks = [
            np.eye(len(each.names)) if factor is None else np.linalg.inv(factor)
            for each, factor in zip(self._parameters, self._factors, strict=True)
        ]
        return (scipy.linalg.block_diag(*blocks) / self.spreads)[self.spreads < np.inf]

    @cached_property
    def _factors(self) -> list[Floats | None]:
        """The Cholesky factor of each parameter's correlation; None for independent values."""
        return [_correlation_factor(each) for each in self._parameters]


def standard_noise(number: int, size: int, seed: int | None) -> Floats:
    """So many rows of standard normal numbers. With one seed, more rows leave the first alone."""
    if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0):
        raise InputError(f"seed: must be a whole number from 0 up, not {seed!r}")
    return np.random.default_rng(seed).standard_normal((count("count", number), size))


def _correlation_factor(parameter: PlacedParameter) -> Floats | None:
    if parameter.axes is None or parameter.given.length is None:
        return None
    correlation = np.ones((1, 1))
    lengths = np.broadcast_to(np.asarray(parameter.given.length), len(parameter.axes))
    for x, length in zip(parameter.axes, lengths, strict=True):
        correlation = np.kron(np.exp(-(((x[:, None] - x) / length) ** 2) / 2), correlation)
    return np.linalg.cholesky((1 - NUGGET) * correlation + NUGGET * np.eye(len(correlation)))
