"""How long loops tell a caller, such as a progress bar, how far they are."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

#: Called on each rank with a label, the number of items that the rank has done, and their total.
type Progress = Callable[[str, int, int], None]


def silent(label: str, done: int, count: int) -> None:
    """Report nothing."""


def tracked[T](items: Collection[T], label: str, progress: Progress) -> Iterator[T]:
    """Iterate over items, and report before each one and after the last."""
    for done, item in enumerate(items):
        progress(label, done, len(items))
        yield item
    progress(label, len(items), len(items))


@contextmanager
def under_way(label: str, progress: Progress) -> Iterator[None]:
    """Report a block as a loop of one item."""
    progress(label, 0, 1)
    yield
    progress(label, 1, 1)
