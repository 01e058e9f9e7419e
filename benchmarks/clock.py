"""Time and memory, as the slowest and the largest rank see them."""

import resource
import statistics
import time
from collections.abc import Callable

from mpi4py import MPI

from benchmarks.running import TURNS


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    """The result of some work, and its seconds."""
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    result = work()
    return result, MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX)


def in_turns(*works: Callable[[], object]) -> list[float]:
    """The median seconds of each work. A machine's speed drifts, so they take turns."""
    turns = [[timed(work)[1] for work in works] for _ in range(TURNS)]
    return [statistics.median(seconds) for seconds in zip(*turns, strict=True)]


def peak_gb() -> float:
    """The peak resident memory so far."""
    kibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return MPI.COMM_WORLD.allreduce(kibibytes * 1024 / 1e9, MPI.MAX)
