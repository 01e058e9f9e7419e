"""Files that are whole or absent: each is written as a draft, which then takes its place."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from mpi4py import MPI

from cem_dolfinx.parallel import collective

#: The random bytes in the name of a draft. A process id would not do: two machines or containers
#: that write to one folder may have the same.
_NAME_BYTES = 8
_unfinished: set[Path] = set()


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name a file in the errors of a block that writes it."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"cannot write: {error.strerror or error}", str(path)) from None


@contextmanager
def drafting(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """An empty file for some ranks to fill. It replaces ``path`` if the block ends well."""
    draft = path.with_name(f".{path.name}.{comm.bcast(secrets.token_hex(_NAME_BYTES))}.partial")
    _unfinished.add(draft)
    try:
        with collective(comm), writing(path):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.touch(exist_ok=False)
        yield draft
        with collective(comm), writing(path):
            if comm.rank == 0:
                draft.replace(path)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()
        _unfinished.remove(draft)


def discard_drafts() -> None:
    """Remove the drafts that this process is at work on, before it ends without unwinding."""
    for draft in list(_unfinished):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def editing(path: Path) -> Iterator[IO[bytes]]:
    """Open a file to change it. What the block writes is on the disk when it ends."""
    with path.open("r+b") as stream:
        yield stream
        stream.flush()
        os.fsync(stream.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """The open draft of a file that this rank writes alone."""
    with drafting(MPI.COMM_SELF, path) as draft, writing(path), editing(draft) as stream:
        yield stream
