"""The tests in ``parallel/`` run on one rank with all others, and here on two and three."""

import subprocess
import sys
from pathlib import Path

import pytest

PARALLEL = Path(__file__).parent / "parallel"

#: Three ranks crawl on two cores, so they run only where an uneven split can matter.
UNEVEN = ["assembly", "basis", "case_box", "golden", "meshes", "partition", "saving", "stable"]


@pytest.mark.parametrize(
    ("ranks", "tests"),
    [
        (2, [""]),
        (
            3,
            [
                *(f"test_{name}.py" for name in UNEVEN),
                "test_convergence.py::test_each_cell_type_converges_with_a_full_tensor",
            ],
        ),
    ],
    ids=["2", "3"],
)
def test_on_several_ranks(ranks, tests):
    # -x and mpi4py's runner end all ranks when one fails, where the others would wait for it.
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py", "-m", "pytest"]
    command += ["-x", "-q", "-p", "no:cacheprovider", *(str(PARALLEL / test) for test in tests)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=3000)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-3000:]
    assert result.stdout.count(" passed") == ranks
