"""The reaction's part of Strang splitting: an ordinary differential equation at each node."""

import numpy as np

from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.discrete import DiscreteProblem

#: The most Runge-Kutta steps in half a time step. A reaction that needs more has blown up.
MOST_SUBSTEPS = 2000


def slope(discrete: DiscreteProblem, u: Floats, time: float) -> Floats:
    """∂ reaction / ∂u at each copy of a node, by a forward difference."""
    react, points = discrete.problem.react, discrete.broken.points
    delta = 1e-7 * (np.abs(u) + 1e-3 * (discrete.broken.largest(u) or 1.0))
    with np.errstate(all="ignore"):
        return (react(u + delta, points, time) - react(u, points, time)) / delta


def half_step(
    discrete: DiscreteProblem, u: Floats, eta: Floats, time: float, span: float
) -> Floats:
    """Follow w′ = reaction(w) − η from u for a span, by classical Runge-Kutta steps.

    The steps shrink with the reaction's stiffness. The result is NaN if they get too many.
    """

    def rate(w: Floats) -> Floats:
        return discrete.problem.react(w, discrete.broken.points, time) - eta

    with np.errstate(all="ignore"):
        for _ in range(MOST_SUBSTEPS):
            stiffness = discrete.broken.largest(slope(discrete, u, time))
            if stiffness == np.inf:
                break
            h = span / max(1.0, np.ceil(2 * span * stiffness))
            k1 = rate(u)
            k2 = rate(u + h / 2 * k1)
            k3 = rate(u + h / 2 * k2)
            u = u + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(u + h * k3))
            if h == span:
                return u
            span -= h
    return np.full_like(u, np.nan)
