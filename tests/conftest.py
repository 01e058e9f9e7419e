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
