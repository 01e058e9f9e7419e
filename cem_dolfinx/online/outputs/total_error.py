"""The whole error of a solution: that of its space, of the mesh and of the time steps."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from cem_dolfinx.discrete.norms import FLAT, Range
from cem_dolfinx.online.functionals import fluxes
from cem_dolfinx.online.outputs.guaranteed_bound import Hypercircle
from cem_dolfinx.online.outputs.pressure import Pressure
from cem_dolfinx.online.systems.state import State
from cem_dolfinx.parallel import total
from cem_dolfinx.solvers import Options


class TotalError(TypedDict):
    """The error of a solution against the exact solution of its problem.

    Attributes:
        energy: The error in the energy norm, over the variation of the exact u.
        bound: Whether that and the intervals are guaranteed. Otherwise they are estimates.
        probes: An interval [low, high] for the exact u at each probe. A bound gives none.
        flux: By name, an interval for each exact flux that has one.
    """

    energy: float
    bound: bool
    probes: list[list[float]]
    flux: dict[str, list[float]]


def bounded(
    state: State, pressure: Pressure, options: Options, names: Sequence[str]
) -> TotalError | None:
    """The guaranteed error of a steady head, from the fine one that `Pressure.corrected` gives.

    It is None if the data is too rough for a bound, or the error too large for a relative one.
    """
    if (found := Hypercircle(pressure, options).guarantee()) is None:
        return None
    norms, p = state.system.norms, pressure.state.fine
    values = Range.of(state.system.comm, p)
    size = norms.scale(p) if values.width <= FLAT * values.size else found.size
    if not size > 0:
        return None
    # The fine solution's error is orthogonal to the fine space, which holds the state's own error.
    error = np.hypot(found.error, norms.energy(state.fine - p))
    intervals = _between_two_heads(state, found.energy, names) if found.energy else {}
    return TotalError(energy=float(error / size), bound=True, probes=[], flux=intervals)


def _between_two_heads(
    state: State, energy: tuple[float, float], names: Sequence[str]
) -> dict[str, list[float]]:
    """The intervals of the fluxes that take up all of one of two fixed heads.

    Such a flux is ∫ A∇u·∇u, which lies in the interval ``energy``, over the heads' difference.
    """
    system, u, intervals = state.system, state.fine, {}
    broken, heads = system.broken, Range.of(system.comm, u[system.broken.fixed])
    at_low = broken.fixed & (u <= heads.low + FLAT * heads.size)
    at_high = broken.fixed & (u >= heads.high - FLAT * heads.size)
    if total(system.comm, np.sum(broken.fixed & (at_low == at_high))):  # one head, or over two
        return {}
    ends = energy[0] * (1 - FLAT), energy[1] * (1 + FLAT)  # with room for rounding
    for name in names:
        loads = fluxes.flux(system, name).loads
        assert loads is not None
        test = loads[[0]].toarray()[0]
        for sign, nodes in ((1, at_low), (-1, at_high)):
            if broken.largest(test - nodes) <= FLAT:
                intervals[name] = sorted(sign * each / heads.width for each in ends)
    return intervals


def around(value: float, closer: float) -> list[float]:
    """An interval for an exact number: centred on a closer value, and reaching to the first one."""
    return sorted([float(value), float(2 * closer - value)])
