"""Capacity, decay, dispersion, upwinding, series, fluxes and the mass budget."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from models import channels, fixed, nodal_error

import cem_dolfinx as cem
from cem_dolfinx import Boundary, Well

pytestmark = pytest.mark.filterwarnings("error", "ignore:The time steps are too long")
BOUNDS = "ignore:u spans"
THROUGH = [Boundary("left", "dirichlet", 1), Boundary("right", "outflow")]
POROUS = "where(x < 0.5, 0.1, 0.4)"


def square(comm, cells=16, **given):
    return cem.Problem(cem.box_mesh(comm, (cells, cells)), **{"diffusion": 1.0} | given)


def busy(comm, time, **changes):
    """A problem with every kind of term and of condition."""
    given = {
        "capacity": POROUS,
        "decay": "1 + y",
        "velocity": [3, 1],
        "source": "40*x*(1 - y)" + "*cos(20*t)" * bool(time),
        "wells": [Well("pump", [0.3, 0.7], "-sin(30*t)" if time else -1)],
        "boundary": [
            Boundary(["left", "bottom"], "dirichlet", "1 + y" + " + t" * bool(time)),
            Boundary("top", "robin", "x", coefficient=5.0),
            Boundary("right", "outflow", 0.5),
            Boundary("left", "neumann", 2.0, where="y > 0.5"),
        ],
    }
    return channels(comm, 24, 100.0, **given | changes, time=time)


@pytest.mark.parametrize("build", [cem.FineSpace, cem.MultiscaleSpace])
def test_capacity_and_decay_give_the_exact_mode(comm, build):
    time = cem.Time(0.2, 40, "cos(pi*x)")
    solution = build(square(comm, 32, capacity=4.0, decay=3.0, time=time)).solve()
    factor = np.exp(-0.2 * (3 + np.pi**2 / 4))
    assert nodal_error(solution, lambda x: factor * np.cos(np.pi * x[0])) < 5e-4


def test_decay_fixes_the_level_of_a_closed_problem(comm):
    problem = square(comm, 32, capacity=POROUS, decay=2.0, source=f"6*{POROUS}")
    for space in (cem.FineSpace(problem), cem.MultiscaleSpace(problem)):
        assert list(space.solve().range.values()) == pytest.approx([3, 3])


def test_decay_spares_modes_and_is_part_of_a_saved_space(comm, shared_path):
    cold = [Boundary("all", "dirichlet")]
    slow, fast = (square(comm, 32, decay=rate, boundary=cold, source=1) for rate in (0.0, 200.0))
    space = cem.MultiscaleSpace(slow, coarse=(4, 4))
    assert cem.MultiscaleSpace(fast, coarse=(4, 4)).size < space.size
    space.save(shared_path / "space.h5")
    with pytest.raises(cem.InputError, match="another decay"):
        cem.MultiscaleSpace.load(shared_path / "space.h5", fast)


def test_dispersion_is_the_tensor_of_the_velocity(comm):
    beta, mesh = np.array([1.0, 2.0, 2.0]), cem.box_mesh(comm, (2, 2, 2))
    given = {"diffusion": 0.5, "velocity": beta.tolist(), "stabilization": "supg"}
    two = cem.Problem(mesh, **given, dispersivity=[3, 1]).diffusion.tensors(np.arange(1))[0]
    assert two == pytest.approx((0.5 + 3) * np.eye(3) + 2 * np.outer(beta, beta) / 3)
    given["velocity"] = [3, 4, 0]
    three = cem.Problem(mesh, **given, dispersivity=[3, 1, 0.1]).diffusion.tensors(np.arange(1))[0]
    assert np.linalg.eigvalsh(three) - 0.5 == pytest.approx([0.5, 5, 15])
    assert three[2, 2] == pytest.approx(1)


def test_dispersion_follows_a_velocity_that_is_filled_later(comm):
    mesh = cem.box_mesh(comm, (40, 1))
    speed, ends = fem.Constant(mesh, 1.0), [Boundary(["left", "right"], "dirichlet", "x")]
    given = {"diffusion": 0, "velocity": [speed, 0], "dispersivity": [0.5, 0.5], "boundary": ends}
    problem = cem.Problem(mesh, **given)
    speed.value = 7.0
    solution = cem.FineSpace(problem).solve()
    assert nodal_error(solution, lambda x: np.expm1(2 * x[0]) / np.expm1(2)) < 1e-4


@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
def test_upwinding_keeps_the_bounds_where_supg_warns(comm, cell_type):
    mesh = cem.box_mesh(comm, (32, 32), cell_type=cell_type)
    boundary = [Boundary("all", "dirichlet", "y > 0.3"), Boundary(["right", "top"], "outflow")]
    given = {"velocity": [0.8, 0.6], "boundary": boundary, "time": cem.Time(0.5, 20)}
    with pytest.warns(cem.AccuracyWarning, match='bound it by 0 and 1.*"upwind"'):
        cem.FineSpace(cem.Problem(mesh, diffusion=1e-5, stabilization="supg", **given)).solve()
    problem = cem.Problem(mesh, diffusion=0, stabilization="upwind", **given)
    fine, ours = (list(build(problem).steps()) for build in (cem.FineSpace, cem.MultiscaleSpace))
    assert all(s.range["min"] > -1e-12 and s.range["max"] < 1 + 1e-12 for s in fine)
    assert fine[-1].probe([[0.2, 0.8], [0.9, 0.9]]) == pytest.approx([1, 0], abs=0.15)
    assert max(cem.run_error(ours, fine).values()) < 1e-3


def test_upwinding_adds_nothing_to_diffusion_on_flat_cells(comm):
    mesh = cem.box_mesh(comm, (10, 2, 4), size=(200, 20, 2))
    ends = [Boundary(["left", "right"], "dirichlet", "200 - x")]
    problem = cem.Problem(mesh, diffusion=[3, 1, 2], boundary=ends, stabilization="upwind")
    assert cem.FineSpace(problem).solve().flux("right") == pytest.approx(3 * 40)


def test_upwinding_warns_of_a_tensor_that_is_oblique_to_the_mesh(comm):
    given = {"diffusion": 0, "dispersivity": [1, 0.1], "stabilization": "upwind"}
    boundary = [Boundary("all", "dirichlet")]
    cem.FineSpace(square(comm, **given, velocity=[1, 0], boundary=boundary))
    with pytest.warns(cem.AccuracyWarning, match="times the diffusion.*supg"):
        cem.FineSpace(square(comm, **given, velocity=[1, 1], boundary=boundary))


def test_a_source_lifts_the_bound_of_its_own_sign_alone(comm):
    given = {"diffusion": 1e-3, "velocity": [1, 0], "boundary": [Boundary("all", "dirichlet", 0)]}
    solution = cem.FineSpace(square(comm, **given, source=5, stabilization="upwind")).solve()
    assert solution.range["max"] > 4
    with pytest.warns(cem.AccuracyWarning, match="Péclet"):
        problem = square(comm, **given, source="x > 0.5")
    with pytest.warns(cem.AccuracyWarning, match="bound it by 0 and inf"):
        cem.FineSpace(problem).solve()


@pytest.mark.filterwarnings(BOUNDS)
@pytest.mark.parametrize(
    ("time", "changes"),
    [
        (None, {}),
        (None, {"reaction": "-u^3", "stabilization": "supg"}),
        (cem.Time(0.1, 6, "x"), {}),
        (cem.Time(0.1, 6, "x", growth=1.3), {"stabilization": "supg", "degree": 2}),
        (cem.Time(0.1, 6, "x"), {"stabilization": "upwind"}),
        (cem.Time(0.1, 6, "x"), {"reaction": "(x < 0.5) - u^2/4"}),
        (cem.Time(0.1, 6, "x"), {"source": "exp(-30*(x - 5*t)^2)"}),
    ],
)
@pytest.mark.quick_cases("None-changes0", "time2", "time4")
def test_the_budget_closes(comm, time, changes):
    problem = busy(comm, time, **changes)
    fine, ours = (
        cem.run_budget(space.steps()) if time else space.solve().budget()
        for space in (cem.FineSpace(problem), cem.MultiscaleSpace(problem))
    )
    assert set(fine.out) == {"left", "bottom", "top", "right", "left where y > 0.5", "pump"}
    assert fine.out["left where y > 0.5"] == pytest.approx(-0.1 if time else -1)
    assert min(map(abs, [fine.decayed, fine.sources, *fine.out.values()])) > 1e-3
    assert fine.imbalance < 1e-8 and ours.imbalance < 1e-3
    assert ours.out == pytest.approx(fine.out, abs=2e-3 * max(map(abs, fine.out.values())))


def test_the_budget_has_the_exact_amounts(comm):
    well = Well("w", [0.3, 0.3], cem.Series([0, 0.4, 1], [1, 3, 0], hold=True))
    given = {"capacity": 2.0, "decay": 0.5, "source": "2*t", "time": cem.Time(1, 100, 1.0)}
    budget = cem.run_budget(cem.FineSpace(square(comm, 4, wells=[well], **given)).steps())
    # m′ = −m/2 + 2t + rate, from m = 2
    fall = np.exp(-0.5)
    held = 2 * fall + (8 * fall - 4) + 2 * (1 - fall) + 4 * (1 - np.exp(-0.3))
    assert (budget.sources, budget.out["w"]) == pytest.approx((1, -2.2))
    assert (budget.held, budget.stored) == pytest.approx((held, held - 2), abs=1e-5)
    assert budget.decayed == pytest.approx(3.2 - budget.stored)


def test_the_budget_shows_what_a_divergence_loses(comm):
    problem = square(comm, diffusion=0.1, velocity=["x*(1 - x)", 0], time=cem.Time(2, 10, "x"))
    with pytest.warns(cem.AccuracyWarning, match="divergence"):
        assert cem.run_budget(cem.FineSpace(problem).steps()).imbalance > 0.05


@pytest.mark.parametrize("steps", [6, 100])
def test_galerkin_steps_in_the_whole_space_have_the_fine_budget(comm, steps):
    """With as many basis functions as nodes, they are fine steps; a hundred go in blocks."""
    given = {"source": "x*cos(9*t)", "decay": 2.0, "time": cem.Time(1, steps)}
    problem = square(comm, 3, boundary=[Boundary("left", "robin", 1.0, coefficient=1.0)], **given)
    space = fixed(problem, coarse=(1, 1), modes=16, layers=1, patch_group=1)
    ours, fine = (cem.run_budget(s.steps(estimate=False)) for s in (space, cem.FineSpace(problem)))
    assert (ours.decayed, ours.out["left"]) == pytest.approx((fine.decayed, fine.out["left"]))


@pytest.mark.parametrize("time", [None, cem.Time(0.1, 4)])
@pytest.mark.parametrize("build", [cem.FineSpace, cem.MultiscaleSpace])
def test_a_reaction_in_one_cell_is_a_source_there(comm, build, time):
    cell = "0.5 <= x <= 0.5625 and 0.25 < y < 0.3125"
    given = {"boundary": THROUGH[:1], "time": time, "capacity": 0.5}
    expected = cem.FineSpace(square(comm, source=f"256*({cell})", **given)).solve()
    problem = square(comm, reaction=f"256*({cell})", **given)
    solution = build(problem).solve(tolerance=1e-8)
    assert solution.budget().sources == pytest.approx(0.025 if time else 1)
    points = [[0.53, 0.28], [0.9, 0.9]]
    assert solution.probe(points) == pytest.approx(expected.probe(points), rel=1e-6)


@pytest.mark.parametrize("splitting", ["state", "paper"])
def test_a_reaction_is_divided_by_the_capacity(comm, splitting):
    time = cem.Time(0.5, 40, 1.0, splitting=splitting)
    expected = cem.FineSpace(square(comm, capacity=POROUS, decay=f"0.4/{POROUS}", time=time))
    problem = square(comm, capacity=POROUS, reaction="-0.4*u", time=time)
    points = [[0.1, 0.5], [0.9, 0.5]]
    solution = cem.MultiscaleSpace(problem).solve(estimate=False)
    assert solution.probe(points) == pytest.approx(expected.solve().probe(points), rel=5e-3)


def with_planes(comm, cell_type, dim):
    mesh = cem.box_mesh(comm, [8] * dim, cell_type=cell_type)
    places = {
        "across": lambda x: np.isclose(x[0], 0.5),
        "low": lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.3),
        "high": lambda x: np.isclose(x[0], 0.5) & (x[1] > 0.2),
        "bent": lambda x: np.isclose(np.maximum(x[0], x[1]), 0.5),
    }
    named = {name: dmesh.locate_entities(mesh, dim - 1, at) for name, at in places.items()}
    return cem.Domain(mesh, boundaries=named)


@pytest.mark.parametrize(
    ("cell_type", "dim", "stabilization"),
    [("quadrilateral", 2, "none"), ("triangle", 2, "upwind"), ("hexahedron", 3, "upwind")],
)
def test_an_inner_plane_passes_what_enters(comm, cell_type, dim, stabilization):
    domain = with_planes(comm, cell_type, dim)
    ends = [Boundary(["left", "right"], "dirichlet", "1 - x")]
    flow = [40 if stabilization == "upwind" else 4, 0, 0][:dim]
    given = {"boundary": ends, "velocity": flow, "stabilization": stabilization}
    problem = cem.Problem(domain, diffusion=lambda x: 1 + 1e3 * (x[0] > 0.5) * x[1], **given)
    solution = cem.FineSpace(problem).solve()
    assert solution.flux("across") == pytest.approx(-solution.flux("left"))
    assert solution.flux("low") + solution.flux("high") == pytest.approx(solution.flux("across"))
    uniform = cem.FineSpace(cem.Problem(domain, diffusion=2.0, boundary=ends)).solve()
    assert uniform.flux("low") == pytest.approx(0.5)
    with pytest.raises(cem.InputError, match="not in one plane"):
        uniform.flux("bent")


def test_a_piece_of_a_boundary_has_its_own_flux(comm):
    boundary = [
        Boundary("all", "dirichlet", "1 - x"),
        Boundary("left", "dirichlet", 1, where="y < 0.25"),
        Boundary("right", "neumann", -1, where=lambda x: x[1] > 0.5, name="drain"),
    ]
    solution = cem.FineSpace(square(comm, boundary=boundary)).solve()
    fluxes = [solution.flux(name) for name in ("left where y < 0.25", "left", "drain")]
    assert fluxes == pytest.approx([-0.25, -1, 0.5])
    with pytest.raises(cem.InputError, match=r"the problem has: left where y < 0\.25, drain"):
        solution.flux("dram")


def test_a_series_is_linear_between_rows_and_warns_where_it_ends(comm):
    ramp = cem.Series([0, 1, 2], [0, 2, 1])
    space = cem.FineSpace(square(comm, 2, source=ramp, time=cem.Time(2, 4)))
    assert space.solve().probe([0.5, 0.5]) == pytest.approx(2.5)
    with pytest.warns(cem.AccuracyWarning, match="source: the series goes from t = 0 to 2"):
        assert space.solve(cem.Time(3, 6)).probe([0.5, 0.5]) == pytest.approx(3.5)


def test_a_series_switches_at_the_step_that_its_rounded_time_stands_for(comm):
    pulse = cem.Series([0, 0.33333], [3, 0], hold=True)
    solution = cem.FineSpace(square(comm, 2, source=pulse, time=cem.Time(1, 3))).solve()
    assert solution.probe([0.5, 0.5]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"capacity": "x - 0.5"}, "equation.capacity: must be positive"),
        ({"capacity": "1 + t"}, "equation.capacity: cannot depend on t"),
        ({"decay": cem.Series([0], [1])}, "equation.decay: cannot depend on t"),
        ({"decay": -1}, "equation.decay: cannot be negative"),
        ({"dispersivity": 3}, "the longitudinal and the transverse one"),
        ({"dispersivity": [1, -1]}, r"dispersivity\[1\]: cannot be negative"),
        ({"diffusion": 0, "dispersivity": [1, 1]}, "Nothing flows"),
        ({"diffusion": -1, "stabilization": "upwind"}, "cannot be negative"),
        ({"diffusion": 0, "velocity": [1, 0]}, "may be 0 with a dispersivity"),
        ({"stabilization": "upwind", "degree": 2}, "needs mesh.degree = 1"),
    ],
)
def test_bad_coefficients_are_refused(comm, given, cause):
    with pytest.raises(cem.InputError, match=cause):
        square(comm, 4, **given)
