"""A warning of data that comes and goes within one step, where no stage may see it."""

from collections.abc import Sequence

import numpy as np

from cem_dolfinx.discrete.loads.load_term import LoadTerm, Weight, evaluated, key_of
from cem_dolfinx.errors import warn
from cem_dolfinx.fields.formula.parser import Formula
from cem_dolfinx.fields.time_series import Series
from cem_dolfinx.parallel import Floats, collective, total
from cem_dolfinx.problem.time import INSIDE, Time

#: A pulse goes beyond the values at both ends of its step by the first share of the data's range,
#: plus the second of the data's size, which keeps rounding from counting.
PULSE, _NOISE = 0.2, 1e-9
#: About how many times are tried, the fewer the more each costs: for a field in x and t, for a
#: callable of t, and for a formula in t or a series.
_FIELD_TIMES, _CALLABLE_TIMES, _QUICK_TIMES = 400, 4000, 100_000
#: A time within this share of itself from the end of a step belongs to that end.
_AT_END = 10 * INSIDE


def warn_of_pulse(term: LoadTerm, weight: Weight, time: Time) -> None:
    """Warn of the first step inside which a term goes well beyond its values at both ends."""
    comm, instants = term.comm, time.instants
    if term.field.varies_in_time:
        inner = _inner_times(time, _FIELD_TIMES, term.field.formula_numbers)
    elif isinstance(weight, Series):
        inner = _inner_times(time, _QUICK_TIMES, weight.times.tolist())
    elif isinstance(weight, str):
        inner = _inner_times(time, _QUICK_TIMES, Formula(weight, "t").numbers)
    else:
        inner = _inner_times(time, _CALLABLE_TIMES, [])
    times = np.r_[inner, instants[:-1] + INSIDE * instants[1:], instants[1:] * (1 - INSIDE)]
    if term.field.varies_in_time:
        values = term.trace(times)
    else:
        with collective(comm):
            values = evaluated(weight, times)[None]

    steps = np.searchsorted(instants, inner) - 1
    inside, starts, ends = np.hsplit(values, [len(inner), len(inner) + time.steps])
    starts, ends = starts[:, steps], ends[:, steps]
    with np.errstate(invalid="ignore"):
        beyond = np.abs(inside - inside.clip(np.minimum(starts, ends), np.maximum(starts, ends)))
        heights = total(comm, np.sum(values - values.min(axis=1, keepdims=True), axis=0))
        noise = _NOISE * total(comm, np.abs(values).sum(axis=0)).max()
        found = steps[total(comm, beyond.sum(axis=0)) > PULSE * heights.max() + noise]
    if len(found):
        warn(
            f"{key_of(term.slot)} comes and goes within the step from t = {instants[found[0]]:.6g} "
            f"to {instants[found[0] + 1]:.6g}, so the steps miss it or misjudge its amount. Raise "
            "time.steps, or let steps end where it switches, with time.times."
        )


def _inner_times(time: Time, budget: int, numbers: Sequence[float]) -> Floats:
    """Times inside the steps at which to look for a pulse.

    Args:
        time: The steps of the run.
        budget: About how many evenly spread times to take. Each step gets at least one.
        numbers: The numbers in the data's formula or table of times, which may bound a short pulse.
    """
    each = max(1, budget // time.steps)
    regular = time.instants[:-1, None] + time.lengths[:, None] * (np.arange(each) + 0.5) / each
    marks = np.unique(np.abs(numbers))
    times = np.concatenate([regular.ravel(), marks, (marks[:-1] + marks[1:]) / 2])
    times = times[(times > 0) & (times < time.end)]
    steps = np.searchsorted(time.instants, times)
    gaps = np.minimum(times - time.instants[steps - 1], time.instants[steps] - times)
    return np.sort(times[gaps > _AT_END * times])
