import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from models import FLOW, POINTS, SOURCE, G, channels, fixed, mixed
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

import cem_dolfinx as cem
from cem_dolfinx.offline.patches import cost_model
from cem_dolfinx.online.systems import coarse

pytestmark = pytest.mark.filterwarnings("ignore:The estimated relative energy error")


@pytest.fixture(scope="module")
def problem():
    return channels(MPI.COMM_WORLD)


@pytest.fixture(scope="module")
def reference(problem):
    return cem.FineSpace(problem).solve()


@pytest.fixture(scope="module")
def space(problem):
    return fixed(problem)


@pytest.mark.parametrize("group", [1, 3])
def test_a_basis_function_solves_the_uncondensed_patch_problem(comm, group):
    settings = {"coarse": (4, 4), "layers": 1, "patch_group": group}
    whole = fixed(channels(MPI.COMM_SELF), **settings)._offline
    broken = whole.discrete.broken
    merge = sp.csr_array((np.ones(broken.size), (broken.numbers, np.arange(broken.size))))
    loads = merge @ scipy.linalg.block_diag(
        *(modes.loads for modes in whole.auxiliary.modes.values())
    )
    matrix = merge @ whole.discrete.operator.matrix @ merge.T + sp.csr_array(loads @ loads.T)
    x, y, _ = broken.grid.points.T
    edge = 0.5 if group == 1 else 1.1
    inside = np.flatnonzero((x < edge - 1e-9) & (y < min(edge, 1) - 1e-9))
    expected = np.zeros(len(x))
    expected[inside] = spsolve(matrix[inside][:, inside].tocsc(), loads[inside, 1])

    psi = fixed(channels(comm), **settings).basis_function(0, 1)
    points = psi.function_space.tabulate_dof_coordinates()
    order = np.argsort(keys := broken.grid.keys(broken.grid.points))
    places = order[np.searchsorted(keys[order], broken.grid.keys(points))]
    np.testing.assert_allclose(psi.x.array, expected[places], atol=1e-8 * abs(expected).max())


def test_the_errors_decay_exponentially_with_the_layers(problem, reference):
    errors = []
    for layers in (1, 2, 3, 4):
        space = fixed(problem, modes=4, layers=layers, patch_group=1)
        energy = space.solve(estimate=False).error(reference)["energy"]
        errors.append([energy, *space.localization_errors().values()])
    assert list(space.localization_errors()) == ["D_a", "D_L", "N_a", "N_L"]
    factors = np.array(errors[1:]) / errors[:-1]
    assert (factors < 0.35).all()
    assert (factors.prod(axis=0) < 2e-3).all()


def test_global_patches_give_the_fine_solution(problem, reference):
    assert fixed(problem, layers=8, patch_group=4).solve().error(reference)["energy"] < 1e-8


@pytest.mark.parametrize("tolerance", [None, 1e-9])
def test_the_units_do_not_matter(comm, space, tolerance):
    tiny = [
        cem.Boundary("top", "dirichlet", G),
        cem.Boundary("left", "neumann", -1e-15),
        cem.Boundary("right", "outflow", "1e-15*(1 + y)"),
        cem.Boundary("bottom", "robin", "1e-15*x", coefficient="diffusion + 5e-15"),
    ]
    problem = channels(
        comm,
        diffusion=1e-15 * cem.channel_medium((48, 48), roughness=0.2),
        velocity=[f"1e-15*({component})" for component in FLOW],
        source=f"1e-15*{SOURCE}",
        boundary=tiny,
    )
    scaled, plain = (s.solve(tolerance=tolerance) for s in (fixed(problem), space))
    np.testing.assert_allclose(scaled.probe(POINTS), plain.probe(POINTS), rtol=1e-8)
    assert scaled.error_estimate == pytest.approx(plain.error_estimate, rel=1e-2)
    assert scaled.flux("top") == pytest.approx(1e-15 * plain.flux("top"), rel=1e-6, abs=0)


@pytest.mark.parametrize("elements", [(1, 1), (2, 1)])
def test_more_ranks_than_elements(problem, reference, elements):
    solution = fixed(problem, coarse=elements, layers=1, patch_group=1).solve()
    assert solution.error(reference)["energy"] < 1e-7
    assert solution.flux("top") == pytest.approx(reference.flux("top"), rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"patch_pc_type": "lu", "patch_pc_factor_mat_solver_type": "mumps"},
        {"patch_ksp_type": "gmres", "patch_ksp_rtol": 1e-12},
        {"coarse_pc_type": "lu", "coarse_pc_factor_mat_solver_type": "mumps"},
        {"spectral_eps_type": "arnoldi"},
    ],
)
def test_other_solvers_give_the_same_solution(problem, space, options):
    other = fixed(problem, petsc_options=options).solve(estimate=False)
    np.testing.assert_allclose(other.probe(POINTS), space.solve().probe(POINTS), rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("patch", {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 2}),
        ("coarse", {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 2}),
        ("spectral", {"eps_max_it": 1, "eps_tol": 1e-300}),
        ("patch", {"pc_type": "no_such_type"}),
    ],
)
def test_a_solver_that_fails_raises_on_all_ranks(problem, name, options):
    options = {f"{name}_{key}": value for key, value in options.items()}
    with pytest.raises(cem.SolveError, match=f"cem_{name}_"):
        fixed(problem, petsc_options=options).solve()


def test_a_sparse_coarse_matrix_gives_the_same_solution(problem, space, monkeypatch):
    monkeypatch.setattr(cost_model, "DENSE_SIZES", (0, 0))
    monkeypatch.setattr(coarse, "PANEL", 60)
    sparse = fixed(problem)
    assert sp.issparse(sparse._offline.discrete.operator.sum(sparse._coarse.matrix))
    np.testing.assert_allclose(sparse.solve().probe(POINTS), space.solve().probe(POINTS), 1e-9)


def test_a_space_serves_other_data(comm, space):
    anew = fixed(channels(comm, source=2.0, boundary=mixed(g="x", q=3.0))).solve()
    reused = space.solve(source=2.0, values={"top": "x", "right": 3.0})
    np.testing.assert_allclose(reused.probe(POINTS), anew.probe(POINTS), rtol=1e-9)
    assert reused.flux("right") == pytest.approx(anew.flux("right"), rel=1e-9)


def test_a_solve_sees_data_that_changed_in_place(comm):
    from dolfinx import fem

    mesh = cem.box_mesh(comm, (48, 48))
    strength = fem.Constant(mesh, 1.0)
    space = fixed(channels(comm, mesh=mesh, source=strength))
    strength.value = 5.0
    np.testing.assert_allclose(space.solve().probe(POINTS), space.solve(source=5).probe(POINTS))


def test_many_loads_and_their_combinations(problem, space):
    loads = [problem.load, cem.Load(source=1.0), cem.Load(values={"left": 1.0})]
    mixtures = space.solve_many(loads).combine([[1, 0, 0], [1, 2, -3]])
    singles = [space.solve(), space.solve(source=f"{SOURCE} + 2", values={"left": -4.0})]
    np.testing.assert_allclose(mixtures.probe(POINTS), [s.probe(POINTS) for s in singles], 1e-9)
    for name in ("top", "left", "bottom"):
        np.testing.assert_allclose(mixtures.flux(name), [s.flux(name) for s in singles], 1e-8)
    assert mixtures[1].error(singles[1])["energy"] < 1e-8


@pytest.mark.parametrize("sizes", [cost_model.DENSE_SIZES, (0, 0)], ids=["dense", "sparse"])
def test_a_basis_with_dependent_functions_takes_steps(comm, monkeypatch, sizes):
    """Each thin element keeps all its 5 functions of y, and two of them have only 9 together."""
    monkeypatch.setattr(cost_model, "DENSE_SIZES", sizes)
    ends = [cem.Boundary("left", "dirichlet", 0), cem.Boundary("right", "dirichlet", 1)]
    time = cem.Time(0.1, 40, "x + sin(pi*x)")
    problem = cem.Problem(cem.box_mesh(comm, (80, 8)), diffusion=1.0, boundary=ends, time=time)
    solution = cem.MultiscaleSpace(problem, coarse=(10, 2), modes=5, layers=9).solve()
    exact = 0.5 + np.exp(-0.1 * np.pi**2)
    assert solution.probe([(0.5, 0.4)]) == pytest.approx([exact], abs=1e-3)
