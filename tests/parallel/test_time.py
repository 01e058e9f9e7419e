import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import POINTS, G, channels, fixed, mixed, slope, stable
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.online.stepping import blocked_steps
from cem_dolfinx.online.systems import coarse

pytestmark = pytest.mark.filterwarnings("ignore:The estimated relative energy error")

#: In the fine space at all times, so that only the steps leave an error.
EXACT = "((1 + x*y)*cos(2*t) + x*t)"
RATE = "(-2*(1 + x*y)*sin(2*t) + x)"


def manufactured(comm, reaction):
    slope_x = "(y*cos(2*t) + t)"
    return cem.Problem(
        cem.box_mesh(comm, (24, 24)),
        diffusion=0.1,
        velocity=[0.5, 0],
        source=f"{RATE} + 0.5*{slope_x}",
        reaction=f"{EXACT}**2 - u**2" if reaction else None,
        boundary=[
            cem.Boundary("top", "dirichlet", EXACT),
            cem.Boundary("left", "robin", f"2.5*{EXACT} - 0.1*{slope_x}", coefficient=2),
            cem.Boundary("right", "outflow", f"0.1*{slope_x}"),
            cem.Boundary("bottom", "neumann", "-0.1*x*cos(2*t)"),
        ],
        time=cem.Time(1, 1),
    )


@pytest.fixture(scope="module", params=[False, True], ids=["linear", "reaction"])
def exact_space(request):
    problem = manufactured(MPI.COMM_WORLD, request.param)
    return stable(problem, modes=6)


@pytest.fixture(scope="module")
def space():
    time = cem.Time(0.5, 30, G)
    return fixed(channels(MPI.COMM_WORLD, boundary=mixed(g=f"({G})*exp(-t)"), time=time), modes=4)


@pytest.mark.parametrize(
    ("order", "options"),
    [
        (1, {"scheme": "euler"}),
        (2, {"scheme": "sdirk2"}),
        (2, {"scheme": "sdirk2", "convection": "explicit"}),
        (2, {"scheme": "sdirk2", "splitting": "paper"}),
    ],
)
@pytest.mark.quick_cases("linear", "reaction-2-options1")
def test_the_order_in_time(exact_space, order, options):
    values = [
        exact_space.solve(cem.Time(1, steps, "1 + x*y", **options), estimate=False).probe(POINTS)
        for steps in (16, 32, 64)
    ]
    changes = np.linalg.norm(np.diff(values, axis=0), axis=1)
    assert slope([2, 1], changes) == pytest.approx(order, abs=0.2)
    x, y = np.transpose(POINTS)
    np.testing.assert_allclose(
        values[-1], (1 + x * y) * np.cos(2) + x, atol=0.03 if order == 1 else 0.01
    )


def test_fluxes_over_time(comm):
    solution = cem.FineSpace(manufactured(comm, False)).solve(cem.Time(1, 400, "1 + x*y"))
    assert solution.flux("top") == pytest.approx(-0.05 * np.cos(2), rel=1e-2)
    assert solution.flux("bottom") == pytest.approx(0.05 * np.cos(2), rel=1e-9)


def test_ogata_banks(comm):
    problem = cem.Problem(
        cem.box_mesh(comm, (250, 4), size=(5, 0.08)),
        diffusion=0.1,
        velocity=[1, 0],
        boundary=[cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "outflow")],
        time=cem.Time(1.4, 70),
    )
    value = cem.MultiscaleSpace(problem).solve().probe([[1, 0.04]])[0]
    assert value == pytest.approx(0.838422, abs=1e-3)


@pytest.fixture
def solves(monkeypatch):
    """The number of correctors that each pass over the patches computes."""
    counts, correct = [], coarse.correct

    def counting(patches, loads, progress):
        counts.append(loads.shape[1])
        return correct(patches, loads, progress)

    monkeypatch.setattr(coarse, "correct", counting)
    return counts


def test_correctors_cost_one_solve_a_shape_in_every_form_of_the_data(space, solves):
    def wave(x, t):
        return np.sin(x[0] - 3 * t)

    grid = space.problem.grid
    forms = [
        "sin(x - 3*t)",
        wave,
        cem.Separable([("sin(x)", "cos(3*t)"), ("cos(x)", lambda t: -np.sin(3 * t))]),
        ufl.sin(ufl.SpatialCoordinate(grid.mesh)[0] - 3 * grid.clock),
    ]
    values = []
    for form in forms:
        values.append(space.solve(values={"top": form}, estimate=False).probe(POINTS))
        assert sum(solves) <= 3  # the two waves, and the data that is constant
        solves.clear()
    np.testing.assert_allclose(values, [values[0]] * 4, atol=1e-8)


def test_data_without_structure(space):
    pulse = "where(abs(x - 2*t) < 0.1, 1, 0)"  # another shape at nearly every stage
    given = {"values": {"top": pulse, "right": lambda x, t: np.sin(9 * x[1] * t)}}
    reference = cem.FineSpace(space.problem).solve(**given)
    solution = space.solve(**given, estimate=False)
    assert solution.error(reference)["l2"] < 1e-3
    assert solution.probe([[0.96, 1], [0.5, 1]]) == pytest.approx([1, 0])
    assert solution.flux("right") == pytest.approx(reference.flux("right"), rel=1e-2)


@pytest.mark.parametrize("options", [{}, {"scheme": "euler", "convection": "explicit"}])
def test_long_runs_in_blocks_reach_the_same_values_and_never_build_the_field(
    space, options, monkeypatch
):
    time = cem.Time(0.5, 101, G, **options)
    assert blocked_steps.pays(space.size, time.steps)

    def history():
        return [[*s.probe(POINTS), s.flux("top")] for s in space.steps(time, estimate=False)]

    monkeypatch.setattr(space._coarse, "prolong", None)
    blocked = history()
    monkeypatch.setattr(blocked_steps, "pays", lambda *_: False)
    np.testing.assert_allclose(blocked, history(), rtol=1e-7)


@pytest.mark.parametrize("correctors", ["static", "evolving"])
def test_a_restart_reaches_the_same_result(space, correctors):
    time = cem.Time(0.5, 15, G, correctors=correctors)
    run = list(space.steps(time, estimate=False))
    rest = list(space.steps(time, restart=(13, run[13].u), estimate=False))
    assert [s.step for s in rest] == [13, 14, 15]
    assert rest[-1].error(run[-1])["energy"] < 1e-9
    assert rest[-1].error(cem.FineSpace(space.problem).solve(time))["energy"] < 1e-2


def test_evolving_correctors_approach_the_global_ones(comm):
    time = cem.Time(0.5, 3, G, scheme="euler", correctors="evolving")
    problem = channels(comm, boundary=mixed(g=f"({G})*exp(-t)"), time=time)
    few, more = (fixed(problem, modes=4, layers=m).localization_errors()["D_a"] for m in (1, 3))
    assert more < few / 30


def test_the_estimate_and_the_tolerance_in_time(comm):
    problem = channels(comm, boundary=mixed(g=f"({G})*exp(-t)"), time=cem.Time(0.2, 3, 1.0))
    space, reference = fixed(problem, modes=4), cem.FineSpace(problem).solve()
    solution = space.solve()
    assert 1 / 3 < solution.error_estimate / solution.error(reference)["energy"] < 3
    assert space.solve(tolerance=1e-6).error(reference)["energy"] < 1e-6


def test_a_closed_domain_keeps_its_mass(comm):
    problem = channels(comm, velocity=None, source=None, boundary=[], time=cem.Time(50, 10, "x"))
    for elements in ((8, 8), (1, 1)):
        u = fixed(problem, coarse=elements, modes=4, layers=4).solve(estimate=False).u
        assert comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx))) == pytest.approx(0.5, 1e-3)


def test_a_reaction_that_blows_up_names_the_time_and_the_remedy(comm):
    problem = channels(comm, 24, 1, reaction="u**2", time=cem.Time(1, 100, 100.0))
    seen = []
    with (
        pytest.raises(cem.SolveError, match=r"blew up .* at t = 0\.0\d .*Raise time\.steps"),
        pytest.warns(cem.AccuracyWarning, match="stiff"),
    ):
        seen.extend(fixed(problem, coarse=(4, 4)).steps())
    assert np.isfinite(seen[-1].probe(POINTS)).all()


def test_unstable_explicit_convection_stops(comm):
    walls = [cem.Boundary("all", "dirichlet", "x")]
    time = cem.Time(20, 40, convection="explicit")
    problem = channels(comm, 24, diffusion=0.2, velocity=[8, 0], boundary=walls, time=time)
    with (
        pytest.raises(cem.SolveError, match=r'blew up at t = .*convection = "implicit"'),
        pytest.warns(cem.AccuracyWarning, match="80 times what keeps explicit convection stable"),
    ):
        fixed(problem, coarse=(4, 4)).solve()
