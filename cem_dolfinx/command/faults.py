"""How the command ends when something goes wrong: with one message, and on all ranks."""

import os
import time
import traceback
from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

from cem_dolfinx.command.terminal import Terminal
from cem_dolfinx.errors import InputError, SolveError
from cem_dolfinx.results.interruption import (
    PATIENCE,
    Stopped,
    Stopping,
    all_arrive,
    on_interruption,
)
from cem_dolfinx.storage.drafts import discard_drafts

#: The seconds that mpirun gets to pass a message on, before an abort.
RELAY = 0.2
#: Rank r waits TURN · min(r, LAST_TURN) seconds before it speaks, so that one message comes, soon.
TURN, LAST_TURN = 0.5, 4
#: After a signal, the exit status is this plus the signal's number, as in the shell.
SIGNALLED = 128


def guarded(work: Callable[[], None], terminal: Terminal) -> int:
    """Do some work on all ranks, and return the exit status.

    An error that all ranks meet is told once. One that only some meet aborts all, since the others
    would wait for them forever.
    """
    comm = terminal.comm.Dup()
    try:
        with on_interruption(Stopping(lambda number: _stop(number, terminal))):
            try:
                work()
            except Stopped as stop:
                if comm.rank == 0:
                    terminal.fail(_farewell(stop.number, terminal))
                return comm.bcast(SIGNALLED + stop.number)
            except Exception as error:
                return _fail(error, comm, terminal)
        return 0
    finally:
        comm.Free()


def _fail(error: Exception, comm: MPI.Comm, terminal: Terminal) -> int:
    status, message = _explained(error)
    if notes := getattr(error, "__notes__", None):
        message = " ".join([f"{message.rstrip('.')}.", *notes])
    if not all_arrive(comm, PATIENCE + _turn(comm)):
        terminal.fail(f"on rank {comm.rank}: {message}")
        time.sleep(RELAY)
        comm.Abort(status)
    if comm.rank == 0:
        terminal.fail(message)
    return comm.bcast(status)


def _explained(error: Exception) -> tuple[int, str]:
    match error:
        case InputError():
            return 2, str(error)
        case SolveError():
            return 1, str(error)
        case OSError():
            place = f"{error.filename}: " if error.filename else ""
            return 1, f"{place}{error.strerror or error}"
        case MemoryError():
            return 1, "out of memory; use more machines, or fewer cells, modes or layers"
    if os.environ.get("CEM_DOLFINX_TRACEBACK"):
        return 1, "".join(traceback.format_exception(error)).rstrip()
    cause = f"{type(error).__name__}: {error}"
    return 1, f"unexpected {cause} (CEM_DOLFINX_TRACEBACK=1 shows where)"


def _stop(number: int, terminal: Terminal) -> None:
    """End at once. Unwinding would close files together with ranks that may be stuck in a wait."""
    discard_drafts()
    time.sleep(_turn(terminal.comm))
    with suppress(Exception):
        terminal.fail(_farewell(number, terminal))
    os._exit(SIGNALLED + number)


def _farewell(number: int, terminal: Terminal) -> str:
    return f"{Stopped(number)}. {terminal.farewell()}".strip()


def _turn(comm: MPI.Comm) -> float:
    """This rank's delay in seconds, so that the lowest rank speaks first and then ends all."""
    return TURN * min(comm.rank, LAST_TURN)
