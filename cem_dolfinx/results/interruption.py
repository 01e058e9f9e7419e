"""Leaving files whole when a run is cut short by Ctrl-C, SIGTERM or an error."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

#: The seconds that a rank with an error waits for the others to have one too.
PATIENCE = 2.0
#: The seconds that a waiting rank sleeps between two tests of a barrier, to leave its core free.
_POLL = 0.002


@contextmanager
def on_interruption(handler: Callable[[int, Any], object]) -> Iterator[None]:
    """Handle Ctrl-C and SIGTERM during the block. Only the main thread can."""
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def uninterrupted(comm: MPI.Comm) -> Iterator[Callable[[], bool]]:
    """Put off Ctrl-C and SIGTERM until all ranks have finished the block.

    The block gets a collective function, which tells whether a signal waits on any rank.
    """
    pending: list[int] = []
    with on_interruption(lambda number, frame: pending.append(number)):
        comm.Barrier()
        yield lambda: bool(comm.allreduce(len(pending)))
        comm.Barrier()
    if pending:
        signal.raise_signal(pending[0])


@contextmanager
def salvaging(comm: MPI.Comm, salvage: Callable[[], None]) -> Iterator[None]:
    """Call a collective function if the block fails on all ranks. On fewer, it would hang."""
    apart = comm.Dup()
    try:
        yield
    except Exception:
        if all_arrive(apart, PATIENCE):
            with suppress(OSError):
                salvage()
        raise
    finally:
        apart.Free()


def all_arrive(comm: MPI.Comm, seconds: float) -> bool:
    """Whether all ranks make this call within some seconds. Nothing else may use ``comm``."""
    barrier, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL)
    return True
