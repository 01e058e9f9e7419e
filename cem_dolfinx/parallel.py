"""Communication: errors that reach every rank, and moving arrays between ranks."""

import gc
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, Protocol
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from dolfinx import la
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray
from petsc4py import PETSc

from cem_dolfinx.errors import SolveError

type Floats = NDArray[np.float64]
type Indices = NDArray[np.signedinteger[Any]]
type Mask = NDArray[np.bool_]

#: SplitMix64's increment, and the shift and the factor of its two rounds of mixing.
_GAMMA, _ROUNDS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
#: So many communicators must be free before more are taken. A new mesh or factorisation, and the
#: vectors that come and go until the next check, need under half of that.
SPARE_COMMUNICATORS = 32
#: So many factorisations and work matrices stay ready. Each has up to 5 of MPICH's 2,048.
MOST_HOLDERS = 100


class Holder(Protocol):
    """An object that holds communicators for the sake of speed alone."""

    def release(self) -> None:
        """Free the communicators. The object takes new ones if it is used again."""


class _Ranks:
    """A lasting communicator, and the holders on it by serial numbers that all ranks agree on."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self.serials = comm.Dup(), count()
        self.holders: WeakValueDictionary[int, Holder] = WeakValueDictionary()

    @staticmethod
    def of(comm: MPI.Comm) -> "_Ranks | None":
        same = (MPI.IDENT, MPI.CONGRUENT)
        return next((ranks for ranks in _lasting if ranks.comm.Compare(comm) in same), None)

    def release(self, kept: int) -> None:
        """Release all holders but the latest few. Python may have collected one on some ranks."""
        own = dict(self.holders)
        everywhere = sorted(set(own).intersection(*self.comm.allgather(list(own))), reverse=True)
        for serial in everywhere[kept:]:
            self.holders.pop(serial).release()


_lasting: list[_Ranks] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks, which all meshes on those ranks share.

    PETSc frees a parallel object that Python has dropped only when asked to, on that object's
    communicator. A mesh's own would be out of reach by then, and the object would stay forever.
    """
    return _ranks(comm).comm


def _ranks(comm: MPI.Comm) -> _Ranks:
    if (ranks := _Ranks.of(comm)) is None:
        _lasting.append(ranks := _Ranks(comm))
    return ranks


def admit(comm: MPI.Comm, holder: Holder) -> None:
    """Make room for a holder that is about to take communicators, by releasing the oldest.

    All ranks of ``comm`` must call this. Work that one rank of a mesh does alone is not counted.
    """
    if (ranks := _Ranks.of(comm)) is not None:
        ranks.release(MOST_HOLDERS - 1)
        require_communicators(comm)
        ranks.holders[next(ranks.serials)] = holder


def require_communicators(comm: MPI.Comm) -> None:
    """Raise on all ranks if few communicators are left, even after freeing all that can go.

    DOLFINx and MUMPS would abort the program on finding none.
    """
    ranks = _ranks(comm)
    if _has_spare(ranks.comm):
        return
    gc.collect()
    PETSc.garbage_cleanup(ranks.comm)
    if not _has_spare(ranks.comm):
        ranks.release(0)
    if not _has_spare(ranks.comm):
        raise SolveError(
            "MPI is running out of communicators. Each mesh, restricted domain and function space "
            "holds some, and on several ranks so does each fem.Function, for as long as a problem, "
            "a space, a solution or its u refers to it. Make those once, outside the loop; or let "
            "go of earlier samples, and keep only numbers, such as solution.u.x.array.copy()."
        )


def _has_spare(comm: MPI.Comm) -> bool:
    """Whether `SPARE_COMMUNICATORS` more can be made. MPI has no way to tell but to try."""
    made = []
    with suppress(MPI.Exception):
        for _ in range(SPARE_COMMUNICATORS):
            made.append(comm.Dup())
    for each in made:
        each.Free()
    return bool(total(comm, int(len(made) == SPARE_COMMUNICATORS), MPI.MIN))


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
    """The sum of ``count`` over the ranks before this one."""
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
    """The sorted union of arrays of integers ≥ 0. Sorting is far faster than `np.unique`."""
    numbers = np.sort(np.concatenate([np.empty(0, np.int64), *arrays]))
    return numbers[np.diff(numbers, prepend=-1) > 0]


def numbered(values: Indices) -> tuple[Indices, Indices]:
    """``np.unique(values, return_inverse=True)`` for integers ≥ 0, but faster."""
    bits = len(values).bit_length()
    if int(values.max(initial=0)) >> (63 - bits):
        return np.unique(values, return_inverse=True)
    tagged = values.astype(np.int64) << bits  # one sort with tags is far faster than `np.argsort`
    tagged |= np.arange(len(values))
    tagged.sort()
    ascending, places = tagged >> bits, np.empty(len(values), np.intp)
    is_new = np.append(True, ascending[1:] > ascending[:-1])[: len(values)]
    places[tagged & (1 << bits) - 1] = np.cumsum(is_new) - 1
    return ascending[is_new], places


def places_in(known: Indices, wanted: Indices) -> Indices:
    """The index of each wanted number in the ascending array ``known``, or -1 if absent."""
    if not len(known):
        return np.full(len(wanted), -1)
    places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return np.where(known[places] == wanted, places, -1)


def scrambled(keys: Indices, seed: int = 0) -> Floats:
    """Numbers in [0, 1) that look random, but depend on the keys alone and not on the rank."""
    state = keys.astype(np.uint64) + np.uint64((seed + 1) * _GAMMA % 2**64)
    for shift, factor in _ROUNDS:
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53  # the top 53 bits, which a float64 holds exactly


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
        local = wanted - starts[comm.rank]
        is_local = (local >= 0) & (local < size)
        self._local, self._remote = local * is_local, np.flatnonzero(~is_local)
        rows, self._position = numbered(wanted[self._remote])
        self._reads = np.diff(np.searchsorted(rows, starts))
        self._serves = np.array(comm.alltoall(self._reads.tolist()))
        self._served = self._move(rows, self._reads, self._serves) - starts[comm.rank]
        self._own = _summation(local[is_local], is_local, size)
        self._merge = _summation(self._position, np.ones(len(self._remote), bool), len(rows))

    def read(self, owned: NDArray[Any]) -> NDArray[Any]:
        """Return the wanted rows of the whole array, given the rows that this rank owns."""
        arrived = self._move(owned[self._served], self._serves, self._reads)
        if len(self._remote) == len(self._local):
            return arrived[self._position]
        rows = owned.take(self._local, axis=0)
        rows[self._remote] = arrived[self._position]
        return rows

    def add(self, values: Floats) -> Floats:
        """Sum values, one for each wanted row, at the owners: the transpose of `read`."""
        sums, leaving = self._own @ values, self._merge @ values[self._remote]
        np.add.at(sums, self._served, self._move(leaving, self._reads, self._serves))
        return sums

    def _move(self, rows: NDArray[Any], sends: Indices, receives: Indices) -> NDArray[Any]:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((receives.sum(), *rows.shape[1:]), rows.dtype)
        leaving = np.ascontiguousarray(rows)
        self.comm.Alltoallv([leaving, sends * width], [arrived, receives * width])
        return arrived


def _summation(targets: Indices, chosen: Mask, size: int) -> sp.csc_array:
    """The matrix that adds the chosen entries of a vector into their targets."""
    indices = targets.astype(np.int32), np.append(0, np.cumsum(chosen)).astype(np.int32)
    return sp.csc_array((np.ones(len(targets)), *indices), shape=(size, len(chosen)))
