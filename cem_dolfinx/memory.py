"""A quick refusal of what cannot fit in memory, and the return of what is no longer needed."""

import ctypes
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import total

#: Where Linux names the control groups of this process, and where it keeps their limits.
OWN_CGROUPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_memory(comm: MPI.Comm) -> float:
    """The bytes that every rank can count on: its share of the machine's or a cgroup's limit."""
    limits = {"machine": psutil.virtual_memory().total}
    for file in _limit_files():
        with suppress(OSError, ValueError):  # there is no limit, or it reads "max"
            limits[str(file)] = int(file.read_text())
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    sharers = Counter(machine.allreduce(list(limits)))
    machine.Free()
    return float(total(comm, min(size / sharers[name] for name, size in limits.items()), MPI.MIN))


def require_memory(comm: MPI.Comm, needed: float, remedy: str) -> None:
    """Raise if a rank needs more bytes than it has. ``remedy`` starts with the key to blame."""
    if needed > (available := available_memory(comm)):
        raise InputError(
            f"{remedy}. It needs about {needed / 1e9:.3g} GB a rank, "
            f"and a rank has {available / 1e9:.3g} GB"
        )


def return_freed_memory() -> None:
    """Give freed arrays back to the system. The GNU allocator keeps those that lie among others."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _limit_files() -> Iterator[Path]:
    """The files with the memory limits of this process's cgroups and their parents, v2 and v1."""
    entries = ["0::/"]
    with suppress(OSError):
        entries += OWN_CGROUPS.read_text().splitlines()
    for entry in entries:
        _, controllers, path = entry.split(":", 2)
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield CGROUPS / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield CGROUPS / controllers / folder / "memory.limit_in_bytes"
