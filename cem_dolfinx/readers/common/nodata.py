"""The marks that stand for no data: those that are declared, and the usual ones."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.parallel import Floats, Mask

#: What loggers, well logs and GIS write for a missing value.
_USUAL = [-999, -999.25, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -9999.999, -99999]
_USUAL += [-99999.9, -99999.99, -999999, -(2.0**15), -(2.0**31), -(2.0**63)]
#: Marks that are also ordinary readings, and so count only at twice the size of all others.
_POSSIBLE = [-99, -99.9, -99.99, -99.999, -777, -888, -6999, -7999, -8888, -9998, -32767, -9999999]
_POSSIBLE += [99.99, 999, 999.9, 999.99, 6999, 9999, 9999.9, 9999.99, 32767, 65535, 99999, 999999]
_POSSIBLE += [-1e10, -1e20, 1e20]
#: Marks of no data lie beyond this size, as MODFLOW's 1e30 and the largest float32 do. Headers and
#: people round them, so they match within this relative tolerance.
_HUGE, _HUGE_RTOL = 9.9e29, 1e-5


def marked(entries: NDArray[Any], mark: float | None) -> Mask:
    """Where the entries equal a mark, in their own precision."""
    if mark is None:
        return np.zeros(entries.shape, bool)
    if _HUGE < abs(mark) < math.inf:
        return np.isclose(entries.astype(np.float64), mark, _HUGE_RTOL, 0)
    return np.asarray(entries == float(mark))


def _among(values: Floats, marks: list[float]) -> Mask:
    """Where the values are marks, also as single precision has them: -999.900024 for -999.9."""
    return np.isin(values.clip(-_HUGE, _HUGE).astype(np.float32), np.array(marks, np.float32))


def usual_marks(values: Floats) -> Floats:
    """The distinct values that are more often a mark of no data than a value."""
    is_huge = np.isfinite(values) & (abs(values) > _HUGE)
    return np.unique(values[_among(values, _USUAL) | is_huge])


def likely_marks(readings: Floats) -> Floats:
    """The `usual_marks` among some readings, and the rarer marks that lie far from the others."""
    usual, possible = usual_marks(readings), _among(readings, _POSSIBLE)
    others = abs(readings[~possible & ~np.isin(readings, usual) & ~np.isnan(readings)])
    far = abs(readings) > 2 * others.max() if others.size else False
    return np.union1d(usual, readings[possible & far])
