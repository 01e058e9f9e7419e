"""A quick refusal of what cannot fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import total

#: Where a container or a batch job states its limit.
CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_memory(comm: MPI.Comm) -> float:
    """The memory of a machine over the number of ranks on it, at its least, in bytes."""
    memory = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        memory = min(memory, int(CGROUP_LIMIT.read_text()))
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = memory / machine.size
    machine.Free()
    return float(total(comm, share, MPI.MIN))


def require_memory(comm: MPI.Comm, needed: float, remedy: str) -> None:
    """Raise if a rank needs more bytes than it has. ``remedy`` starts with the key to blame."""
    if needed > (available := available_memory(comm)):
        raise InputError(
            f"{remedy}. It needs about {needed / 1e9:.3g} GB a rank, "
            f"and a rank has {available / 1e9:.3g} GB"
        )
