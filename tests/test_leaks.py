"""Many solves and many spaces in one process. Run as a script, this prints what they took."""

import gc
import json
import subprocess
import sys

import psutil
import pytest

import cem_dolfinx as cem


def measure():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD

    def problem():
        boundary = [cem.Boundary("all", "dirichlet", "x")]
        return cem.Problem(
            cem.box_mesh(comm, (12, 12)), diffusion=1.0, source=1.0, boundary=boundary
        )

    def usage():
        """Megabytes, and the communicators that can still be made (of at most 2,048 in MPICH)."""
        gc.collect()
        spare = []
        try:
            while len(spare) < 4000:
                spare.append(comm.Dup())
        except MPI.Exception:
            pass
        for each in spare:
            each.Free()
        return psutil.Process().memory_info().rss / 1e6, len(spare)

    def growth(work, times):
        for index in range(times):
            if index == times // 5:  # by now the caches are warm
                before = usage()
            work(index)
        after = usage()
        return after[0] - before[0], before[1] - after[1]

    space = cem.MultiscaleSpace(problem(), coarse=(2, 2), modes=2, layers=1)

    def solve(index):
        fully = index % 10 == 0  # a source and the estimate take most of the time
        return space.solve(source=float(fully), values=[float(index)], estimate=fully).u

    results = {
        "solves": growth(solve, 3000),
        "spaces": growth(lambda i: cem.MultiscaleSpace(problem()).solve().flux("top"), 100),
    }
    if comm.rank == 0:
        print(json.dumps(results))


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_neither_memory_nor_communicators_leak(ranks):
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__]
    output = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True).stdout
    for name, (megabytes, communicators) in json.loads(output).items():
        assert megabytes < 10, name
        assert communicators <= 4, name


if __name__ == "__main__":
    measure()
