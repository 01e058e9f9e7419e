"""The rows of a table that sets measures beside their targets."""

from collections.abc import Callable

from benchmarks.running import fraction, share

TARGETS = "measure", "figures", "figure", "target", "verdict"


def number(value: float) -> str:
    """A figure with three digits."""
    return f"{value:.3g}"


def row(
    measure: str, figures: str, value: float, target: float, text: Callable[[float], str] = number
) -> tuple[str, ...]:
    """A value that should be at most its target, and the ``figures`` that it comes from."""
    verdict = "met" if value <= target else "**missed**"
    return measure, figures, text(value), f"≤ {text(target)}", verdict


def ratio(measure: str, ours: float, theirs: float, target: float) -> tuple[str, ...]:
    """The `row` of a ratio of seconds."""
    return row(measure, share(ours, theirs)[0], ours / theirs, target, fraction)
