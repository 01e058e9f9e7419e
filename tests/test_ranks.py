"""The tests in ``parallel/`` run on one rank with all others, and here on two and three."""

import subprocess
import sys
from pathlib import Path

import pytest

PARALLEL = Path(__file__).parent / "parallel"


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks):
    # -x and mpi4py's runner end all ranks when one fails, where the others would wait for it.
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py", "-m", "pytest"]
    command += ["-x", "-q", "-p", "no:cacheprovider", str(PARALLEL)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=1500)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-3000:]
    assert result.stdout.count(" passed") == ranks
