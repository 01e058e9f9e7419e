"""How many of an element's lowest modes are kept."""

from typing import NamedTuple

import numpy as np

from cem_dolfinx.offline.modes.dense import REPEATED
from cem_dolfinx.parallel import Floats

#: ``modes = "auto"`` keeps the eigenvalues below this. A uniform square has 0, 0.41, 0.41, 0.82.
THRESHOLD = 0.6
#: A frugal choice keeps more than a uniform cube's `CUBE_MODES` only if they lie below `FRUGAL`.
FRUGAL, CUBE_MODES = 0.3, 4
#: Eigenvalues that differ by less than this share are one cluster, which "auto" keeps whole.
CLUSTER = 0.02
#: A gap between eigenvalues counts as zero below this share of the spectrum's scale.
ZERO_GAP = 1e-9


class Choice(NamedTuple):
    """How many modes to keep: ``modes``, or else about ``most`` at most, as the spectrum says."""

    modes: int | None
    most: int
    frugal: bool

    def kept(self, values: Floats) -> int:
        """How many to keep of some lowest eigenvalues. A conjugate pair stays whole."""
        kept = self.modes or _choose(values.real, self.most, self.frugal)
        return kept + int(values[kept - 1].imag > 0)


def are_tied(low: float, high: float, share: float, floor: float) -> bool:
    """Whether two eigenvalues differ by at most ``share`` · |high| + `ZERO_GAP` · ``floor``."""
    return high - low <= share * abs(high) + ZERO_GAP * floor


def _choose(values: Floats, most: int, frugal: bool) -> int:
    """The number of modes that ``"auto"`` keeps."""
    needed, useful = np.searchsorted(values, [FRUGAL, THRESHOLD]).tolist()
    kept = max(1, min(useful, most, max(needed, CUBE_MODES) if frugal else most))
    while kept < len(values) and are_tied(values[kept - 1], values[kept], CLUSTER, 1.0):
        if kept >= 2 * most and not are_tied(values[kept - 1], values[kept], REPEATED, 1.0):
            break
        kept += 1
    return kept
