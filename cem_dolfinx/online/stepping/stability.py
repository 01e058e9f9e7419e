"""The stability of a run: warnings where a step is too long, and a stop where it blows up."""

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.errors import SolveError, warn
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.time import Time

#: Beyond this product of the step and the reaction's slope, splitting loses its accuracy.
STIFF = 3.0
#: Explicit convection draws a warning this far beyond its local limit, which boundaries relax.
UNSTABLE = 5.0
#: A solution that exceeds all that its data can account for by this factor has blown up.
BLOWN_UP = 1e4
#: A value above this counts as overflow, as its square is near the largest double.
OVERFLOW = 1e150


class StabilityMonitor:
    """Watches the steps of one run for instability, and warns or stops the run."""

    def __init__(self, discrete: DiscreteProblem, time: Time) -> None:
        self._discrete, self._time = discrete, time
        self._explicit = time.convection == "explicit"
        self._reacts = discrete.problem.reaction is not None
        self._budget, self._stiff = 0.0, False

    def convection(self) -> None:
        """Warn if explicit convection is far beyond both τ ≤ 2κ/|β|² and τ ≤ h/|β| in some cell."""
        if not self._explicit:
            return
        problem = self._discrete.problem
        speed = problem.velocity.speed / problem.capacity.at_cells()
        courant = self._time.lengths.max() * speed / problem.velocity.lengths
        excess = self._discrete.broken.largest(np.minimum(courant, courant * problem.peclet()))
        if excess > UNSTABLE:
            warn(
                f"The step is {excess:.3g} times what keeps explicit convection stable. "
                'Raise time.steps or set time.convection = "implicit".'
            )

    def stiffness(self, u: Floats, step: int) -> None:
        """Warn, once, if the reaction is too fast for the step."""
        tau, time = self._time.lengths[step], self._time.instants[step]
        stiffness = tau * self._discrete.broken.largest(self._discrete.reaction.slope_of(u, time))
        if STIFF < stiffness < np.inf and not self._stiff:
            self._stiff = True
            warn(
                f"The reaction is stiff at t = {time:.6g}: the step times its slope is "
                f"{stiffness:.3g}, and splitting is inaccurate above {STIFF:g}. Raise "
                f"time.steps to at least {np.ceil(self._time.steps * stiffness / 2):.0f}."
            )

    def bounded(self, state: State, step: int) -> None:
        """Stop at NaN, and where explicit convection makes the solution outgrow all its data."""
        self.finite(state.coefficients, step)
        if self._explicit and not self._reacts:
            largest, particular = self._discrete.broken.largest, state.particular
            rates = particular.load() - self._discrete.symmetric.sum(particular.moments)
            added = self._time.lengths[step - 1] * largest(rates @ state.weights)
            size = largest(self._discrete.mass.sum(state.moments))
            self._budget += added + (0 if self._budget else size)
            if size > BLOWN_UP * self._budget:
                raise self._failure(step, "blew up")

    def finite(self, values: Floats, step: int) -> Floats:
        """Return values, unless they are NaN or about to overflow."""
        if self._discrete.broken.largest(values) > OVERFLOW:
            raise self._failure(step, "blew up or turned NaN")
        return values

    def _failure(self, step: int, what: str) -> SolveError:
        remedy = "Raise time.steps"
        if self._explicit:
            remedy += ' or set time.convection = "implicit"'
        if self._reacts:
            remedy += ", and check that equation.reaction is defined and bounded for such u"
        time = self._time.instants[step]
        return SolveError(f"The solution {what} at t = {time:.6g} (step {step}). {remedy}.")
