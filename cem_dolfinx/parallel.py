"""Communication: errors that reach every rank, and moving arrays between ranks."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import la
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.signedinteger[Any]]
type Mask = NDArray[np.bool_]

_lasting: list[MPI.Comm] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks, which all meshes on those ranks share.

    PETSc frees a parallel object that Python has dropped only when asked to, on that object's
    communicator. A mesh's own would be out of reach by then, and the object would stay forever.
    """
    for known in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    return _lasting[-1]


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(error, root=first)
        raise error if error is not None and comm.rank == first else shared


def total(comm: MPI.Comm, local: Any, op: MPI.Op = MPI.SUM) -> NDArray[Any]:
    """Reduce an array over the ranks, entry by entry."""
    result = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of the ranks before this one."""
    return sum(comm.allgather(count)[: comm.rank])


def deliver[T](comm: MPI.Comm, parcels: Mapping[int, T]) -> list[T]:
    """Send ``parcels[r]`` to rank ``r``. Return what arrives, in the order of the senders."""
    wide = pkl5.Intracomm(comm)  # messages beyond 2 GB, and no copy of the arrays in them
    senders = np.flatnonzero(comm.alltoall([r in parcels for r in range(comm.size)]))
    requests = [wide.isend(parcel, int(r)) for r, parcel in parcels.items() if r != comm.rank]
    arrived = [parcels[r] if r == comm.rank else wide.recv(source=r) for r in senders.tolist()]
    pkl5.Request.waitall(requests)
    return arrived


def route(comm: MPI.Comm, rows: NDArray[Any], ranks: Indices) -> NDArray[Any]:
    """Send each row of an array to its rank. Return the rows that arrive."""
    parcels = {int(r): rows[ranks == r] for r in np.unique(ranks)}
    return np.concatenate([rows[:0], *deliver(comm, parcels)])


def joined(comm: MPI.Comm, rows: NDArray[Any]) -> NDArray[Any]:
    """The rows of all ranks on the first, even beyond 2 GB. The other ranks get none."""
    return np.concatenate([rows[:0], *deliver(comm, {0: rows})])


def shared_sum(index_map: Any, indices: Indices, values: Floats | None = None) -> Floats:
    """Sum values (ones by default) into the local entries of an index map, over all ranks."""
    vector = la.vector(index_map)
    vector.array[:] = np.bincount(indices, values, len(vector.array))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def distinct(arrays: Iterable[Indices]) -> Indices:
    """The sorted union of integer arrays. Sorting is far faster than `np.unique`'s hashing."""
    numbers = np.sort(np.concatenate([np.empty(0, np.int64), *arrays]))
    return numbers[np.diff(numbers, prepend=-1) > 0]


def places_in(known: Indices, wanted: Indices) -> Indices:
    """Where some numbers stand among others that ascend; -1 for those that are not there."""
    if not len(known):
        return np.full(len(wanted), -1)
    places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return np.where(known[places] == wanted, places, -1)


def scrambled(keys: Indices, seed: int = 0) -> Floats:
    """Numbers in [0, 1) that look random, but depend on the keys alone and not on the rank."""
    state = keys.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53


class Gather:
    """A fixed pattern that reads rows of an array which is spread over the ranks in blocks.

    Args:
        comm: The ranks.
        size: The number of rows that this rank owns.
        wanted: The global numbers of the rows that this rank reads. They may repeat.
    """

    def __init__(self, comm: MPI.Comm, size: int, wanted: Indices) -> None:
        self.comm = comm
        starts = np.cumsum([0, *comm.allgather(size)])
        rows, self._position = np.unique(wanted, return_inverse=True)
        self._reads = np.diff(np.searchsorted(rows, starts))
        self._serves = np.array(comm.alltoall(self._reads.tolist()))
        self._served = self._move(rows, self._reads, self._serves) - starts[comm.rank]
        self._merge = _summation(self._position, len(rows))
        self._accumulate = _summation(self._served, size)

    def read(self, owned: NDArray[Any]) -> NDArray[Any]:
        """Return the wanted rows."""
        return self._move(owned[self._served], self._serves, self._reads)[self._position]

    def add(self, values: Floats) -> Floats:
        """Sum values, one for each wanted row, at the owners: the transpose of `read`."""
        return self._accumulate @ self._move(self._merge @ values, self._reads, self._serves)

    def _move(self, rows: NDArray[Any], sends: Indices, receives: Indices) -> NDArray[Any]:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((receives.sum(), *rows.shape[1:]), rows.dtype)
        self.comm.Alltoallv(
            [np.ascontiguousarray(rows), sends * width], [arrived, receives * width]
        )
        return arrived


def _summation(targets: Indices, size: int) -> sp.csc_array:
    count = len(targets)
    return sp.csc_array((np.ones(count), targets, np.arange(count + 1)), shape=(size, count))
