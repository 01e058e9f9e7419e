"""A small cache that frees the PETSc objects which drop out of it."""

from collections.abc import Callable, Hashable
from typing import Any


class LRUCache:
    """The few most recently used results of some computation. Those that drop out are destroyed."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._items: dict[Hashable, Any] = {}

    def get[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """The cached result for a key, or else ``compute()``, which may push out the oldest."""
        if key not in self._items:
            self.shrink(self._size - 1)
        self._items[key] = self._items.pop(key) if key in self._items else compute()
        return self._items[key]

    def shrink(self, size: int = 0) -> None:
        """Drop the oldest results, until so many are left."""
        while len(self._items) > size:
            oldest = self._items.pop(next(iter(self._items)))
            if hasattr(oldest, "destroy"):
                oldest.destroy()
