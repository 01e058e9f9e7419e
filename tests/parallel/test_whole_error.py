"""The errors of the mesh and of the time steps, against exact solutions."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import quad
from scipy.special import exp1

import cem_dolfinx as cem
from cem_dolfinx.case import Case, run_case

SIDES = ["left", "right", "bottom", "top", "back", "front"]
HEADS = [cem.Boundary("bottom", "dirichlet", 3.0), cem.Boundary("top", "dirichlet", 1.0)]
SPACES = pytest.mark.parametrize("Space", [cem.FineSpace, cem.MultiscaleSpace])
pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning")


def integral(comm, form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def manufactured(comm, cell, kinds, *, b=3.0, leaks=False, velocity=None, degree=1):
    """A problem with a known solution, and what gives the relative energy error of another."""
    mesh = cem.box_mesh(comm, (16, 16) if len(kinds) == 4 else (6, 6, 6), cell_type=cell)
    x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    u, dim = ufl.exp(x[0]) * ufl.sin(2 * x[1]) + x[len(x) - 1] ** 3, len(x)
    A = (1 + 4 * x[0] * x[1]) * ufl.as_matrix((np.eye(dim) + 0.3).tolist())
    beta, rate = ufl.as_vector(velocity or [0.0] * dim), 20.0 * leaks
    inflow = ufl.dot(A * ufl.grad(u), normal)
    values = {"d": ("dirichlet", u), "n": ("neumann", inflow), "r": ("robin", b * u + inflow)}
    problem = cem.Problem(
        mesh,
        diffusion=A,
        velocity=velocity,
        decay=rate / 2,
        source=-ufl.div(A * ufl.grad(u)) + ufl.dot(beta, ufl.grad(u)) + rate * (u - x[0] / 2),
        exchanges=[cem.Exchange("layer", level="x", conductance=rate / 2)] * leaks,
        boundary=[
            cem.Boundary(side, *values[kind], coefficient=b if kind == "r" else None)
            for side, kind in zip(SIDES, kinds, strict=False)
        ],
        degree=degree,
    )

    def error(solution):
        e, dx = solution.u - u, ufl.dx(degree=6)
        square = (ufl.dot(A * ufl.grad(e), ufl.grad(e)) + rate * e**2) * dx
        square += b * e**2 * ufl.ds(degree=6) if "r" in kinds else 0
        return np.sqrt(
            integral(comm, square) / integral(comm, ufl.dot(A * ufl.grad(u), ufl.grad(u)) * dx)
        )

    return problem, error


@pytest.mark.quick_cases("quadrilateral-dnnd", "triangle-rrrr")
@pytest.mark.parametrize(
    ("cell", "kinds", "given"),
    [
        ("quadrilateral", "dnnd", {}),
        ("quadrilateral", "rrrr", {"b": 1e4}),
        ("quadrilateral", "nnnn", {"leaks": True}),
        ("triangle", "rrrr", {}),
        ("triangle", "dddd", {"leaks": True}),
        ("hexahedron", "ddnnnd", {}),
        ("tetrahedron", "ddnnnd", {}),
    ],
)
def test_the_bound_holds_within_a_factor_of_3(comm, cell, kinds, given):
    problem, error = manufactured(comm, cell, kinds, **given)
    total = (solution := cem.FineSpace(problem).solve()).total_error()
    assert total["bound"]
    assert 1 <= total["energy"] / error(solution) <= 3


def test_the_bound_counts_the_error_of_a_poor_space(comm):
    problem, error = manufactured(comm, "quadrilateral", "dnnd")
    solution = cem.MultiscaleSpace(problem, coarse=(4, 4), modes=1, layers=1).solve(estimate=False)
    assert error(solution) > 2 * error(cem.FineSpace(problem).solve())
    assert 1 <= solution.total_error()["energy"] / error(solution) <= 3


def test_the_bound_sees_a_callable_source_within_the_cells(comm):
    def source(x):  # neither the means of the cells nor the nodes show it
        return np.cos(16 * np.pi * x[0])

    ends = [cem.Boundary("left", "dirichlet", 1.0), cem.Boundary("right", "dirichlet", 0.0)]
    problem = cem.Problem(cem.box_mesh(comm, (8, 8)), diffusion=1.0, source=source, boundary=ends)
    space = cem.FineSpace(problem)
    x = ufl.SpatialCoordinate(problem.grid.mesh)
    u = 1 - x[0] + (ufl.cos(16 * ufl.pi * x[0]) - 1) / (16 * ufl.pi) ** 2
    solution = space.solve()
    error = np.sqrt(integral(comm, (solution.u - u).dx(0) ** 2 * ufl.dx(degree=12)))
    assert 1 <= solution.total_error()["energy"] / error <= 3


@SPACES
@pytest.mark.parametrize("contrast", [10, 100])
def test_the_flux_through_a_checkerboard_lies_in_its_interval(comm, Space, contrast):
    medium = np.where(np.indices((4, 4)).sum(axis=0) % 2, contrast, 1.0)
    problem = cem.Problem(cem.box_mesh(comm, (32, 32)), diffusion=medium, boundary=HEADS)
    solution, exact = Space(problem).solve(), 2 * np.sqrt(contrast)  # by Keller's duality
    total = solution.total_error()
    (low, high), error = total["flux"]["top"], np.sqrt(solution.flux("top") / exact - 1)
    assert low < exact < high == pytest.approx(solution.flux("top"), rel=1e-4)
    assert total["flux"]["bottom"] == pytest.approx([-high, -low])
    assert 1 <= total["energy"] / error <= 3


def test_the_flux_through_a_layer_of_spe10_lies_in_its_interval(comm, data):
    mesh, exact = cem.box_mesh(comm, (60, 220), size=(1200, 2200)), 2 * 0.150851  # PyMHM, with Q3
    problem = cem.Problem(mesh, diffusion=np.load(data / "spe10_layer36.npy"), boundary=HEADS)
    total = (solution := cem.MultiscaleSpace(problem).solve()).total_error()
    assert total["flux"]["top"][0] < exact < total["flux"]["top"][1]
    assert 1 <= total["energy"] / np.sqrt(solution.flux("top") / exact - 1) <= 3


def test_a_lake_is_a_head_and_a_combination_has_a_bound(comm):
    lake = cem.Exchange("lake", "y > 0.75", 1.0)
    problem = cem.Problem(
        cem.box_mesh(comm, (8, 8)), diffusion="1 + 9*y", boundary=HEADS[:1], exchanges=[lake]
    )
    solutions = cem.FineSpace(problem).solve_many(
        [cem.Load(values=[1.0]), cem.Load(levels={"lake": 1.0})]
    )
    low, high = solutions.combine([3, 1])[0].total_error()["flux"]["lake"]
    assert low == pytest.approx(2 * 9 / np.log(7.75), rel=1e-4)  # in one dimension q is exact
    assert 1.001 * low < high < 1.05 * low


@pytest.mark.quick_cases("velocity")
@pytest.mark.parametrize(
    "given", [{"velocity": [3.0, 1.0]}, {"degree": 2}], ids=["velocity", "degree"]
)
def test_without_a_bound_the_error_is_estimated(comm, given):
    problem, error = manufactured(comm, "quadrilateral", "dddd", **given)
    solution = cem.FineSpace(problem).solve()
    total = solution.total_error(probes=[(0.31, 0.47)])
    assert not total["bound"]
    assert total["energy"] == pytest.approx(error(solution), rel=0.05)
    assert total["probes"][0][0] < np.exp(0.31) * np.sin(0.94) + 0.47**3 < total["probes"][0][1]


def test_heads_that_jump_at_a_corner_have_no_bound(comm):
    sides = [cem.Boundary("left", "dirichlet", 1.0), cem.Boundary("top", "dirichlet", 0.0)]
    problem = cem.Problem(cem.box_mesh(comm, (8, 8)), diffusion=1.0, boundary=sides)
    assert not cem.FineSpace(problem).solve().total_error()["bound"]


def test_a_run_and_its_member_have_intervals_around_the_formula_of_theis(comm):
    lines = [0, *np.geomspace(0.05, 30, 14)]
    well, time = cem.Well("well", (0, 0), 0.25), cem.Time(1.0, 8, scheme="euler")
    problem = cem.Problem(
        cem.box_mesh(comm, x=lines, y=lines), diffusion=1.0, wells=[well], time=time
    )
    member = cem.Family(problem, [cem.Parameter("capacity")], trial=False).solve([1.0])
    estimates = []
    for solution in (cem.FineSpace(problem).solve(estimate=False), member):
        (low, high), exact = (
            solution.total_error(probes=[(1, 0)])["probes"][0],
            exp1(0.25) / 4 / np.pi,
        )
        assert abs((low + high) / 2 - exact) < 0.2 * (high - low) < 0.05 * exact
        estimates.append(solution.step_error_estimate)
    assert estimates[1] == pytest.approx(estimates[0])


def test_upwinding_is_measured_against_the_formula_of_ogata_and_banks(comm):
    sides = [cem.Boundary("left", "dirichlet", 1.0), cem.Boundary("right", "outflow")]
    mesh, time = cem.box_mesh(comm, (40, 2), size=(4, 1)), cem.Time(1.4, 14)
    given = {"diffusion": 0.1, "velocity": [1, 0], "stabilization": "upwind"}
    solution = cem.FineSpace(cem.Problem(mesh, boundary=sides, time=time, **given)).solve(
        estimate=False
    )
    low, high = solution.total_error(probes=[(1, 0.5)])["probes"][0]
    assert (low + high) / 2 == pytest.approx(0.838422, abs=1e-3)
    assert low < 0.82


FIXED = [cem.Boundary("all", "dirichlet", 0.0)]
RUNS = {
    "decay": {"boundary": FIXED, "initial": "sin(pi*x)*sin(pi*y)"},
    "schedule": {"boundary": FIXED, "wells": [cem.Well("well", (0.4, 0.4), "0.05 < t <= 0.15")]},
    "switch within a step": {"boundary": FIXED, "source": "t <= 0.0737"},
    "tide": {"boundary": [cem.Boundary("left", "dirichlet", "sin(60*t)")]},
    "moving source": {"source": "exp(-100*((x - 5*t)**2 + (y - 0.5)**2))"},
    "reaction": {"diffusion": 0.05, "reaction": "25*u*(1 - u)", "initial": "exp(-50*x*x)"},
    "floor": {
        "exchanges": [cem.Exchange("drain", "x < 0.5", 0.3, conductance=50.0, floor=0.3)],
        "source": 5,
    },
    "front": {
        "diffusion": 0,
        "velocity": [5, 0],
        "stabilization": "upwind",
        "boundary": [cem.Boundary("all", "open", 1.0)],
    },
}


def run_problem(comm, name, steps=3):
    given = {"diffusion": 1.0} | RUNS[name]
    time = cem.Time(0.2, steps, given.pop("initial", 0.0))
    return cem.Problem(cem.box_mesh(comm, (16, 16)), time=time, **given)


@pytest.mark.quick_cases("schedule", "front")
@pytest.mark.parametrize("name", RUNS)
def test_the_error_of_the_steps_is_estimated_within_a_factor_of_3(comm, name):
    warnings.filterwarnings("ignore", ".*comes and goes within the step")
    problem, ratios = run_problem(comm, name), []
    fine, multiscale = cem.FineSpace(problem), cem.MultiscaleSpace(problem)
    exact = list(fine.steps(replace(problem.time, steps=320, scheme="sdirk2"), estimate=False))
    for steps, scheme in [(4, "euler"), (4, "sdirk2"), (20, "euler"), (20, "sdirk2")]:
        time = replace(problem.time, steps=steps, scheme=scheme)
        run = list(fine.steps(time, estimate=False))
        ends = run[-1], multiscale.solve(time, estimate=False)
        ratios += [each.step_error_estimate / cem.run_error(run, exact)["l2"] for each in ends]
    assert 1 / 3 < min(ratios) <= max(ratios) < 3


@SPACES
def test_a_front_that_crosses_in_three_steps_warns_and_in_many_does_not(comm, Space):
    with pytest.warns(
        cem.AccuracyWarning, match=r"steps are too long.* at t = .* times as many|begin with"
    ):
        Space(run_problem(comm, "front")).solve()
    Space(run_problem(comm, "front")).solve(estimate=False)
    assert Space(run_problem(comm, "front", 100)).solve().step_error_estimate < 0.03


@pytest.mark.parametrize("late", [False, True], ids=["during the run", "after it"])
def test_a_probe_warns_though_the_run_as_a_whole_is_good(comm, late):
    side, time = (
        cem.Boundary("left", "dirichlet", 1.0),
        cem.Time(1.0, 16, "x > 0.5", scheme="euler"),
    )
    mesh = cem.box_mesh(comm, (200, 1))
    space = cem.FineSpace(cem.Problem(mesh, diffusion=0.002, boundary=[side], time=time))
    run = list(space.steps())
    run[-1].probe([(0.015, 0.5)])
    with pytest.warns(
        cem.AccuracyWarning, match=r"probe at \(0.015, 0.5\).*t = 0.0625.*first step"
    ):
        [each.probe([(0.015, 0.5)]) for each in (run if late else space.steps())]


@pytest.mark.slow
def test_a_calibration_warns_if_its_steps_move_the_fit(comm):
    T, S, c, Q, times = 1680, 1.8e-3, 330, 760, np.geomspace(0.015, 0.33, 12)

    def hantush(r, t):
        lower = r * r * S / (4 * T * t)
        return (
            -Q
            / (4 * np.pi * T)
            * quad(lambda y: np.exp(-y - r * r / (4 * T * c * y)) / y, lower, np.inf)[0]
        )

    x, t = (each.ravel() for each in np.meshgrid([30.0, 90.0], times))
    table = {"x": x, "y": 0 * x, "t": t, "value": list(map(hantush, x, t))}
    lines = [0, *np.geomspace(2, 1e4, 32)]
    mesh, clay = (
        cem.box_mesh(comm, x=lines, y=lines),
        cem.Exchange("clay", level=0.0, conductance=1 / c),
    )

    def fit(times):
        given = {"wells": [cem.Well("well", (0, 0), -Q / 4)], "time": cem.Time(times=times)}
        problem = cem.Problem(mesh, diffusion=T, capacity=S, exchanges=[clay], **given)
        parameters = [cem.Parameter(of, spread=np.inf) for of in ("diffusion", "capacity", "clay")]
        with warnings.catch_warnings(record=True, action="always") as seen:
            values = cem.calibrate(
                cem.Family(problem, parameters, method="fine"), table, sigma=1e-3
            ).values
        return values, [
            str(each.message) for each in seen if "steps are too long" in str(each.message)
        ]

    values, warned = fit(times)
    assert np.abs(values - 1).max() > 0.1
    assert "matter most at t = 0.015" in warned[0]
    values, warned = fit([*np.geomspace(3e-4, 0.011, 10), *times])
    assert (values, warned) == (pytest.approx([1, 1, 1], abs=0.03), [])


def test_a_case_reports_both_errors(comm, shared_path):
    tables = {
        "mesh": {"cells": [16, 2]},
        "equation": {"diffusion": 1},
        "boundary": [{"on": ["left", "right"], "type": "dirichlet"}],
        "time": {"end": 0.1, "steps": 20, "initial": "sin(pi*x)", "scheme": "euler"},
        "output": {"probes": [[0.5, 0.5]], "formats": []},
    }
    summary = run_case(Case.of(tables, comm=comm), shared_path / "out", comm, total_error=True)
    error = (1 + np.pi**2 / 200) ** -20 - (exact := np.exp(-(np.pi**2) / 10))
    assert summary["step_error_estimate"] == pytest.approx(
        error / np.exp(-(np.pi**2) / 200), rel=0.05
    )
    assert np.mean(summary["total_error"]["probes"]) == pytest.approx(exact, rel=1e-4)
    assert summary["total_error"]["flux"]["left"][0] < np.pi * exact < summary["flux"]["left"]


def test_the_shortest_steps_that_are_allowed_can_be_halved(comm):
    problem = run_problem(comm, "decay")
    time = cem.Time(initial=problem.time.initial, times=[0.01, 0.01 + 1.5e-11, 0.02])
    assert 1e-5 < cem.FineSpace(problem).solve(time).step_error_estimate < 1e-3
