"""Time and memory, as the slowest and the largest rank see them."""

import resource
import time
from collections.abc import Callable

from mpi4py import MPI


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    """The result of some work, and its seconds."""
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    result = work()
    return result, MPI.COMM_WORLD.allreduce(time.perf_counter() - start, MPI.MAX)


def peak_gb() -> float:
    """The peak resident memory so far."""
    kibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return MPI.COMM_WORLD.allreduce(kibibytes * 1024 / 1e9, MPI.MAX)
