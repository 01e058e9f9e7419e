"""Calibration: the multipliers that best explain some observations, under a prior and in bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from cem_dolfinx.calibration.fit import Calibration
from cem_dolfinx.calibration.observed import Noise, group_name, readings_of
from cem_dolfinx.errors import InputError, SolveError, warn
from cem_dolfinx.family.family import Family
from cem_dolfinx.family.methods import FineMethod
from cem_dolfinx.parallel import Floats, collective
from cem_dolfinx.readers.observations import Observations, read_observations
from cem_dolfinx.solvers import one_thread

#: A minimisation ends when a step gains less than this share of the cost, or after so many members.
SETTLED, MOST_MEMBERS = 1e-6, 200
#: An estimated noise has settled when it changes by less than this share, or after so many fits.
NOISE_SETTLED, MOST_REFITS = 0.01, 30
#: The space's error is small if it is below this share of the noise, and moves no value by more
#: than this share of its standard error.
SMALL = 0.25
#: The fit is checked on the fine mesh at most so often.
MOST_CHECKS = 8
#: The space is built anew at the fit if a correction leaves more than this share of its error.
SLOW = 0.25
#: No ln θ goes beyond this, and without a prior none is given a larger deviation.
FURTHEST = 30.0
#: A start lies so far inside the bounds, in ln θ. On a bound, SciPy's first trust region is tiny.
INSIDE_BOUNDS = 1e-3
#: A misfit draws a warning if it is above this, and by four of its own deviations above 1.
POOR_FIT = 1.5
#: The time steps draw a warning if shorter ones would move a value by more than this share of it,
#: and by more than `SMALL` of its standard error.
MOVED = 0.03


def calibrate(
    family: Family,
    observations: Any,
    *,
    sigma: float | None = None,
    initial: ArrayLike | None = None,
    callback: Callable[[Floats, float], object] | None = None,
    **table: Any,
) -> Calibration:
    """Find the multipliers θ of a family that minimise Σ ((computed − observed)/σ)² + ‖W ln θ‖².

    W makes the prior of ln θ standard normal. A multiscale family's fit is then solved on the fine
    mesh. If that differs by more than a small share of the noise, the difference is added to the
    space's results or, where that does not settle, the space is built anew at the fit; and the
    search goes on.

    Args:
        family: The family.
        observations: The path of a table, or its columns as a mapping or a DataFrame: ``x``, ``y``,
            perhaps ``z`` and ``t``, ``value``, perhaps ``sigma``; or a ``name`` for the point.
        sigma: The standard deviation of the noise where a row gives none. Without it, that is
            estimated from the residuals.
        initial: The values to start from; by default 1.
        callback: Called at each iteration with the values and their misfit.
        **table: How to read the table: ``sites``, a table or a mapping of names and points;
            ``unit``, ``start`` and ``dates`` for dates; ``nodata``.

    Example:
        >>> mesh = cem.box_mesh(MPI.COMM_WORLD, (16, 16))
        >>> ends = [cem.Boundary("left", "dirichlet", 0), cem.Boundary("right", "dirichlet", 0)]
        >>> problem = cem.Problem(mesh, diffusion=1, source=8, boundary=ends)  # u = 4x(1 - x) / m
        >>> family = cem.Family(problem, [cem.Parameter("diffusion")])
        >>> fit = cem.calibrate(family, {"x": [0.5], "y": [0.5], "value": [0.25]}, sigma=1e-3)
        >>> fit.values.round(2).tolist()
        [4.0]
    """
    if not isinstance(family, Family):
        raise InputError(f"calibrate: needs a Family, not a {type(family).__name__}")
    with collective(family._comm):
        read = read_observations(observations, **table)
    start = np.ones(family.size) if initial is None else family._members.checked(initial, "initial")
    with one_thread():
        return _Search(family, read, sigma, np.log(start), callback).result()


class _Search:
    """The state of one calibration, in x = ln θ. All ranks take the same steps."""

    def __init__(
        self,
        family: Family,
        observations: Observations,
        sigma: float | None,
        start: Floats,
        callback: Callable[[Floats, float], object] | None,
    ) -> None:
        self._family, self._observations, self._callback = family, observations, callback
        self._readings = readings_of(observations, family._members.base, family.time)
        self._noise, self._prior = Noise(observations, sigma), family._prior
        self._x, self._iterations = start.clip(self._prior.lower, self._prior.upper), 0
        self._offset = np.zeros(len(observations.values))  # what the fine mesh adds to the space

    def result(self) -> Calibration:
        """Fit, check on the fine mesh, and go on until the check finds nothing that matters."""
        observed, fine = self._observations.values, FineMethod(self._family._method.fine)
        self._noise.estimate(self._computed(self._x) - observed)
        checks, error, is_rebuilt = 0, np.inf, False
        while True:
            slopes, covariance = self._fit()
            computed = self._computed(self._x)
            if self._family.method == "fine":
                error = 0.0
                break
            self._family._progress("fine check", 0, 1)
            exact, checks = fine.read(np.exp(self._x), self._readings), checks + 1
            fine.fine.release()
            self._family._progress("fine check", 1, 1)
            gaps, before = (exact - computed) / self._noise.sigmas, error
            error, computed = _rms(gaps), exact
            moves = np.abs(covariance @ (slopes.T @ gaps)) / np.sqrt(covariance.diagonal())
            if max(error, moves.max()) <= SMALL:  # so small a correction needs no further check
                self._offset += exact - self._computed(self._x)
                slopes, covariance = self._fit()
                computed = self._computed(self._x)
                break
            if checks == MOST_CHECKS:
                warn(
                    f"After {checks} checks on the fine mesh, the space is off by {error:.2g} "
                    'times the noise at the fit. Use more coarse elements, or method = "fine".'
                )
                break
            if is_rebuilt := error > max(SLOW * before, SMALL) and not is_rebuilt:
                self._family = self._family._around(np.exp(self._x))
            self._offset += exact - self._computed(self._x)
        self._noise.require_freedom(np.vecdot(slopes @ covariance, slopes))
        estimated = {
            k: float(self._noise.sigmas[rows[0]]) for k, rows in self._noise.groups.items()
        }
        fit = Calibration(
            np.exp(self._x),
            covariance,
            self._observations,
            computed,
            self._noise.sigmas,
            estimated,
            self._iterations,
            checks,
            error,
            self._family,
        )
        self._warn_of(fit)
        self._warn_of_long_steps(fit, covariance @ slopes.T)
        return fit

    def _fit(self) -> tuple[Floats, Floats]:
        """Minimise until the estimate of the noise settles. Return J/σ and the covariance."""
        for _ in range(MOST_REFITS):
            self._minimise()
            slopes = self._slopes(self._x)
            covariance = self._covariance(slopes / self._noise.sigmas[:, None])
            leverages = np.vecdot(slopes @ covariance, slopes) / self._noise.sigmas**2
            residuals = self._computed(self._x) - self._observations.values
            if self._noise.estimate(residuals, leverages) < NOISE_SETTLED:
                break
        slopes = slopes / self._noise.sigmas[:, None]
        return slopes, self._covariance(slopes)

    def _minimise(self) -> None:
        """Gauss–Newton steps in a trust region, for the change of x from where it stands."""
        prior, sigmas, observed = self._prior, self._noise.sigmas, self._observations.values
        margin = np.minimum(INSIDE_BOUNDS, (prior.upper - prior.lower) / 4)
        start, misfits = self._x.clip(prior.lower + margin, prior.upper - margin), {}

        def residuals(change: Floats) -> Floats:
            x = start + change
            try:
                is_sane = np.abs(x).max() <= max(FURTHEST, np.abs(start).max())
                scaled = (self._computed(x) - observed) / sigmas if is_sane else np.inf * sigmas
            except SolveError:
                if not change.any():
                    raise
                scaled = np.inf * sigmas  # the trust region shrinks
            misfits[change.tobytes()] = _rms(scaled)
            return np.append(scaled, prior.whitening @ x)

        def jacobian(change: Floats) -> Floats:
            self._iterations += bool(change.any())
            self._family._progress("iterations", self._iterations, self._iterations + 1)
            if self._callback:
                self._callback(np.exp(start + change), misfits[change.tobytes()])
            return np.vstack([self._slopes(start + change) / sigmas[:, None], prior.whitening])

        # The first trust region lets every value change by about a factor e^½.
        bounds, scale = (prior.lower - start, prior.upper - start), np.sqrt(len(start)) / 2
        found = scipy.optimize.least_squares(
            residuals,
            0 * start,
            jacobian,
            bounds,
            x_scale=scale,
            ftol=SETTLED,
            max_nfev=MOST_MEMBERS,
        )
        self._x = self._family._comm.bcast(start + found.x)
        self._family._progress("iterations", self._iterations, self._iterations)
        if not found.success:
            warn(
                f"The calibration has not settled after {MOST_MEMBERS} members. Go on from its "
                "values, or give the parameters a smaller spread."
            )

    def _computed(self, x: Floats) -> Floats:
        computed = self._family._method.read(np.exp(x), self._readings) + self._offset
        return self._family._comm.bcast(computed)  # so that rounding cannot part the ranks

    def _slopes(self, x: Floats) -> Floats:
        """The derivatives of the readings by x."""
        slopes = self._family._method.jacobian(np.exp(x), self._readings) * np.exp(x)
        return self._family._comm.bcast(slopes)

    def _covariance(self, slopes: Floats) -> Floats:
        """(JᵀJ + WᵀW)⁻¹, from a QR factorisation, as squaring would lose digits."""
        vague = np.eye(len(self._x))[self._prior.spreads == np.inf] / FURTHEST
        root = np.linalg.inv(np.linalg.qr(np.vstack([slopes, self._prior.whitening, vague]), "r"))
        return self._family._comm.bcast(root @ root.T)

    def _warn_of(self, fit: Calibration) -> None:
        names = self._family.names
        for kind, rows in self._noise.groups.items():  # an estimated sigma makes any misfit 1
            observed = self._observations.values[rows]
            left, scatter = _rms(fit.computed[rows] - observed), observed.std()
            if np.ptp(observed) and _is_poor(left / scatter, len(rows)):
                warn(
                    f"The model does not explain {group_name(kind)}: the residuals have an rms of "
                    f"{left:.3g}, and the mean of the readings would leave only {scatter:.3g}. "
                    "Check the signs, the units and the datum of the readings and of the rates."
                )
        if _is_poor(fit.misfit, len(fit.computed)):
            warn(
                f"The residuals are {fit.misfit:.3g} times their sigma, so the model does not "
                "explain the data, or sigma is too small. Then the standard errors are too small."
            )
        if free := [names[i] for i in fit.undetermined if self._prior.spreads[i] == np.inf]:
            warn(
                f"The data does not determine {', '.join(free):.200}, and there is no prior, so "
                "the fitted value means nothing. Give it a spread, or leave it out."
            )
        if ended := [names[i] for i in fit.at_bounds]:
            warn(
                f"The fit ends at a bound of {', '.join(ended):.200}. The data asks for a value "
                "beyond it, and the standard errors take no account of that."
            )

    def _warn_of_long_steps(self, fit: Calibration, gain: Floats) -> None:
        """Solve the fit with halved steps, and warn if that would move it.

        ``gain`` takes a change of the observations, in units of their noise, to that of x.
        """
        family, fine = self._family, FineMethod(self._family._method.fine)
        if family.time is None:
            return
        time = family.time.halved()
        readings = readings_of(self._observations, family._members.base, time)
        gaps = (fine.read(fit.values, readings, time) - fit.computed) / fit.sigmas
        fine.fine.release()
        moves = -gain @ gaps
        if (matters := np.abs(moves) > np.maximum(MOVED, SMALL * fit.deviations)).any():
            index, times = int(np.argmax(np.abs(moves) * matters)), self._observations.times
            assert times is not None
            warn(
                "The time steps are too long for this calibration: with halved ones, "
                f"{family.names[index]} would change by {100 * np.expm1(moves[index]):+.0f} %. "
                f"They matter most at t = {times[np.abs(gaps).argmax()]:.6g}. Use more steps, and "
                "begin well before the first reading, by time.growth or earlier time.times."
            )


def _is_poor(ratio: float, count: int) -> bool:
    """Whether the rms of so many residuals is too many times that of their noise to be chance."""
    return ratio > max(POOR_FIT, 1 + 4 / np.sqrt(2 * count))


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))
