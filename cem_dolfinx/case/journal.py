"""What a run notes as it goes: the files it reads, the time of each stage, and its warnings."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from cem_dolfinx.errors import AccuracyWarning
from cem_dolfinx.progress import Progress, silent, under_way


class Journal:
    """The notes of one run, on one rank.

    Args:
        progress: Told how far the long loops are.
        announce: Told each warning, the first time that it comes.

    Attributes:
        fields: A line about each file that was read, by its key.
        seconds: The time spent in each stage.
        warnings: The text of each warning, once.
    """

    def __init__(
        self, progress: Progress = silent, announce: Callable[[str], object] = lambda text: None
    ) -> None:
        self.progress, self._announce = progress, announce
        self.fields: dict[str, str] = {}
        self.seconds: dict[str, float] = defaultdict(float)
        self.warnings: list[str] = []

    def warn(self, text: str) -> None:
        """Note a warning and announce it, unless it has come before."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._announce(text)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Count the block's time towards a stage."""
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start

    @contextmanager
    def running(self, stage: str) -> Iterator[None]:
        """Time a block, and tell the progress that it is under way."""
        with under_way(stage, self.progress), self.timing(stage):
            yield

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Note each `AccuracyWarning` of the block, which Python then does not show."""
        show = warnings.showwarning

        def note(message: Any, category: type[Warning], *place: Any, **named: Any) -> None:
            if issubclass(category, AccuracyWarning):
                self.warn(str(message))
            else:
                show(message, category, *place, **named)

        with warnings.catch_warnings(action="always", category=AccuracyWarning):
            warnings.showwarning = note
            yield
