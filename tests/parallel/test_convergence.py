"""Manufactured solutions, and answers that are known from elsewhere."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities
from models import POINTS, channels, example_1, fixed, localized, nodal_error, slope, stable

import cem_dolfinx as cem

pytestmark = pytest.mark.filterwarnings("ignore:The estimated relative energy error")


def manufactured(mesh, kind, degree=1, tensor=False, diffusion=1.0, **options):
    """A problem whose solution is known, with a condition of some type on the left and right."""
    dim, x, normal = mesh.geometry.dim, ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    u = ufl.sin(2 * x[0] + x[1] - x[dim - 1] / 2) + x[0] * x[1]
    rows = (np.eye(dim) + 0.4 * tensor * np.ones((dim, dim))) * diffusion
    flow = [1.0, 0.5, -0.25][:dim]
    a, beta = fem.Constant(mesh, rows), fem.Constant(mesh, flow)
    flux = ufl.dot(normal, a * ufl.grad(u) - beta * u)
    value = {
        "dirichlet": u,
        "neumann": flux,
        "robin": 3 * u + flux,
        "outflow": ufl.dot(normal, a * ufl.grad(u)),
    }[kind]
    sides = cem.Boundary(["left", "right"], kind, value, coefficient=3 if kind == "robin" else None)
    problem = cem.Problem(
        mesh,
        diffusion=rows.tolist() if tensor else diffusion,
        velocity=flow,
        source=-ufl.div(a * ufl.grad(u)) + ufl.dot(beta, ufl.grad(u)),
        boundary=[cem.Boundary("all", "dirichlet", u), sides],
        degree=degree,
        **options,
    )
    return problem, u


def l2_error(solution, exact):
    form = fem.form((solution.u - exact) ** 2 * ufl.dx(degree=6))
    return np.sqrt(solution.u.function_space.mesh.comm.allreduce(fem.assemble_scalar(form)))


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin", "outflow"])
@pytest.mark.parametrize(("localization", "layers"), [("stable", 2), ("truncated", 3)])
@pytest.mark.quick_cases("stable")
def test_each_boundary_type_converges(comm, kind, localization, layers):
    errors = []
    for cells in (18, 36):
        problem, exact = manufactured(cem.box_mesh(comm, (cells, cells)), kind)
        space = fixed(problem, coarse=(9, 9), layers=layers, localization=localization)
        errors.append(l2_error(localized(space).solve(), exact))
    assert slope([2, 1], errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("cell_type", "degree", "sizes"),
    [
        ("triangle", 1, (6, 12)),
        ("triangle", 2, (4, 8)),
        ("quadrilateral", 1, (6, 12)),
        ("quadrilateral", 2, (4, 8)),
        ("tetrahedron", 1, (4, 8)),
        ("tetrahedron", 2, (2, 4)),
        ("hexahedron", 1, (4, 8)),
        ("hexahedron", 2, (2, 4)),
    ],
)
@pytest.mark.quick_cases("triangle-1", "quadrilateral-1")
def test_each_cell_type_converges_with_a_full_tensor(comm, cell_type, degree, sizes):
    dim, errors = 3 if cell_type.endswith("hedron") else 2, []
    for cells in sizes:
        # A bar, so that few cells make room for patches that end inside it.
        shape, size = (4 * cells, cells, cells)[:dim], (2, 0.5, 0.5)[:dim]
        mesh = cem.box_mesh(comm, shape, size=size, cell_type=cell_type)
        problem, exact = manufactured(mesh, "robin", degree, tensor=True)
        space = stable(problem, coarse=(8, 2, 1)[:dim], layers=degree + 1, patch_group=1)
        errors.append(l2_error(space.solve(estimate=False), exact))
    assert slope([2, 1], errors) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.slow
def test_first_order_in_energy_and_second_in_l2_as_the_elements_shrink(comm):
    """The theory bounds the error for any source in L², so the orders are at least those."""
    problem = channels(comm, 96, contrast=100, boundary=[cem.Boundary("all", "dirichlet")])
    reference, sizes = cem.FineSpace(problem).solve(), (6, 12, 24)
    errors = [
        fixed(problem, coarse=(n, n), layers=5, patch_group=n // 2, source_corrector=False)
        .solve(estimate=False)
        .error(reference)
        for n in sizes
    ]
    assert slope(sizes, [e["energy"] for e in errors]) <= -1
    assert slope(sizes, [e["l2"] for e in errors]) <= -2


def test_supg_is_consistent(comm):
    errors = []
    for cells in (8, 16):
        mesh = cem.box_mesh(comm, (cells, cells))
        problem, exact = manufactured(mesh, "dirichlet", 2, diffusion=5e-3, stabilization="supg")
        errors.append(l2_error(cem.FineSpace(problem).solve(), exact))
    assert slope([2, 1], errors) > 2.7


def test_supg_resolves_a_boundary_layer_at_the_nodes(comm):
    def column(**options):
        ends = [cem.Boundary("left", "dirichlet", 0), cem.Boundary("right", "dirichlet", 1)]
        mesh = cem.box_mesh(comm, (40, 8))
        return cem.Problem(mesh, diffusion=2e-3, velocity=[1, 0], boundary=ends, **options)

    def exact(x):
        return np.exp((x[0] - 1) / 2e-3)

    with pytest.warns(cem.AccuracyWarning, match="Péclet number is 6.25.*SUPG"):
        plain = column()
    assert nodal_error(cem.FineSpace(plain).solve(), exact) > 0.5
    space = cem.MultiscaleSpace(column(stabilization="supg"), coarse=(10, 2))
    assert nodal_error(space.solve(), exact) < 1e-3
    assert space.coarse_peclet == pytest.approx(np.sqrt(0.05) / 4e-3)


def test_fluxes_are_exact_for_a_linear_solution_where_dirichlet_sides_meet(comm):
    mesh = cem.box_mesh(comm, (6, 4), cell_type="triangle")
    boundary = [cem.Boundary("all", "dirichlet", "x + 2*y")]
    problem = cem.Problem(mesh, diffusion=3.0, velocity=[1, 0], source=1.0, boundary=boundary)
    solution = cem.FineSpace(problem).solve()
    fluxes = [solution.flux(name) for name in ("left", "right", "bottom", "top", "all")]
    np.testing.assert_allclose(fluxes, [3 - 1, -3 + 2, 6, -6, 1], atol=1e-11)


def test_a_dirichlet_condition_inside_the_mesh(comm):
    mesh = cem.box_mesh(comm, (24, 24))
    sheet = locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.25))
    domain = cem.Domain(mesh, boundaries={"sheet": sheet})
    boundary = [cem.Boundary(["left", "right"], "dirichlet"), cem.Boundary("sheet", "dirichlet", 3)]
    solution = fixed(cem.Problem(domain, diffusion=1.0, boundary=boundary), coarse=(5, 5)).solve()
    assert nodal_error(solution, lambda x: np.minimum(12 * x[0], 4 * (1 - x[0]))) < 1e-4
    fluxes = [solution.flux(name) for name in ("left", "sheet", "right")]
    np.testing.assert_allclose(fluxes, [12, -16, 4], rtol=1e-4)
    with pytest.raises(cem.InputError, match="only a dirichlet condition can hold inside"):
        cem.Problem(domain, diffusion=1.0, boundary=[cem.Boundary("sheet", "neumann", 1)])


def test_the_fluxes_balance_the_source(comm):
    problem = channels(comm)
    for space, slack in ((cem.FineSpace(problem), 1e-9), (fixed(problem, modes=4), 1e-3)):
        solution = space.solve()
        fluxes = {name: solution.flux(name) for name in ("left", "right", "bottom", "top")}
        assert sum(fluxes.values()) == pytest.approx(10, rel=slack)
        assert fluxes["left"] == pytest.approx(1)


def test_a_steady_reaction(comm):
    exact = "(1 + x*y)"  # in the fine space, and harmonic
    problem = cem.Problem(
        cem.box_mesh(comm, (24, 24)),
        diffusion=0.1,
        reaction=f"{exact}**3 - u**3",
        boundary=[cem.Boundary("all", "dirichlet", exact)],
        lifting=f"{exact} + sin(pi*x)*sin(pi*y)",
        source=0,
    )
    perturbed = cem.FineSpace(problem).solve(source=1.0)
    assert nodal_error(cem.FineSpace(problem).solve(), lambda x: 1 + x[0] * x[1]) < 1e-9
    solution = fixed(problem, coarse=(6, 6)).solve(source=1.0)
    assert solution.error(perturbed)["energy"] < 1e-3
    np.testing.assert_allclose(solution.probe(POINTS), perturbed.probe(POINTS), rtol=1e-4)
    assert solution.flux("all") == pytest.approx(perturbed.flux("all"), rel=1e-3)
    assert (
        fixed(problem, coarse=(6, 6), layers=1)
        .solve(source=1.0, tolerance=1e-6)
        .error(perturbed)["energy"]
        < 1e-6
    )


def test_a_reaction_fixes_the_level_of_a_closed_domain(comm):
    problem = channels(comm, 24, 100, velocity=None, boundary=[], reaction="-300*u - u**3")
    solution = cem.MultiscaleSpace(problem).solve()
    assert solution.error(cem.FineSpace(problem).solve())["energy"] < 1e-3
    form = fem.form((300 * solution.u + solution.u**3) * ufl.dx)
    assert comm.allreduce(fem.assemble_scalar(form)) == pytest.approx(10, rel=1e-4)


def test_the_papers_first_example(comm, data):
    problem = example_1(comm, np.load(data / "medium_a.npy"), 1e4)
    space = cem.MultiscaleSpace(problem, coarse=(20, 20), modes=3, layers=4)
    error = space.solve(estimate=False).error(cem.FineSpace(problem).solve())
    assert error["energy"] <= 2e-4
    assert error["l2"] <= 2e-6
