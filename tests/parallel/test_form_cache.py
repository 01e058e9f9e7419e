"""Forms compile whatever the ranks find in their caches."""

import pytest
import ufl
from dolfinx import fem

import cem_dolfinx as cem
from cem_dolfinx.kernels import binaries
from cem_dolfinx.kernels.forms import compile_form


@pytest.mark.parametrize("lost", ["*.cached", "*.c", "*.so"])
@pytest.mark.quick_cases("*.cached")
def test_caches_that_are_not_shared_and_lose_a_file(comm, tmp_path, monkeypatch, lost):
    """A job may be killed between two files, and scratch disks purge those that nobody reads."""
    cache = tmp_path / str(comm.rank)
    monkeypatch.setattr(binaries, "cache_folder", lambda: cache)
    form = 3 * ufl.dx(cem.box_mesh(comm, (2, 2)))
    for _ in range(2):
        assert comm.allreduce(fem.assemble_scalar(compile_form(form))) == pytest.approx(3)
        (file,) = cache.glob(f"*/{lost}")
        file.unlink()
