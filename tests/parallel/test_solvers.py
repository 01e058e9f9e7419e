"""PETSc's options change how a system is solved, and never its solution."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import channels, fixed

import cem_dolfinx as cem
from cem_dolfinx.solvers import Options, Solver, serial_matrix


@pytest.mark.parametrize("pc", ["gamg", "bjacobi"])
def test_an_inexact_pc_for_the_reference_gets_a_krylov_method(comm, pc):
    problem = channels(comm, 24)
    solution = cem.FineSpace(problem, petsc_options={"fine_pc_type": pc}).solve()
    assert solution.error(cem.FineSpace(problem).solve())["energy"] < 1e-6


@pytest.mark.parametrize("prefix", ["patch_", "coarse_", "spectral_st_", "lifting_"])
def test_so_does_one_under_any_other_prefix(comm, prefix):
    problem, given = channels(comm, 24), {"coarse": (3, 3), "layers": 1, "patch_group": 1}
    direct = fixed(problem, **given).solve(estimate=False)
    options = {f"{prefix}pc_type": "jacobi" if prefix == "lifting_" else "sor"}
    solution = fixed(problem, **given, petsc_options=options).solve(estimate=False)
    assert solution.error(direct)["energy"] < 1e-5


def test_an_inexact_pc_that_is_asked_for_alone_draws_a_warning(comm):
    options = {"fine_pc_type": "jacobi", "fine_ksp_type": "preonly"}
    with pytest.warns(cem.AccuracyWarning, match="'jacobi' just once"):
        cem.FineSpace(channels(comm, 8, diffusion=1.0), petsc_options=options)


def test_every_column_must_converge():
    matrix = serial_matrix(sp.diags_array(np.arange(1.0, 9), format="csr"))
    options = Options("test_", {"pc_type": "none", "ksp_max_it": 2})
    with Solver(matrix, options) as solver, pytest.raises(cem.SolveError, match="did not converge"):
        solver.solve(np.column_stack([np.ones(8), np.zeros(8)]))
