"""Observed rates of convergence. One that the runs do not determine is NaN."""

from math import isclose, log, nan

from cem_dolfinx.study.runner import Run

#: Patches that cover the domain leave relative errors of about this size, which give no rate.
ROUNDING = 1e-10
#: A value that changes by less than this share of itself has settled, but for rounding.
SETTLED = 1e-12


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

    If q(h) = q + c hᵖ, then p = log((q₁ − q₂) / (q₂ − q₃)) / log(h₁ / h₂): no reference is needed.
    """
    ratio = first[measure] / second[measure]
    earlier, later = first[value] - second[value], second[value] - third[value]
    if ratio == 1 or not isclose(ratio, second[measure] / third[measure]):
        return nan
    noise = SETTLED * abs(third[value])
    if not (earlier * later > 0 and min(abs(earlier), abs(later)) > noise):
        return nan
    return log(earlier / later) / log(ratio)


def rate_name(measure: str) -> str:
    """The name of the rate in a measure: "factor per layer", or one like "order in H"."""
    return "factor per layer" if measure == "layers" else f"order in {measure}"
