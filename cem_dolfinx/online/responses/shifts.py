"""The shifts of the responses, chosen adaptively as by Druskin and Simoncini (2011).

In a rational Krylov space with the shifts σⱼ and the Ritz values λⱼ, the residual of the problem
(𝒜 + zM) u = data is proportional to ∏ |z − σⱼ| / |z + λⱼ|. The next shift is |z| where that is
largest, among the rates that the run can see.
"""

import numpy as np

from cem_dolfinx.online.responses.inputs import RunInputs
from cem_dolfinx.online.subspace import Subspace

#: The worst z is sought among so many rates, in geometric progression.
CANDIDATES = 100
#: Slow rates count more by this power, as they last for many steps.
LASTING = 0.25
#: The shifts lie on a ladder, so that solves share their set-up. Its rungs are this far apart.
RUNG = 4.0
#: The Ritz values are computed anew when the space has grown by this factor.
STALE = 1.02
#: Ritz values count up to this multiple of the fastest rate: the steps damp any faster mode.
VISIBLE = 3
#: |z − σ| counts as at least this share of |z|, so that its logarithm is finite at a shift.
NEAREST = 1e-9


class Shifts:
    """Chooses the shift of each response. A shift serves one response for each shape.

    Args:
        inputs: The data of the run.
        rungs: The most different shifts to use.

    Attributes:
        middle: The shift halfway between the fastest rate and the slowest.
    """

    def __init__(self, inputs: RunInputs, rungs: int) -> None:
        lengths, self._shapes = inputs.lengths, len(inputs.weights)
        fastest = 1 / (inputs.time.tableau.gamma * lengths.min())
        slowest = min(2 / lengths.sum(), fastest / 2)
        rungs = min(rungs, int(np.ceil(np.log(fastest / slowest) / np.log(RUNG))))
        self._rates = np.geomspace(fastest, slowest, CANDIDATES)
        self._ladder = np.geomspace(fastest, slowest, rungs, endpoint=False)
        self.middle = float(self._ladder[rungs // 2])
        self._taken: list[float] = []
        self._ritz = np.zeros(0, complex)

    def next(self, space: Subspace) -> float:
        """The shift of the next response."""
        is_used_up = len(self._taken) % self._shapes == 0
        self._taken.append(self._best(space) if is_used_up else self._taken[-1])
        return self._taken[-1]

    def _best(self, space: Subspace) -> float:
        """The rung nearest to the worst z. Where convection carries u, that is a frequency iω."""
        if space.size - space.given > STALE * len(self._ritz):
            operator, mass, _ = (matrix[:, space.given :] for matrix in space.matrices(space.size))
            values = np.linalg.eigvals(np.linalg.solve(mass, operator))
            self._ritz = np.abs(values.real) + 1j * values.imag
        seen = self._ritz[np.abs(self._ritz) < VISIBLE * self._rates[0]]
        travels = np.any(np.abs(seen.imag) > seen.real / 2)
        points = self._rates[:, None] * (1j if travels else 1)
        shifts = self._taken[: len(self._ritz)]
        zeros = np.log(np.abs(points - shifts) + NEAREST * np.abs(points)).sum(axis=1)
        poles = np.log(np.abs(points + self._ritz)).sum(axis=1)
        residuals = (zeros - poles) / self._shapes - LASTING * np.log(self._rates)
        rate = self._rates[residuals.argmax()]
        return float(self._ladder[np.abs(np.log(self._ladder / rate)).argmin()])
