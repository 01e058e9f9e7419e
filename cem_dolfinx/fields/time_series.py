"""A value in time, from a table."""

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.parallel import Floats

#: A row within this share of a step from the step's end counts as at that end, as a table gives its
#: times to a few digits only.
_SNAP = 1e-3
#: A table may fall short of either end of a run by this share of the run, as its times are rounded.
_SHORT = 1e-6


class Series:
    """A value that is the same everywhere, and follows a table in time.

    It may stand for any field that depends on time, for the rate or the value of a well, and for
    a weight in `Separable`. Before the first row and after the last, the nearest one holds.

    Args:
        times: The times of the rows, rising.
        values: The value at each of those times.
        hold: Whether each value holds until the next row. Otherwise it is linear between rows.

    Example:
        >>> cem.Series([0, 2], [10, 30])([1, 5]).tolist()
        [20.0, 30.0]
        >>> cem.Series([0, 2], [10, 30], hold=True)([1, 2]).tolist()
        [10.0, 30.0]
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, *, hold: bool = False) -> None:
        try:
            self.times, self.values = np.array([times, values], dtype=float)
        except (TypeError, ValueError):
            raise InputError("series: needs as many numbers for times as for values") from None
        self.hold = bool(hold)
        if self.times.ndim != 1 or not self.times.size:
            raise InputError("series: its times and values must be lists that are not empty")
        if not np.isfinite([self.times, self.values]).all():
            raise InputError("series: its times and values must be finite")
        if (stuck := np.diff(self.times) <= 0).any():
            before, time = self.times[stuck.argmax() :][:2]
            raise InputError(f"series: its times must rise, but {time:.12g} follows {before:.12g}")

    def __call__(self, times: ArrayLike) -> Floats:
        """The values at some times."""
        if not self.hold:
            return np.interp(np.asarray(times, float), self.times, self.values)
        return self.values[(np.searchsorted(self.times, times, side="right") - 1).clip(min=0)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Series) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def on_steps(self, instants: Floats) -> "Series":
        """A copy of a held series whose switches near the end of a step lie exactly there.

        A table gives its times to a few digits, and a switch just before the end of a step would
        count for a whole stage.
        """
        after = np.searchsorted(instants, self.times).clip(1, len(instants) - 1)
        start, end = instants[after - 1], instants[after]
        nearest = np.where(self.times - start < end - self.times, start, end)
        times = np.where(np.abs(self.times - nearest) < _SNAP * (end - start), nearest, self.times)
        is_valid = self.hold and (np.diff(times) > 0).all()
        return Series(times, self.values, hold=True) if is_valid else self

    def warn_if_short(self, key: str, end: float) -> None:
        """Warn if a run up to some time needs values that the table does not give."""
        first, last = self.times[[0, -1]]
        if first > _SHORT * end or (not self.hold and last < (1 - _SHORT) * end):
            warn(
                f"{key}: the series goes from t = {first:.6g} to {last:.6g}, but the run from 0 to "
                f"{end:.6g}. Beyond it, its nearest value holds. Add rows to cover the run."
            )

    @property
    def _content(self) -> tuple[bytes, bytes, bool]:
        return self.times.tobytes(), self.values.tobytes(), self.hold
