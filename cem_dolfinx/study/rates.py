"""Observed rates of convergence. One that the runs do not determine is NaN."""

from math import isclose, log, nan

from cem_dolfinx.study.runner import Run

#: Patches that cover the domain leave relative errors of about this size, which give no rate.
ROUNDING = 1e-10


def rate(before: Run, after: Run, error: str, measure: str) -> float:
    """The factor by which an error falls per layer, or its order in ``H``, ``h`` or ``step``."""
    if before[measure] == after[measure] or not all(r[error] > ROUNDING for r in (before, after)):
        return nan
    gain = before[error] / after[error]
    if measure == "layers":
        return gain ** (1 / (after[measure] - before[measure]))
    return log(gain) / log(before[measure] / after[measure])


def richardson(first: Run, second: Run, third: Run, value: str, measure: str) -> float:
    """The order at which a value settles, from three runs whose measure changes by one ratio.

    It needs no reference: if q(h) = q + c hᵖ, then successive differences have that ratio to the p.
    """
    ratio = first[measure] / second[measure]
    earlier, later = first[value] - second[value], second[value] - third[value]
    if ratio == 1 or not isclose(ratio, second[measure] / third[measure]):
        return nan
    noise = 1e-12 * abs(third[value])
    if not (earlier * later > 0 and min(abs(earlier), abs(later)) > noise):
        return nan
    return log(earlier / later) / log(ratio)


def rate_name(measure: str) -> str:
    """What `rate` gives for a measure, in words."""
    return "factor per layer" if measure == "layers" else f"order in {measure}"
