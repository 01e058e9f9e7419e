"""The reaction's part of Strang splitting: an ordinary differential equation at each site."""

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.parallel import Floats

#: The most Runge-Kutta steps in half a time step. A reaction that needs more has blown up.
MOST_SUBSTEPS = 2000


def slope(discrete: DiscreteProblem, u: Floats, time: float) -> Floats:
    """∂ rate / ∂u at the reaction's sites, for a broken function."""
    return discrete.reaction.slope(discrete.reaction.at(u), time)


def half_step(
    discrete: DiscreteProblem, w: Floats, eta: Floats, time: float, span: float
) -> Floats:
    """Follow w′ = rate(w) − η at the reaction's sites for a span, by classical Runge-Kutta steps.

    The steps shrink with the reaction's stiffness. The result is NaN if they get too many.
    """
    reaction = discrete.reaction

    def rate(values: Floats) -> Floats:
        return reaction.rate(values, time) - eta

    with np.errstate(all="ignore"):
        for _ in range(MOST_SUBSTEPS):
            stiffness = discrete.broken.largest(reaction.slope(w, time))
            if stiffness == np.inf:
                break
            h = span / max(1.0, np.ceil(2 * span * stiffness))
            k1 = rate(w)
            k2 = rate(w + h / 2 * k1)
            k3 = rate(w + h / 2 * k2)
            w = w + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(w + h * k3))
            if h == span:
                return w
            span -= h
    return np.full_like(w, np.nan)
