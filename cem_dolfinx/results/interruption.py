"""Leaving files whole when a run is cut short by a signal or an error."""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

#: The signals that stop a run: Ctrl-C, and those by which batch systems end a job or warn of that.
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
#: A second Ctrl-C is not put off. One within so many seconds is an echo, passed on by a launcher.
ECHO = 1.0
#: The seconds that a rank with an error waits for the others to have one too.
PATIENCE = 2.0
#: The seconds that a waiting rank sleeps between two tests of a barrier, to leave its core free.
_POLL = 0.002


class Stopped(BaseException):
    """All ranks have agreed to stop for a signal, and have left their files whole.

    Attributes:
        number: The signal.
    """

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


@dataclass(frozen=True)
class Stopping:
    """The command's handler of signals. Under it, a signal that was put off raises `Stopped`.

    With any other handler, `uninterrupted` ends by raising the signal again.

    Attributes:
        at_once: Takes the number of a signal that has not been put off.
    """

    at_once: Callable[[int], object]

    def __call__(self, number: int, frame: object) -> None:
        self.at_once(number)


class _Waiting:
    """A handler that keeps the first signal for later."""

    def __init__(self) -> None:
        self.number = 0
        self._impatient = signal.getsignal(signal.SIGINT)
        self._pressed: float | None = None

    def __call__(self, number: int, frame: Any) -> None:
        self.number = self.number or number
        if number == signal.SIGINT:
            self._pressed = self._pressed or time.monotonic()
            if time.monotonic() > self._pressed + ECHO and callable(self._impatient):
                self._impatient(number, frame)


@contextmanager
def on_interruption(
    handler: Callable[[int, Any], object], numbers: Iterable[signal.Signals] = SIGNALS
) -> Iterator[None]:
    """Handle some signals during the block. Only the main thread can."""
    numbers = numbers if _is_main_thread() else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def uninterrupted(comm: MPI.Comm) -> Iterator[Callable[[], int]]:
    """Put off the `SIGNALS` until the outermost such block ends. Then one on any rank reaches all.

    The block gets a collective function, which gives a signal that waits on any rank, or else 0.
    """
    outer = signal.getsignal(signal.SIGTERM)
    waiting = outer if isinstance(outer, _Waiting) and _is_main_thread() else _Waiting()

    def pending() -> int:
        return comm.allreduce(waiting.number, MPI.MAX)

    if waiting is outer:
        yield pending
        return
    with on_interruption(waiting, filter(_is_heeded, SIGNALS)):
        comm.Barrier()
        yield pending
        if (number := pending()) and isinstance(outer, Stopping):
            raise Stopped(number)
    if number := number or waiting.number:
        signal.raise_signal(number)


def _is_heeded(number: signal.Signals) -> bool:
    """Whether a signal stops this program. SIGUSR1 may have a handler in C, which Python hides."""
    handler = signal.getsignal(number)
    return callable(handler) or (handler == signal.SIG_DFL and number != signal.SIGUSR1)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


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
