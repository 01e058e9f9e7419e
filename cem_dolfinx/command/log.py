"""Progress as plain lines, for a standard error that is not a terminal."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta

#: The pause between two lines is PAUSE_SHARE of the time so far, kept within PAUSES (in seconds).
PAUSES, PAUSE_SHARE = (10.0, 600.0), 0.05


class ProgressLog:
    """A `Progress` that writes a line when a label first comes, and otherwise after a pause.

    A line names the loops that are under way, from the outermost inwards.

    Args:
        write: Takes each line.
        clock: Gives the time in seconds.
    """

    def __init__(
        self, write: Callable[[str], object], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._write, self._clock = write, clock
        self._start = self._written = clock()
        self._loops: list[_Loop] = []
        self._named: set[str] = set()

    def __call__(self, label: str, done: int, count: int) -> None:
        now = self._clock()
        loop = self._leave(label)
        if done >= count:
            return
        if loop is not None and done > loop.done:
            loop.advance(done, count, now)
        elif loop is None or (done, count) != (loop.done, loop.count):
            loop = _Loop(label, done, count)
        self._loops.append(loop)
        elapsed = now - self._start
        pause = min(max(PAUSE_SHARE * elapsed, PAUSES[0]), PAUSES[1])
        if label not in self._named or now - self._written >= pause:
            self._named.add(label)
            self._written = now
            self._write(f"[{_hours(elapsed)}] {': '.join(map(str, self._loops))}")

    def _leave(self, label: str) -> "_Loop | None":
        """Take out the loop with a label, and those inside it, which have ended without a word."""
        for depth, loop in enumerate(self._loops):
            if loop.label == label:
                del self._loops[depth:]
                return loop
        return None


@dataclass
class _Loop:
    """How far a loop is.

    Attributes:
        is_open: Whether its count has changed, so that its end is not known.
        first: The items done and the clock after the loop's first advance. The pace is measured
            from there, as the first items may include a factorisation.
        left: The seconds that the loop still needs, once it has a pace.
    """

    label: str
    done: int
    count: int
    is_open: bool = False
    first: tuple[int, float] | None = None
    left: float | None = None

    def advance(self, done: int, count: int, now: float) -> None:
        self.is_open |= count != self.count
        self.done, self.count = done, count
        if self.first is None:
            self.first = done, now
        else:
            self.left = (count - done) * (now - self.first[1]) / (done - self.first[0])

    def __str__(self) -> str:
        if self.count == 1:
            return self.label
        if self.is_open:
            return f"{self.label} {self.done:,} so far"
        left = "" if self.left is None else f" ({_hours(self.left)} left)"
        return f"{self.label} {self.done:,} of {self.count:,}{left}"


def _hours(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
