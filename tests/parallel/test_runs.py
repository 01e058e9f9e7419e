"""Time-dependent runs that are right at every step, and know their error."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import POINTS, G, channels, fixed, localized, mixed
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.online.iterative import energy_gmres
from cem_dolfinx.online.iterative.energy_gmres import EnergyGmres
from cem_dolfinx.online.responses import inputs
from cem_dolfinx.online.stage_solvers.prices import Prices
from cem_dolfinx.online.subspace import ResponseSpan
from cem_dolfinx.online.systems import fine_cost

# The fine steps oscillate too.
pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:u spans", "ignore:The time steps are too long"
)

CELLS = 36
COLD = [cem.Boundary("all", "dirichlet", 0.0)]
HEATED = [cem.Boundary("left", "dirichlet", 1.0)]
WELL = "0.5 < x < 0.5 + 1/36 and 0.5 < y < 0.5 + 1/36"


def square(comm, **given):
    return channels(comm, CELLS, **{"velocity": None, "source": None, "boundary": COLD} | given)


def carried(comm, **given):
    return square(comm, **{"diffusion": 2e-3, "velocity": [1, 0], "stabilization": "supg"} | given)


def rock():
    return np.exp(3 * np.random.default_rng(0).standard_normal((12, 12)))


def tracer(comm):
    ends = [*HEATED, cem.Boundary("right", "dirichlet", 0.0)]
    flow = square(comm, diffusion=rock(), boundary=ends)
    darcy = cem.FineSpace(flow).solve().darcy_velocity()
    boundary, time = [cem.Boundary("all", "outflow"), *HEATED], cem.Time(0.5, 20, scheme="euler")
    return carried(comm, mesh=flow.grid.domain, velocity=darcy, boundary=boundary, time=time)


def through(value):
    return [cem.Boundary("left", "dirichlet", value), cem.Boundary("right", "outflow")]


CASES = {
    "heating": lambda c: square(c, boundary=HEATED, time=cem.Time(0.05, 50, scheme="euler")),
    "spill": lambda c: square(c, time=cem.Time(0.02, 30, "exp(-200*((x - 0.4)^2 + (y - 0.5)^2))")),
    "plume": lambda c: carried(
        c, source=WELL, boundary=through(0), time=cem.Time(1, 20, scheme="euler")
    ),
    "well": lambda c: square(c, diffusion=rock(), source=WELL, time=cem.Time(0.01, 30)),
    "tracer": tracer,
    "pulse": lambda c: carried(c, boundary=through("(t <= 0.2)*sin(pi*y)"), time=cem.Time(2, 20)),
    "schedules": lambda c: channels(
        c, CELLS, boundary=mixed(g=f"({G})*(t > 0.1)", q="y*sin(20*t)"), time=cem.Time(0.4, 20, 1)
    ),
    "growing steps": lambda c: square(c, source=WELL, time=cem.Time(10, 30, growth=1.4)),
    "moving source": lambda c: square(
        c, source="exp(-200*((x - 0.3 - 4*t)^2 + (y - 0.5)^2))", time=cem.Time(0.1, 14)
    ),
    "reaction front": lambda c: square(
        c,
        diffusion=0.02,
        reaction="20*u*(1 - u)",
        boundary=HEATED,
        time=cem.Time(0.4, 10, "1/(1 + exp(30*(x - 0.1)))"),
    ),
}
STEPWISE = ("moving source", "reaction front")


@pytest.fixture(scope="module", params=CASES)
def case(request):
    problem = CASES[request.param](MPI.COMM_WORLD)
    return request.param, problem, list(cem.FineSpace(problem).steps())


def error_and_estimate(run, reference):
    error = max(cem.run_error(run, reference).values())
    assert 1 / 3 < run[-1].run_error_estimate / error < 3
    return error


@pytest.mark.quick_cases("heating", "plume", "reaction front")
def test_every_step_meets_the_target_or_the_tolerance(case, monkeypatch):
    name, problem, reference = case
    space = localized(cem.MultiscaleSpace(problem))
    if name == "pulse":  # its responses are expected to be over their budget
        run = list(space.steps())
        assert error_and_estimate(run, reference) <= 1e-3
        assert not isinstance(run[-1]._system, ResponseSpan)
        monkeypatch.setattr(Prices, "affords", lambda *_: True)
    for tolerance, bound in ((None, 1e-3), (1e-5, 1e-5)):
        run = list(space.steps(tolerance=tolerance))
        assert error_and_estimate(run, reference) <= bound
        assert isinstance(run[-1]._system, ResponseSpan) == (name not in STEPWISE)
    assert run[0].error(reference[0])["l2"] < 1e-14
    ours, theirs = (
        np.array([[*s.probe(POINTS), s.flux("left")] for s in r]) for r in (run, reference)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs[1:]).max())


@pytest.mark.quick_cases("heating")
def test_galerkin_steps_know_their_error_and_its_time(case):
    _, problem, reference = case
    space = fixed(problem, coarse=(6, 6), layers=2, patch_group=1)
    with pytest.warns(cem.AccuracyWarning, match="automatic layers.*or set a tolerance") as caught:
        run = list(space.steps())
    error = error_and_estimate(run, reference)
    final = run[-1].error(reference[-1], norm="variation")["energy"]
    assert 1 / 3 < run[-1].error_estimate / final < 3
    named = float(re.search(r"at t = (\S+)\. ", str(caught[0].message))[1])
    worst = min(range(len(run)), key=lambda step: abs(run[step].time - named))
    there = cem.run_error([run[worst], *reference[worst + 1 :]], reference[worst:])
    assert max(there.values()) > error / 3


def test_a_space_too_poor_to_measure_its_error_still_solves_and_warns(comm, monkeypatch):
    problem = channels(comm, CELLS, 1e8, time=cem.Time(0.05, 10))
    poor = {"modes": 1, "layers": 1, "patch_group": 1, "petsc_options": {"krylov_ksp_max_it": 70}}
    with pytest.warns(cem.AccuracyWarning, match='error is.*localization = "stable"'):
        run = list(fixed(problem, coarse=(9, 9), **poor).steps())
    error = max(cem.run_error(run, cem.FineSpace(problem).steps()).values())
    assert run[-1].run_error_estimate == pytest.approx(error, rel=0.1)

    monkeypatch.setattr(fine_cost, "ROOM", 0)  # so that no fine solver measures it
    monkeypatch.setattr(fine_cost, "MULTIGRID_SECONDS", {2: (1, 1)})
    with pytest.warns(cem.AccuracyWarning, match='is unknown.*localization = "stable"'):
        solution = fixed(problem, coarse=(9, 9), **poor).solve()
    assert solution.run_error_estimate == np.inf
    assert solution.error_estimate > 0.01


def test_new_local_factors_take_over_when_old_ones_stall(comm, monkeypatch):
    renewed, refactorise = [], EnergyGmres._refactorise
    monkeypatch.setattr(EnergyGmres, "_refactorise", lambda self: renewed.append(refactorise(self)))
    monkeypatch.setattr(energy_gmres, "GROWN", np.inf)
    monkeypatch.setattr(energy_gmres, "SHRUNK", (np.inf, np.inf))
    problem = CASES["well"](comm)
    run = list(cem.MultiscaleSpace(problem, petsc_options={"krylov_ksp_max_it": 30}).steps())
    assert renewed
    assert error_and_estimate(run, cem.FineSpace(problem).steps()) <= 1e-3


def test_the_remedy_of_a_tolerance_works_in_a_poor_space(comm):
    problem = CASES["heating"](comm)
    run = fixed(problem, coarse=(6, 6), modes="auto", layers=1).steps(tolerance=1e-4)
    assert error_and_estimate(list(run), cem.FineSpace(problem).steps()) <= 1e-4


def test_run_error_is_the_largest_error_over_the_largest_norm(comm):
    mesh = cem.box_mesh(comm, (4, 4))

    def run(value):
        boundary = [cem.Boundary("all", "dirichlet", f"x*{value}")]
        time = cem.Time(1, 4, scheme="euler")
        return cem.FineSpace(
            cem.Problem(mesh, diffusion=1e12, boundary=boundary, time=time)
        ).steps()

    errors = cem.run_error(run("(t + 0.1*(t < 0.3))"), run("t"))
    assert errors == pytest.approx({"energy": 0.1, "l2": 0.1})


def test_a_run_starts_from_the_initial_value(comm):
    problem = square(comm, source=WELL, boundary=HEATED, time=cem.Time(0.01, 3, 0.25))
    for space in (cem.MultiscaleSpace(problem), cem.FineSpace(problem)):
        np.testing.assert_allclose(next(space.steps()).u.x.array, 0.25)


@pytest.fixture(scope="module")
def space():
    boundary = [cem.Boundary("left", "dirichlet", "y*exp(-t)")]
    return cem.MultiscaleSpace(
        square(MPI.COMM_WORLD, source=1.0, boundary=boundary, time=cem.Time(0.2, 40))
    )


def test_other_schedules_reuse_the_responses_and_leave_the_fine_mesh_alone(space, monkeypatch):
    assert space.solve().iterations > 0
    schedules = ["y*where(t <= 0.1, 1, 0)", "3*y*sin(40*t)", lambda x, t: x[1] * t]
    for schedule in schedules:
        with monkeypatch.context() as patch:
            patch.setattr(EnergyGmres, "reduce", None)
            patch.setattr(ResponseSpan, "prolong", None)
            run = list(space.steps(values=[schedule]))
            assert np.isfinite([[*s.probe(POINTS), s.flux("left")] for s in run]).all()
        assert error_and_estimate(run, cem.FineSpace(space.problem).steps(values=[schedule])) < 1e-3


@pytest.mark.parametrize(
    "other",
    [
        {"source": "x"},
        {"values": ["y*y*exp(-t)"]},
        {"time": cem.Time(0.2, 40, "x")},
        {"time": cem.Time(0.002, 40)},
    ],
)
def test_other_data_gets_responses_of_its_own(space, other):
    space.solve()
    run = list(space.steps(**other))
    assert error_and_estimate(run, cem.FineSpace(space.problem).steps(**other)) < 1e-3


@pytest.mark.parametrize("scheme", ["euler", "sdirk2"])
@pytest.mark.quick_cases("sdirk2")
def test_a_very_long_run_is_looked_at_in_a_few_of_its_steps(space, scheme, monkeypatch):
    monkeypatch.setattr(inputs, "MOST_MARKED", 16)
    given = {"time": cem.Time(0.3, 600, scheme=scheme), "values": ["y*(t > 0.2)*cos(9*t)"]}
    run = list(space.steps(**given))
    assert len(run[-1]._instant.run_error().steps.time) < 500
    assert error_and_estimate(run, cem.FineSpace(space.problem).steps(**given)) < 1e-3


def test_a_restart_goes_on_with_the_run_or_from_another_value(space):
    run = list(space.steps())
    rest = list(space.steps(restart=(25, run[25].u)))
    assert [s.step for s in rest] == list(range(25, 41))
    assert max(cem.run_error(rest, run).values()) < 1e-12
    other = run[25].u.copy()
    other.x.array[:] += 0.01
    rest = list(space.steps(restart=(25, other)))
    assert error_and_estimate(rest, cem.FineSpace(space.problem).steps(restart=(25, other))) < 1e-3


def test_the_fine_space_takes_the_short_cut_only_with_a_tolerance(space, monkeypatch):
    monkeypatch.setattr(Prices, "affords", lambda *_: True)  # this run is too short for it
    fine = cem.FineSpace(space.problem)
    reference, run = list(fine.steps()), list(fine.steps(tolerance=1e-6))
    assert 0 < error_and_estimate(run, reference) < 1e-6
    assert reference[-1].run_error_estimate == 0
    assert isinstance(cem.FineSpace(space.problem, tolerance=1e-3).solve()._system, ResponseSpan)


def test_a_saved_space_still_has_its_target(space, shared_path):
    space.save(shared_path / "space.h5")
    loaded = cem.MultiscaleSpace.load(shared_path / "space.h5", space.problem)
    assert max(cem.run_error(loaded.steps(), cem.FineSpace(space.problem).steps()).values()) < 1e-3


def test_runs_in_three_dimensions_and_of_degree_two(comm):
    mesh, medium = cem.box_mesh(comm, (16, 4, 4), size=(4, 1, 1)), rock()[:8, :8].reshape(4, 4, 4)
    problem = cem.Problem(mesh, diffusion=medium, boundary=HEATED, degree=2, time=cem.Time(1, 20))
    run = list(localized(cem.MultiscaleSpace(problem, coarse=(8, 1, 1))).steps())
    assert error_and_estimate(run, cem.FineSpace(problem).steps()) < 1e-3


SPACES = {
    "fine": cem.FineSpace,
    "responses": cem.MultiscaleSpace,
    "galerkin": lambda problem: fixed(problem, coarse=(6, 6), layers=2, localization="stable"),
}


def tank(comm, time, **given):
    """A closed square in which u is uniform, and so the integral of its source."""
    return cem.Problem(cem.box_mesh(comm, (12, 12)), diffusion=1.0, time=time, **given)


@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize("scheme", ["euler", "sdirk2"])
def test_data_that_switches_at_the_end_of_a_step_is_integrated_exactly(comm, kind, scheme):
    space = SPACES[kind](tank(comm, cem.Time(1, 10, scheme=scheme)))
    sources = ["where(t <= 0.3, 1, 0)", "t < 0.3", "t >= 0.7", lambda x, t: float(0.3 <= t <= 0.6)]
    for source in sources:
        assert space.solve(source=source).probe(POINTS) == pytest.approx(0.3, rel=1e-4)


def test_a_reaction_that_switches_at_the_end_of_a_step(comm):
    problem = tank(comm, cem.Time(1, 10), reaction="where(t <= 0.3, 1, 0)")
    assert cem.FineSpace(problem).solve().probe(POINTS) == pytest.approx(0.3, rel=1e-9)


@pytest.mark.parametrize("kind", SPACES)
def test_steps_of_unequal_length(comm, kind):
    space = SPACES[kind](tank(comm, cem.Time(times=[0.1, 0.35, 0.4, 1]), source="2*t + (t > 0.35)"))
    values = [(s.time, s.probe(POINTS)[0]) for s in space.steps()]
    expected = [(t, t**2 + max(t - 0.35, 0)) for t in (0, 0.1, 0.35, 0.4, 1)]
    np.testing.assert_allclose(values, expected, rtol=1e-4)
    assert [s.time for s in space.steps(cem.Time(7, 3, growth=2), source=1.0)] == [0, 1, 3, 7]


def test_a_flux_counts_the_storage_of_its_own_step(comm):
    boundary, time = [cem.Boundary("all", "dirichlet", "t")], cem.Time(7, 3, growth=2)
    fluxes = [
        s.flux("all")
        for s in cem.FineSpace(tank(comm, time, source=1.0, boundary=boundary)).steps()
    ]
    np.testing.assert_allclose(fluxes[1:], 0, atol=1e-9)


def test_a_pulse_within_a_step_is_warned_of(comm):
    space = cem.FineSpace(tank(comm, cem.Time(1, 10)))
    clock, x = space.problem.grid.clock, ufl.SpatialCoordinate(space.problem.grid.mesh)
    pulses = [
        "0.35 < t < 0.36",
        "1 + x*exp(-((t - 0.37)/1e-7)^2)",
        "abs(t - 0.35 - 0.01*x) < 0.01",
        lambda x, t: float(0.35 < t < 0.36),
        cem.Separable([("x", lambda t: float(0.35 < t < 0.351))]),
        x[0]
        * ufl.conditional(abs(clock - fem.Constant(space.problem.grid.mesh, 0.35)) < 0.01, 1, 0),
    ]
    for pulse in pulses:
        with pytest.warns(cem.AccuracyWarning, match=r"source comes and goes.* t = 0\.3 to 0\.4"):
            space.solve(source=pulse)
    for harmless in ("sin(2*pi*t)", "0.3 < t < 0.4", "t > 0.35", "exp(-50*(x - t)^2)"):
        space.solve(source=harmless)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"times": [0.2, 0.1]}, "must rise from 0, but 0.1 follows 0.2"),
        ({"times": [-1, 1]}, "must rise from 0, but -1 follows 0"),
        ({"times": []}, "time.times: must be a list"),
        ({"times": [1, "soon"]}, "time.times: must be a list"),
        ({"times": [1, 2], "steps": 5}, "time.steps: cannot go with time.times"),
        ({"times": [1, 2], "growth": 2}, "time.growth: cannot go with time.times"),
        ({"end": 1, "steps": 5, "growth": 0}, "time.growth: must be a finite number above 0"),
        ({"end": 1, "steps": 5000, "growth": 2}, "time.growth: 2 over 5000 steps"),
    ],
)
def test_bad_steps_are_refused(given, cause):
    with pytest.raises(cem.InputError, match=cause):
        cem.Time(**given)


def test_increments_that_repeat_leave_the_stages_accurate(comm):
    given = {"diffusion": 1.0, "reaction": "-u*x", "time": cem.Time(0.5, 20, 1.0)}
    problem = cem.Problem(cem.box_mesh(comm, (16, 16)), **given)
    run, reference = (build(problem).steps() for build in (cem.MultiscaleSpace, cem.FineSpace))
    assert max(cem.run_error(run, reference).values()) < 1e-6


def test_evolving_correctors_refuse_unequal_steps(comm):
    problem = tank(comm, cem.Time(1, 3, growth=2, correctors="evolving"), source="t")
    with pytest.raises(cem.InputError, match="needs equal steps"):
        fixed(problem, coarse=(4, 4)).solve()
    with pytest.raises(cem.InputError, match="needs equal steps"):
        fixed(problem, coarse=(4, 4)).corrector("source")
