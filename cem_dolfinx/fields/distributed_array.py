"""An array of which each rank holds a share, and from which any rank can take any entry."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from cem_dolfinx.parallel import Floats, Gather, Indices, Mask, total


@dataclass(frozen=True)
class Shares:
    """Deals the entries of an array to the ranks, in runs of equal length.

    The entries are numbered in the order in which they lie in memory. So the share of an array
    that is mapped from a file is one stretch of the file, however its axes have been moved.

    Attributes:
        comm: The ranks. All of them must call the methods, except `of` and `cut`.
        shape: The shape of the whole array.
        order: The array's axes, from the slowest in memory to the fastest.
    """

    comm: MPI.Comm
    shape: tuple[int, ...]
    order: tuple[int, ...]

    @staticmethod
    def of(comm: MPI.Comm, array: NDArray[Any]) -> "Shares":
        """The shares of an array, none of whose entries is read."""
        order = sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))
        return Shares(comm, array.shape, tuple(order))

    @property
    def size(self) -> int:
        """The number of all entries."""
        return math.prod(self.shape)

    @property
    def own(self) -> range:
        """The numbers of this rank's entries."""
        return range(*self._starts[self.comm.rank :][:2])

    def cut(self, array: NDArray[Any]) -> NDArray[Any]:
        """A flat copy of this rank's share of an array. The rest is not read."""
        return np.asarray(array).transpose(self.order).flat[self.own.start : self.own.stop]

    def whole(self, share: Floats) -> Floats:
        """The array that the shares make up, on every rank."""
        entries = np.empty(self._stored_shape)
        self.comm.Allgatherv(share, [entries, np.diff(self._starts)])
        return np.ascontiguousarray(entries.transpose(np.argsort(self.order)))

    def distributed(self, share: Floats) -> "DistributedArray":
        """The array that the shares make up, as a view that leaves each share on its rank."""
        strides = [math.prod(self._stored_shape[place + 1 :]) for place in np.argsort(self.order)]
        return DistributedArray(self.comm, share, self.shape, tuple(strides))

    def count(self, marked: Mask) -> int:
        """How many entries are marked in all shares."""
        return int(total(self.comm, np.count_nonzero(marked)))

    def first(self, marked: Mask, share: NDArray[Any]) -> tuple[tuple[int, ...], float]:
        """The lowest marked index in the whole array, and the entry there, on every rank."""
        places, found = np.flatnonzero(marked), []
        if places.size:
            stored = np.unravel_index(self.own.start + places, self._stored_shape)
            index = [stored[place] for place in np.argsort(self.order)]
            lowest = np.ravel_multi_index(index, self.shape).argmin()
            found.append((tuple(int(i[lowest]) for i in index), float(share[places[lowest]])))
        return min(self.comm.allreduce(found))

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.order)

    @property
    def _starts(self) -> list[int]:
        return [self.size * rank // self.comm.size for rank in range(self.comm.size + 1)]


@dataclass(frozen=True)
class DistributedArray:
    """A view of entries that `Shares` has dealt. NaN stands for no data.

    Attributes:
        comm: The ranks.
        share: This rank's entries.
        shape: The shape of the view.
        strides: By how much the number of an entry grows along each axis.
        start: The number of the view's first entry.
    """

    comm: MPI.Comm
    share: Floats
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    start: int = 0

    def __getitem__(self, index: tuple[Indices, ...]) -> np.ma.MaskedArray:
        """The entries at an array of indices for each axis. All ranks must ask."""
        numbers = self.start + np.array(self.strides) @ np.array(index)
        return np.ma.masked_invalid(Gather(self.comm, len(self.share), numbers).read(self.share))

    def layer(self, axis: int, index: int) -> "DistributedArray":
        """The view at one index along an axis."""
        shape, strides = list(self.shape), list(self.strides)
        del shape[axis]
        start = self.start + index * strides.pop(axis)
        return replace(self, shape=tuple(shape), strides=tuple(strides), start=start)
