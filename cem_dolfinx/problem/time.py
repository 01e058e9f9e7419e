"""The time interval of a problem, and its steps."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cem_dolfinx.errors import InputError, choice, count, positive
from cem_dolfinx.fields.scalar import FieldLike
from cem_dolfinx.parallel import Floats
from cem_dolfinx.problem.tableau import TABLEAUS, Tableau

TIME_OPTIONS = {
    "scheme": tuple(TABLEAUS),
    "convection": ("implicit", "explicit"),
    "correctors": ("static", "evolving"),
    "splitting": ("state", "paper"),
}
#: The options of every fine solution, against which errors are measured.
FINE_OPTIONS: dict[str, Any] = {
    "convection": "implicit",
    "correctors": "static",
    "splitting": "state",
}
#: The value that each preset gives to the options that a `Time` leaves out.
TIME_PRESETS = {
    "default": FINE_OPTIONS | {"scheme": "sdirk2"},
    "paper": FINE_OPTIONS | {"scheme": "euler", "correctors": "evolving", "splitting": "paper"},
}
#: Data is read this share of its time inside the step. If it switches at the end of a step, the
#: step then sees its own side of the switch, however the times are rounded.
INSIDE = 1e-12
#: No step may be shorter than this share of the time at its end.
SHORTEST = 1e-9
#: Successive steps whose lengths differ by up to so many ulps of the time count as equally long.
_ULPS = 8


@dataclass(frozen=True)
class Time:
    """The interval from 0 to ``end``, and how to step through it.

    An option that is left out takes the value of the space's preset.

    Args:
        end: The final time.
        steps: The number of steps.
        initial: u at time 0.
        growth: Each step is this many times as long as the one before.
        times: The end of each step, in place of ``end`` and ``steps``.
        scheme: ``"sdirk2"`` (L-stable, second order) or ``"euler"`` (backward).
        convection: ``"implicit"``, the paper's CD-approach, or ``"explicit"``, its D-approach.
        correctors: ``"static"``, the steady correctors of the data at each time, or
            ``"evolving"``, the paper's parabolic ones.
        splitting: The boundary correction η of a reaction f: ``"state"`` for f(uⁿ), or
            ``"paper"`` for f(z), where z is the corrected lifting.

    Example:
        >>> cem.Time(1.0, 4).instants.tolist()
        [0.0, 0.25, 0.5, 0.75, 1.0]
        >>> cem.Time(7.0, 3, growth=2.0).lengths.round(6).tolist()
        [1.0, 2.0, 4.0]
    """

    end: float = 0.0
    steps: int = 0
    initial: FieldLike = 0.0
    _: KW_ONLY
    growth: float = 1.0
    times: Sequence[float] | None = None
    scheme: str | None = None
    convection: str | None = None
    correctors: str | None = None
    splitting: str | None = None

    def __post_init__(self) -> None:
        if self.times is not None:
            self._take_times()
        positive("time.end", self.end)
        count("time.steps", self.steps)
        positive("time.growth", self.growth)
        if self.growth != 1 and abs(np.log(self.growth)) * (self.steps - 1) > -np.log(SHORTEST):
            raise InputError(
                f"time.growth: {self.growth:g} over {self.steps} steps makes one of them over "
                f"{1 / SHORTEST:g} times another. Use a growth nearer to 1, or fewer steps."
            )
        for key, options in TIME_OPTIONS.items():
            if (value := getattr(self, key)) is not None:
                object.__setattr__(self, key, choice(f"time.{key}", value, options))

    @property
    def step(self) -> float:
        """The mean length of a step, the paper's τ."""
        return self.end / self.steps

    @cached_property
    def instants(self) -> Floats:
        """Time 0, and the end of each step."""
        if self.times is not None:
            return np.array([0.0, *self.times])
        if self.growth == 1:
            return np.arange(self.steps + 1) * self.end / self.steps
        sums = np.append(0, np.cumsum(float(self.growth) ** np.arange(self.steps)))
        return sums / sums[-1] * self.end

    @cached_property
    def lengths(self) -> Floats:
        """The length of each step. Lengths that differ by rounding alone are made equal."""
        lengths = np.diff(self.instants)
        if np.ptp(lengths) <= INSIDE * self.end:
            return np.full(self.steps, self.step)
        changes = np.abs(np.diff(lengths, prepend=np.inf)) > _ULPS * np.spacing(self.instants[1:])
        return lengths[changes][np.cumsum(changes) - 1]

    @property
    def is_uniform(self) -> bool:
        """Whether all steps have one length."""
        return not np.ptp(self.lengths)

    @property
    def tableau(self) -> Tableau:
        """The Butcher tableau of ``scheme``, or of the default scheme if none is named."""
        return TABLEAUS[self.scheme or TIME_PRESETS["default"]["scheme"]]

    @property
    def solves_per_length(self) -> float:
        """The number of stages for each length of step, which share one matrix."""
        return self.steps * self.tableau.stages / len(np.unique(self.lengths))

    def stage_times(self, fractions: Floats | None = None) -> Floats:
        """Time 0, and the times at which the data is read: just before the end of each stage.

        Args:
            fractions: The shares of a step at which the stages end; by default the scheme's.
        """
        fractions = self.tableau.fractions if fractions is None else fractions
        stages = self.instants[:-1, None] + self.lengths[:, None] * fractions
        return np.append(0, stages) * (1 - INSIDE)

    def with_steps(self, steps: int) -> "Time":
        """A copy with another number of steps, graded over the interval as the present ones are."""
        if steps == self.steps:
            return self
        if self.is_uniform:
            return replace(self, steps=steps, times=None)
        places = np.linspace(0, self.steps, count("time.steps", steps) + 1)[1:]
        times = np.interp(places, np.arange(self.steps + 1), self.instants)
        return replace(self, steps=steps, growth=1.0, times=times.tolist())

    def ending_at(self, instants: Floats) -> "Time":
        """A copy whose steps end at other instants."""
        return replace(self, end=0.0, steps=0, growth=1.0, times=instants.tolist())

    def halved(self) -> "Time":
        """A more accurate copy: each step cut in two, with the scheme of second order."""
        other = replace(self, scheme="sdirk2")  # the rest is set past the check of short steps
        ends = np.column_stack([self.instants[1:] - self.lengths / 2, self.instants[1:]])
        times = None if self.is_uniform else tuple(ends.ravel().tolist())
        for key, value in {"steps": 2 * self.steps, "growth": 1.0, "times": times}.items():
            object.__setattr__(other, key, value)
        return other

    def _take_times(self) -> None:
        try:
            times = np.array(self.times, dtype=float)
        except (TypeError, ValueError):
            times = np.empty((0, 0))
        if times.ndim != 1 or not np.isfinite(times).all() or not times.any():
            raise InputError("time.times: must be a list of finite numbers above 0")
        times = times[1:] if times[0] == 0 else times
        if (stuck := np.diff(times, prepend=0) <= SHORTEST * np.abs(times)).any():
            before, time = np.append(0, times)[stuck.argmax() :][:2]
            raise InputError(f"time.times: must rise from 0, but {time:.12g} follows {before:.12g}")
        derived = {"end": float(times[-1]), "steps": len(times), "growth": 1.0}
        for key, value in derived.items():
            if getattr(self, key) not in (value, getattr(Time, key)):
                raise InputError(f"time.{key}: cannot go with time.times, which fixes the steps")
            object.__setattr__(self, key, value)
        object.__setattr__(self, "times", tuple(times.tolist()))


def with_defaults(time: Time, preset: str, is_upwind: bool) -> Time:
    """An interval with a preset's value for each option that it leaves out."""
    # No linear scheme of second order keeps the bounds for all steps.
    defaults = TIME_PRESETS[preset] | ({"scheme": "euler"} if is_upwind else {})
    unset = {key: value for key, value in defaults.items() if getattr(time, key) is None}
    return replace(time, **unset)  # type: ignore[arg-type]
