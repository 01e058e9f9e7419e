"""Keeping Ctrl-C and SIGTERM from cutting a write in half."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI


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
def uninterrupted(comm: MPI.Comm) -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until all ranks have finished the block."""
    pending: list[int] = []
    with on_interruption(lambda number, frame: pending.append(number)):
        comm.Barrier()
        yield
        comm.Barrier()
    if pending:
        signal.raise_signal(pending[0])
