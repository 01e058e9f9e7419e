"""Each input is read once: coefficients when a space is built, and data when it is solved for."""

import warnings
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import POINTS

import cem_dolfinx as cem

SPACES = {"fine": cem.FineSpace, "multiscale": partial(cem.MultiscaleSpace, coarse=(6, 6))}


@pytest.fixture(params=SPACES)
def space_of(request):
    return SPACES[request.param]


@pytest.fixture
def mesh(comm):
    return cem.box_mesh(comm, (24, 24))


def test_a_robin_constant_that_changes_later(mesh, space_of):
    b = fem.Constant(mesh, 1.0)
    boundary = [cem.Boundary("right", "robin", coefficient=b)]
    problem = cem.Problem(mesh, diffusion=1.0, source=1.0, boundary=boundary)
    earlier = space_of(problem)
    b.value = 10.0
    for space, value in ((earlier, 1.0), (space_of(problem), 0.1)):
        solution = space.solve()
        assert solution.flux("right") == pytest.approx(1, rel=1e-4)
        assert solution.probe([[1, 0.5]])[0] == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("form", ["scalar", "tensor", "materials"])
def test_a_diffusion_that_changes_before_and_after(mesh, space_of, form):
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = 1
    domain = cem.Domain(mesh, materials={"rock": np.arange(len(k.x.array))})
    ends = [
        cem.Boundary("left", "dirichlet", 1),
        cem.Boundary("right", "robin", "-diffusion", coefficient="diffusion"),
    ]
    diffusion = {"scalar": k, "tensor": [k, 0.5], "materials": {"rock": k}}[form]
    problem = cem.Problem(domain, diffusion=diffusion, boundary=ends)
    k.x.array[:] = 3
    space = space_of(problem)
    k.x.array[:] = 7
    solution = space.solve()  # u = 1 − x
    np.testing.assert_allclose([solution.flux("left"), solution.flux("right")], [-3, 3], rtol=1e-3)
    np.testing.assert_allclose(space.medium.x.array, 3)
    k.x.array[:] = -1
    with pytest.raises(cem.InputError, match="diffusion: must be positive"):
        space_of(problem)


def test_a_velocity_that_is_filled_after_the_problem(mesh, space_of):
    def column(velocity, **options):
        ends = [cem.Boundary("left", "dirichlet", 0), cem.Boundary("right", "dirichlet", 1)]
        return cem.Problem(mesh, diffusion=2e-3, velocity=velocity, boundary=ends, **options)

    flow = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    plain, stabilized = column(flow), column(flow, stabilization="supg")
    flow.x.array[::2] = 1
    with pytest.warns(cem.AccuracyWarning, match="Péclet number is 10.4"):
        cem.FineSpace(plain)
    space = space_of(stabilized)
    flow.x.array[:] = 0
    assert space.cell_peclet == stabilized.cell_peclet == pytest.approx(1 / 24 / 4e-3)
    np.testing.assert_allclose(space.solve().probe(POINTS), 0, atol=1e-3)


def test_a_flux_counts_storage_wherever_the_time_is_given(mesh, space_of):
    given = {"diffusion": 1.0, "source": 1.0, "boundary": [cem.Boundary("all", "dirichlet", "t")]}
    time = cem.Time(1, 4)  # u = t, so that the source is all stored
    owned = space_of(cem.Problem(mesh, **given, time=time)).solve()
    steady = space_of(cem.Problem(mesh, **given | {"boundary": [cem.Boundary("all", "dirichlet")]}))
    assert steady.solve().flux("all") == pytest.approx(1, rel=1e-3)
    passed = steady.solve(time, values=["t"])
    np.testing.assert_allclose([owned.flux("all"), passed.flux("all")], 0, atol=1e-3)


LEFT, ALL = [cem.Boundary("left", "dirichlet", 0)], cem.Boundary("all", "dirichlet", 0)
PAIR = [cem.Well("in", (0.1, 0.1), 1), cem.Well("out", (0.9, 0.9), -1)]


def outflow(velocity):
    mesh = velocity.function_space.mesh
    form = fem.form(ufl.dot(velocity, ufl.FacetNormal(mesh)) * ufl.ds)
    return mesh.comm.allreduce(fem.assemble_scalar(form))


def test_the_space_of_a_closed_flow_refuses_a_run(mesh, space_of):
    with pytest.raises(cem.InputError, match=r"closed walls.*give the Time to the Problem"):
        space_of(cem.Problem(mesh, diffusion=1, wells=PAIR)).solve(cem.Time(0.05, 10, 5.0))


def test_a_screen_shares_its_rate_as_the_rock_conducts_now(mesh, space_of):
    k, at = fem.Function(fem.functionspace(mesh, ("DG", 0))), [0.52, 0.0]
    k.x.array[:] = 1
    problem = cem.Problem(
        mesh, diffusion=k, wells=[cem.Well("w", at, 1, to=(0.52, 1))], boundary=LEFT
    )
    k.interpolate(lambda x: np.where(x[1] > 0.5, 1e-4, 1.0))
    at[0] = 0.2
    # Both layers have the gradient 1 / (their mean conductivity).
    assert space_of(problem).solve().probe([[0.25, 0.9]]) == pytest.approx(0.5, rel=1e-3)


def test_the_elements_are_chosen_for_the_diffusion_as_it_is_now(mesh):
    kx = fem.Constant(mesh, 1.0)
    problem = cem.Problem(mesh, diffusion=[kx, 1], source=1, boundary=LEFT)
    kx.value = 16.0
    anew = cem.Problem(mesh, diffusion=[16, 1], source=1, boundary=LEFT)
    ours, theirs = (cem.MultiscaleSpace(each).settings["coarse"] for each in (problem, anew))
    assert ours == theirs and ours[0] < ours[1]


def test_a_callable_coefficient_is_read_by_the_problem_beside_a_live_one(mesh):
    speed, across = [1.0], fem.Constant(mesh, 0.0)
    velocity = [lambda x: speed[0] + 0 * x[0], across]
    problem = cem.Problem(mesh, diffusion=1, velocity=velocity, boundary=[ALL])
    speed[0] = 10.0
    assert cem.FineSpace(problem).cell_peclet == pytest.approx(1 / 48)


@pytest.mark.parametrize("form", ["constant", "function", "array", "callable", "influx", "series"])
def test_a_velocity_is_that_of_the_data_that_was_solved_for(mesh, space_of, form):
    constant, array = fem.Constant(mesh, 1.0), np.ones((4, 4))
    function, series = fem.Function(fem.functionspace(mesh, ("DG", 0))), cem.Series([0, 9], [1, 1])
    function.x.array[:] = 1
    sources = {"constant": constant, "function": function, "array": array, "influx": 1 - constant}
    sources |= {"callable": lambda x: array[0, 0] + 0 * x[0], "series": series}
    inlet = cem.Boundary("right", "neumann", 0 if form != "influx" else lambda x: array[0, 0] - 1)
    time = cem.Time(9, 1, scheme="euler") if form == "series" else None
    problem = cem.Problem(
        mesh, diffusion=1, capacity=1e-9, source=sources[form], boundary=[*LEFT, inlet], time=time
    )
    solution = space_of(problem).solve(source=1.0 if form == "influx" else None, estimate=False)
    constant.value, function.x.array[:], array[:], series.values[:] = 3.0, 3, 3, 3
    assert outflow(solution.darcy_velocity()) == pytest.approx(1, rel=1e-6)


def test_a_run_that_is_under_way_keeps_its_data(mesh, space_of):
    clock, rate = fem.Constant(mesh, 0.0), fem.Constant(mesh, 2.0)
    problem = cem.Problem(mesh, diffusion=1, source=rate * clock, clock=clock, time=cem.Time(1, 30))
    for solution in space_of(problem).steps():
        rate.value = 100.0
        assert solution.probe([[0.5, 0.5]]) == pytest.approx(solution.time**2, abs=1e-4)


def test_the_error_of_a_step_does_not_depend_on_when_it_is_asked_for(mesh):
    pulse = [cem.Boundary("all", "dirichlet", "exp(-2e3*(t - 0.41)**2)")]
    problem = cem.Problem(mesh, diffusion=1e3, boundary=pulse, time=cem.Time(1, 400))
    space, zero = cem.FineSpace(problem, tolerance=1e-3), fem.Function(problem.function_space)
    early = [solution.error(zero)["energy"] for solution in space.steps()]
    late = [solution.error(zero)["energy"] for solution in list(space.steps())]
    np.testing.assert_allclose(late[150:170], early[150:170], rtol=1e-6)


def test_a_callable_that_changes_is_kept_or_draws_a_warning(mesh, space_of):
    k = fem.Constant(mesh, 1.0)
    reacting = cem.Problem(mesh, diffusion=1, reaction=lambda u: k.value + 0 * u, boundary=LEFT)
    steady = space_of(reacting).solve(estimate=False)
    given = {"source": lambda x, t: k.value * t + x[0], "time": cem.Time(1, 2), "boundary": LEFT}
    last = space_of(cem.Problem(mesh, diffusion=1, **given)).solve(estimate=False)
    with warnings.catch_warnings(action="error"):
        steady.darcy_velocity(), last.darcy_velocity()
    k.value = 3.0
    assert [steady.flux("left"), steady.budget().sources] == pytest.approx([1, 1], rel=1e-3)
    for solution, key in ((steady, "reaction"), (last, "source")):
        with pytest.warns(cem.AccuracyWarning, match=f"{key}: the callable gives other values"):
            solution.darcy_velocity()


@pytest.mark.parametrize("change", ["scaled", "other rock", "other rates"])
def test_the_wells_of_a_velocity_follow_a_change_in_place(mesh, space_of, change):
    flow = cem.FineSpace(cem.Problem(mesh, diffusion=1, wells=PAIR))
    velocity = flow.solve().darcy_velocity()
    given = {"velocity": velocity, "stabilization": "upwind", "time": cem.Time(0.2, 10)}
    problem = cem.Problem(mesh, diffusion=1e-3, wells=[cem.Well("in", value=1)], **given)
    if change == "other rock":
        flow = cem.FineSpace(cem.Problem(mesh, diffusion="1 + 9*x", wells=PAIR))
    recharge = 1.0 if change == "other rates" else 0.0
    other = flow.solve(source=recharge, wells={"in": 2, "out": -2 - recharge})
    velocity.x.array[:] = other.darcy_velocity().x.array
    with warnings.catch_warnings(record=True, action="always") as caught:
        budget = cem.run_budget(space_of(problem).steps(estimate=False))
    assert ["changed in place" in str(w.message) for w in caught] == [True] * bool(recharge)
    assert budget.out["in"] == pytest.approx(-0.4, rel=1e-3 if recharge else 1e-9)
    assert budget.imbalance < 1e-4


def test_reused_responses_tell_two_wells_in_one_cell_apart(mesh, space_of):
    at = 0.51, 0.51
    wells = [cem.Well("push", at, "t <= 0.05"), cem.Well("pull", at, "-1.0*(t > 0.05)")]
    problem = cem.Problem(mesh, diffusion=1, wells=wells, boundary=LEFT, time=cem.Time(0.1, 10))
    space, rates = space_of(problem, tolerance=1e-3), ("2*(t <= 0.03)", "-0.5*(t > 0.06)")
    space.solve()
    budget = cem.run_budget(space.steps(wells=dict(zip(("push", "pull"), rates, strict=True))))
    assert [budget.out["push"], budget.out["pull"]] == pytest.approx([-0.06, 0.02])


@pytest.mark.parametrize("factor", [3.0, 1.01, 0.0])
def test_a_restart_counts_however_small_it_is_beside_the_early_steps(mesh, space_of, factor):
    time = cem.Time(1, 100, "sin(pi*x)*sin(pi*y)")
    problem = cem.Problem(mesh, diffusion=1, source=1e-4, boundary=[ALL], time=time)
    fine = cem.FineSpace(problem)
    u = list(fine.steps())[50].u
    u.x.array[:] *= factor
    run = space_of(problem, tolerance=1e-3).steps(restart=(50, u))
    assert max(cem.run_error(run, fine.steps(restart=(50, u))).values()) < 1e-3


def test_a_mesh_that_moves_under_a_space_draws_a_warning(mesh, space_of):
    space = space_of(cem.Problem(mesh, diffusion=1, source=1, boundary=LEFT))
    mesh.geometry.x[:] *= 2 if mesh.comm.rank == 0 else 1
    with pytest.warns(cem.AccuracyWarning, match="mesh has moved"):
        space.solve(estimate=False)


def test_a_constant_capacity_gives_one_space_in_whatever_form(comm):
    mesh, rock = cem.box_mesh(comm, (12, 12)), np.random.default_rng(0).lognormal(0, 2, (12, 12))
    given = {"diffusion": rock, "source": 1, "time": cem.Time(0.1, 2)}
    ends = [cem.Boundary("left", "dirichlet", 0)]
    first, *others = (
        cem.MultiscaleSpace(
            cem.Problem(mesh, capacity=c, boundary=ends, **given), coarse=(4, 4), layers=1
        )
        .solve(estimate=False)
        .probe([(0.3, 0.4), (0.9, 0.6)])
        for c in (2.0, np.full((2, 2), 2.0), fem.Constant(mesh, 2.0))
    )
    np.testing.assert_allclose(others, [first, first], rtol=1e-9)
