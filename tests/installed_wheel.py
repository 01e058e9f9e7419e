"""The core tests, against a wheel beside another DOLFINx. Only `make test-conda` runs these."""

import shutil
import sys
from pathlib import Path

from test_ranks import SHORT, run
from threadpoolctl import threadpool_info

import cem_dolfinx


def test_the_package_and_mpirun_are_those_of_the_environment():
    assert Path(cem_dolfinx.__file__).is_relative_to(sys.prefix)
    assert Path(shutil.which("mpirun")).is_relative_to(sys.prefix)


def test_openblas_is_the_only_blas():
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    assert [pool["internal_api"] for pool in pools] == ["openblas"]


def test_the_short_pass_and_all_golden_cases_and_saved_files_on_two_ranks():
    whole = ("test_golden.py", "test_saving.py")
    run(2, [*whole, *(test for test in SHORT if not test.startswith(whole))], "--durations=25")
