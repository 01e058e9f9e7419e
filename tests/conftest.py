import os
from pathlib import Path

import pytest

import cem_dolfinx  # noqa: F401  (loads MPI before PETSc)

DATA = Path(__file__).parents[2] / "shared" / "data"
# Lines of progress would be among the warnings and errors that tests read.
os.environ["CEM_DOLFINX_NO_PROGRESS"] = "1"


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm, tmp_path_factory):
    """A temporary folder that is the same on all ranks."""
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)


@pytest.fixture
def data():
    """The folder of public data sets, which are not ours to ship."""
    if not DATA.is_dir():
        pytest.skip("the public data sets are not beside this checkout")
    return DATA


@pytest.hookimpl(tryfirst=True)  # before -m looks at the marks
def pytest_collection_modifyitems(items):
    """Slow are also the tests of the public data sets, and the cases that `quick_cases` omits."""
    for item in items:
        quick = item.get_closest_marker("quick_cases")
        omitted = quick and not any(f"{item.callspec.id}-".startswith(f"{i}-") for i in quick.args)
        if omitted or "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
