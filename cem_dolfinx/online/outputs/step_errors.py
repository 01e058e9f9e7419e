"""What the length of the time steps adds to the error of a run, and the warning of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.discrete.norms import REST, Range
from cem_dolfinx.errors import warn
from cem_dolfinx.online.functionals.functional import Functional
from cem_dolfinx.online.run_norms import UNIFORM, RunError
from cem_dolfinx.parallel import Floats, Indices, Mask
from cem_dolfinx.problem.time import Time

#: The steps draw a warning if they make a run, or a probe, wrong by more than this share.
LARGE_STEP_ERROR = 0.05
#: A probe's error counts against its own change in the run, but against no less than this share of
#: the range of u, as a probe may see next to nothing.
LEAST_CHANGE = 0.1
#: A rule of thumb for the remedy aims at this error.
AIM = 0.02
#: An error is one of the start if it lies within so many steps of it.
EARLY_STEPS = 2
#: A run remembers so many sets of probes, which bounds the memory of one that moves them.
MOST_WATCHED = 64


@dataclass(frozen=True, eq=False)
class StepErrors:
    """The estimated errors that the steps' length causes, at some steps of a run.

    Attributes:
        steps: The numbers of those steps.
        run: The norms of the errors there, and of u.
        start: u at the start of the run, a broken function.
        measure: For the rows of some probes, u at the start and at those steps, and the errors at
            those steps, as ``[step, probe]``.
        is_abrupt: Whether each of them is the first after the start or a switch of the data.
        is_rough: Whether they come from a run with longer steps, and not one with shorter steps.
    """

    steps: Indices
    run: RunError
    start: Floats
    measure: Callable[[Functional], tuple[Floats, Floats]]
    is_abrupt: Mask
    is_rough: bool = False
    _probed: LRUCache = field(default_factory=lambda: LRUCache(MOST_WATCHED), init=False)

    def at_probes(self, functional: Functional) -> tuple[Floats, Floats]:
        """What `measure` gives. It is remembered, as a user may probe every step of a long run."""
        return self._probed.get(functional.key, lambda: self.measure(functional))

    @cached_property
    def in_l2(self) -> Floats:
        """The error at each step in L², over the largest norm of u less its level.

        The level is the start's value nearest to 0, so that kelvins do not hide an error. A run
        that comes to rest at once counts against a share of its start.
        """
        norms, values = self.run.norms, Range.of(self.run.norms.comm, self.start)
        level = float(np.clip(0.0, values.low, values.high))
        rounding = UNIFORM * abs(level) * np.sqrt(norms.volume)
        size = max(self.run.largest_l2(level), REST * norms.l2(self.start - level), rounding)
        return np.asarray(self.run.steps.l2_error) / (size or 1.0)


@dataclass(eq=False)
class Watched:
    """Some probes, and the first and the last step at which they were read."""

    functional: Functional
    points: Floats
    first: int
    last: int


class StepWatch:
    """Estimates the error of a run's steps on demand, and warns of it once.

    It remembers where the run was probed, since a probe can be far worse than the run as a whole.

    Args:
        time: The interval.
        estimate: Gives the errors up to a step, or beyond; if asked, not rough ones.
    """

    def __init__(self, time: Time, estimate: Callable[[int, bool], StepErrors]) -> None:
        self._time, self.estimate = time, lru_cache(2)(estimate)
        self._vetted: tuple[int, float] | None = None
        self._watched: dict[object, Watched] = {}
        self._has_warned = self._is_alone = False

    def note(self, functional: Functional, points: Floats, step: int) -> None:
        """Take note that a step was probed. If the run has been vetted, vet these probes now."""
        new = Watched(functional, points, step, step)
        if self._vetted:
            self._vet([new], *self._vetted)
        elif len(self._watched) < MOST_WATCHED or functional.key in self._watched:
            known = self._watched.setdefault(functional.key, new)
            known.first, known.last = min(known.first, step), max(known.last, step)

    def vet(self, step: int, height: float, *, is_alone: bool = False) -> None:
        """Warn if the steps up to one are too long.

        Args:
            step: The last step that counts.
            height: The range of u in the run.
            is_alone: Whether the user gets that step alone. Then the first step after an abrupt
                change counts only by what it leaves in the later ones.
        """
        self._is_alone = is_alone
        if step == self._time.steps:
            self._vetted = step, height
        self._vet(list(self._watched.values()), step, height)

    def _vet(self, watched: list[Watched], step: int, height: float) -> None:
        if self._has_warned:
            return
        errors = self.estimate(step, False)
        error, place, subject = _worst(errors, watched, height, self._is_alone)
        if error > LARGE_STEP_ERROR and errors.is_rough:  # a warning must not be a false alarm
            errors = self.estimate(step, True)
            error, place, subject = _worst(errors, watched, height, self._is_alone)
        if error > LARGE_STEP_ERROR:
            self._has_warned = True
            warn(_message(self._time, error, int(errors.steps[place]), subject))


def _worst(
    errors: StepErrors, watched: list[Watched], height: float, is_alone: bool
) -> tuple[float, int, str]:
    """The largest relative error of the run or of a probe, its place among the steps, and whose."""
    in_l2 = errors.in_l2.copy()
    if is_alone:
        in_l2[:-1][errors.is_abrupt[:-1]] = 0
    found = [(float(in_l2.max()), int(in_l2.argmax()), "u, in L²,")]
    for each in (each for each in watched if each.last):
        values, gaps = errors.at_probes(each.functional)
        sizes = np.maximum(np.ptp(values, axis=0), max(LEAST_CHANGE * height, np.finfo(float).tiny))
        first, last = (int(np.abs(errors.steps - n).argmin()) for n in (each.first, each.last))
        shares = np.abs(gaps[first : last + 1]) / sizes
        place, probe = np.unravel_index(shares.argmax(), shares.shape)
        point = ", ".join(f"{x:.9g}" for x in each.points[probe])
        found.append((float(shares.max()), first + int(place), f"the probe at ({point})"))
    return max(found)


def _message(time: Time, error: float, step: int, subject: str) -> str:
    """The warning of an error at some step, with the remedy."""
    when = f"t = {time.instants[step]:.6g}"
    if not np.isfinite(error):
        return f"The time steps are too long: up to {when}, a run with others failed. Use more."
    factor = int(np.ceil((error / AIM) ** (1 / time.tableau.stages)))
    remedy = f"Use about {factor} times as many steps"
    if time.scheme == "euler":
        remedy += ', or time.scheme = "sdirk2" if u need not keep its bounds'
    if step <= EARLY_STEPS < time.steps:
        remedy = (
            "The first step is too long for an abrupt start: begin with much shorter ones, by "
            "time.growth or earlier time.times, and use more steps"
        )
    return (
        f"The time steps are too long: they make {subject} wrong by about {100 * error:.0f} % at "
        f"{when}. {remedy}."
    )
