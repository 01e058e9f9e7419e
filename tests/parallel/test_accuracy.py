"""Automatic choices, the error estimate, the tolerance, the preconditioner and enrichment."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from models import G, channels, cylinder, fixed, localized
from mpi4py import MPI

import cem_dolfinx as cem

WALLS = [cem.Boundary("all", "dirichlet", G)]


def block(comm):
    mesh, medium = cem.box_mesh(comm, (64, 8, 8), size=(8, 1, 1)), cem.channel_medium((64, 16, 16))
    return cem.Problem(mesh, diffusion=medium[4:12, 4:12], source=1.0, boundary=WALLS)


CASES = {
    "contrast 1e2": (lambda comm: channels(comm, 96, contrast=1e2), (8, 8)),
    "contrast 1e8": (lambda comm: channels(comm, 96, contrast=1e8), (8, 8)),
    "no flow": (lambda comm: channels(comm, 96, contrast=1e6, velocity=None), (8, 8)),
    "speed 200": (
        lambda comm: channels(comm, 96, velocity=[160, 120], boundary=WALLS, stabilization="supg"),
        (8, 8),
    ),
    "unstructured": (cylinder, 40),
    "3-D": (block, (16, 2, 2)),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    build, coarse = CASES[request.param]
    problem = build(MPI.COMM_WORLD)
    return problem, coarse, cem.FineSpace(problem).solve()


@pytest.mark.quick_cases("contrast 1e8", "3-D")
def test_automatic_choices_and_a_tolerance_meet_their_targets(case):
    problem, _, reference = case
    space = localized(cem.MultiscaleSpace(problem))
    assert space.settings["localization"] == "stable"
    assert space.solve().error(reference)["energy"] <= 1e-3
    assert not any(
        value in (None, "auto") for k, value in space.settings.items() if k != "tolerance"
    )
    solution = space.solve(tolerance=1e-5)
    assert solution.error(reference)["energy"] <= 1e-5
    assert solution.iterations <= 30


@pytest.mark.parametrize(("modes", "layers"), [(3, 1), (1, 2)])
@pytest.mark.quick_cases("contrast 1e8")
def test_poor_settings_are_estimated_and_warned_of(case, modes, layers):
    problem, coarse, reference = case
    space = fixed(problem, coarse=coarse, modes=modes, layers=layers, patch_group=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = space.solve()
    error = solution.error(reference)["energy"]
    assert 1 / 3 < solution.error_estimate / error < 3
    remedies = 'Use localization = "stable", or more layers'
    assert error < 0.03 or any(remedies in str(warning.message) for warning in caught)


def test_channels_get_more_modes_than_plain_elements(comm):
    medium = np.ones((48, 48))
    medium[1:12:2, 1:11] = 1e6  # six separate channels in the first element
    space = cem.MultiscaleSpace(
        channels(comm, diffusion=medium, velocity=None, boundary=WALLS), coarse=(4, 4)
    )
    assert len(space.eigenfunctions(0)) >= 6
    assert [value for value, _ in space.eigenfunctions(10)] == pytest.approx(
        [0, 0.4136, 0.4136], abs=1e-4
    )


def test_a_tolerance_from_a_poor_start(comm):
    problem = channels(comm, contrast=1e6)
    solution = fixed(problem, modes=5, layers=2, patch_group=1).solve(tolerance=1e-8)
    assert solution.error(cem.FineSpace(problem).solve())["energy"] <= 1e-8
    assert 3 < solution.iterations < 60


def test_a_tolerance_below_rounding_is_reported(comm):
    problem = channels(comm, contrast=1e8)
    with pytest.warns(cem.AccuracyWarning, match="Rounding keeps"):
        solution = cem.MultiscaleSpace(problem, tolerance=1e-14).solve()
    assert 1e-14 < solution.error_estimate < 1e-8


@pytest.mark.parametrize("method", ["gmres", "cg"])
def test_the_preconditioner_in_a_linear_problem(comm, method):
    problem = channels(
        comm, contrast=1e6, velocity=None, source=1.0, boundary=[cem.Boundary("all", "dirichlet")]
    )
    space = problem.function_space
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    walls = fem.locate_dofs_topological(space, 1, problem.grid.domain.exterior)
    linear = LinearProblem(
        problem.diffusion.expression * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, walls, space)],
        petsc_options_prefix="user_",
        petsc_options={"ksp_type": method, "ksp_rtol": 1e-8},
    )
    fixed(problem, modes="auto").preconditioner(linear.solver.getPC(), symmetric=method == "cg")
    solved = linear.solve()
    assert 0 < linear.solver.getIterationNumber() <= 30
    assert cem.FineSpace(problem).solve().error(solved)["energy"] < 1e-5


def test_two_rounds_of_enrichment_cut_the_error_a_hundredfold(comm):
    problem = channels(comm)
    space = fixed(problem, modes=4, patch_group=1, source_corrector=False)
    reference, before = cem.FineSpace(problem).solve(), space.solve(estimate=False)
    indicators = comm.allreduce(
        (before.indicators.x.array[: problem.grid.domain.owned_cells] ** 2).sum()
    )
    assert np.sqrt(indicators / 36) == pytest.approx(before.error_estimate, rel=0.05)
    after = space.enrich(rounds=2)
    assert 4 * 64 < space.size <= 6 * 64
    assert after.error(reference)["energy"] < before.error(reference)["energy"] / 100
