"""A warning of data that comes and goes within one step, where no stage may see it."""

import numpy as np
from mpi4py import MPI

from cem_dolfinx.errors import warn
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.time import INSIDE, Time

#: A pulse goes beyond the values at both ends of its step by this share of the data's range.
PULSE = 0.2


def inner_times(time: Time, budget: int, numbers: list[float]) -> Floats:
    """Times inside the steps at which to look for a pulse.

    Args:
        time: The interval.
        budget: About how many times, though each step gets one.
        numbers: Those in the data's formula, which may be the times of a very short pulse.
    """
    each = max(1, budget // time.steps)
    regular = time.instants[:-1, None] + time.lengths[:, None] * (np.arange(each) + 0.5) / each
    marks = np.unique(np.abs(numbers))
    times = np.concatenate([regular.ravel(), marks, (marks[:-1] + marks[1:]) / 2])
    times = times[(times > 0) & (times < time.end)]
    steps = np.searchsorted(time.instants, times)
    gaps = np.minimum(times - time.instants[steps - 1], time.instants[steps] - times)
    return np.sort(times[gaps > 10 * INSIDE * times])


def end_times(time: Time) -> Floats:
    """The times just inside the start of each step, and then those just inside its end."""
    starts = time.instants[:-1] + INSIDE * time.instants[1:]
    return np.append(starts, time.instants[1:] * (1 - INSIDE))


def first_pulse(comm: MPI.Comm, time: Time, times: Floats, values: Floats) -> float:
    """The first of some `inner_times` at which a signal has a pulse; infinite if none.

    Args:
        comm: The ranks.
        time: The interval.
        times: The inner times.
        values: The signal at those, and then at the `end_times`, with a row for each of its points.
    """
    inside, starts, ends = np.hsplit(values, [len(times), len(times) + time.steps])
    starts, ends = (x[:, np.searchsorted(time.instants, times) - 1] for x in (starts, ends))
    with np.errstate(invalid="ignore"):
        beyond = np.abs(inside - inside.clip(np.minimum(starts, ends), np.maximum(starts, ends)))
        heights = total(comm, np.sum(values - values.min(axis=1, keepdims=True), axis=0))
        noise = 1e-9 * total(comm, np.abs(values).sum(axis=0)).max()
        found = total(comm, beyond.sum(axis=0)) > PULSE * heights.max() + noise
    return float(times[found].min(initial=np.inf))


def warn_of_pulse(key: str, time: Time, when: float) -> None:
    """Warn that the data of some key has a pulse."""
    step = np.searchsorted(time.instants, when)
    warn(
        f"{key} comes and goes within the step from t = {time.instants[step - 1]:.6g} to "
        f"{time.instants[step]:.6g}, so the steps miss it or misjudge its amount. Raise "
        "time.steps, or let steps end where it switches, with time.times."
    )
