"""A family's members, against problems that are stated by hand and against closed forms."""

import numpy as np
import pytest
from families import ENDS, MEDIUM, MODELS, PILOTS, between, family, heads, mesh
from models import POINTS, cylinder
from scipy.special import exp1

import cem_dolfinx as cem
from cem_dolfinx.family.models.sensitivity import Sensitivity
from cem_dolfinx.family.models.stages import Readings

pytestmark = [
    pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning"),
    pytest.mark.filterwarnings(
        "ignore:One space does not serve", "ignore:The time steps are too long"
    ),
]
every_model = pytest.mark.parametrize("name", MODELS)
both_methods = pytest.mark.parametrize("method", ["multiscale", "fine"])
quick = pytest.mark.quick_cases("heads", "everything", "pumping")
#: What each method may miss: the space has 9 × 9 elements, and the fine one only rounds.
SLACK = {"multiscale": 2e-2, "fine": 1e-7}


def scales(model, table):
    """The size of each output. All probes have one."""
    sizes = np.abs(table).max(axis=0)
    sizes[: len(model.probes)] = sizes[: len(model.probes)].max()
    return sizes


@quick
@both_methods
@every_model
def test_a_member_is_the_problem_that_a_user_would_state(name, method):
    model, members = MODELS[name], family(name, method)
    right = model.by_hand(model.values)
    results = members.evaluate([np.ones(model.size), model.values], **model.outputs)
    assert results.shape == (2, *(right.shape if members.time else right.shape[1:]))
    assert np.abs((results[1] - right) / scales(model, right)).max() < SLACK[method]
    assert np.abs((results[0] - right) / scales(model, right)).max() > 2 * SLACK["multiscale"]
    run = members.steps(model.values) if members.time else [members.solve(model.values)]
    np.testing.assert_allclose([*map(model.read, run)], np.atleast_2d(results[1]), atol=1e-10)


@quick
@both_methods
@every_model
def test_sensitivities_are_the_differences_of_fine_solves(name, method):
    model = MODELS[name]
    values, change = model.values, 1e-4 * model.values * np.cos(np.arange(model.size))
    right = (model.by_hand(values + change) - model.by_hand(values - change))[-1] / 2
    slopes = family(name, method).solve(values).sensitivity(**model.outputs)
    assert slopes.shape == (len(right), model.size)
    assert np.abs(slopes @ change - right).max() < SLACK[method] * np.abs(right).max()


@quick
@every_model
def test_adjoint_and_forward_sensitivities_are_the_derivatives_of_the_space(name):
    model, members = MODELS[name], family(name)
    reduced, values = members._method.model, model.values
    steps = members.time.steps + 1 if members.time else 1
    points, names = np.array(model.probes), tuple(model.fluxes)
    readings = Readings.at_steps(points, names, np.arange(steps), steps)
    both = Sensitivity(reduced, values, reduced.solved(values), readings)
    np.testing.assert_allclose(both.adjoint(), both.forward(), atol=1e-9)
    changes = 1e-4 * np.diag(values)
    up, down = (members.evaluate(values + s * changes, **model.outputs) for s in (1, -1))
    right = (up - down).reshape(model.size, -1).T / (2e-4 * values)
    np.testing.assert_allclose(both.jacobian(), right, atol=1e-6 * np.abs(right).max())


@quick
@every_model
def test_a_member_has_all_that_a_solution_has(name):
    model, members = MODELS[name], family(name)
    member = members.solve(model.values)
    exact = (space := cem.FineSpace(members.problem(model.values))).solve()
    np.testing.assert_allclose(model.read(exact), model.by_hand(model.values)[-1], atol=1e-9)
    error = member.error(exact)["energy"]
    assert 0 < error < 0.1
    assert member.error_estimate == pytest.approx(error, rel=1e-3)
    if members.time:
        error = cem.run_error(members.steps(model.values), space.steps())["energy"]
    assert member.run_error_estimate == pytest.approx(error, rel=1e-2)
    assert member.indicators.x.array.any()
    assert member.range == pytest.approx(exact.range, abs=0.02)
    assert member.budget().held == pytest.approx(exact.budget().held, abs=2e-3)
    assert member.time == exact.time
    owned = member.u.function_space.dofmap.index_map.size_local
    assert np.abs(member.u.x.array - exact.u.x.array)[:owned].max() < 0.1
    public = [each for each in dir(exact) if not each.startswith("_")]
    assert [each for each in public if not hasattr(member, each)] == []


def test_a_members_heads_carry_a_tracer():
    values = MODELS["heads"].values
    ours, right = family("heads").solve(values), cem.FineSpace(heads(values)).solve()
    ends = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "outflow")]

    def held(flow):
        tracer = {"velocity": flow.darcy_velocity(), "stabilization": "upwind", "boundary": ends}
        problem = cem.Problem(mesh(36, 36), diffusion=1e-2, time=cem.Time(0.1, 4), **tracer)
        return cem.FineSpace(problem).solve().budget().held

    assert held(ours) == pytest.approx(held(right), rel=0.02)


@both_methods
def test_layers_in_series_conduct_by_their_harmonic_mean(method):
    problem = cem.Problem(mesh(30, 30), diffusion=2, boundary=ENDS)
    layers = cem.Family(problem, cem.Parameter("diffusion", zones="floor(3*x)"), method=method)
    assert layers.names == tuple(f"diffusion in zone {zone}" for zone in range(3))
    member = layers.solve(values := np.array([0.5, 4.0, 1.5]))
    flux = 2 / np.mean(1 / values)
    assert member.flux("right") == pytest.approx(flux, rel=1e-3)
    slopes = member.sensitivity(fluxes="right")[0]
    np.testing.assert_allclose(slopes, flux**2 / (6 * values**2), rtol=2e-3)


@both_methods
@pytest.mark.slow
def test_a_pumped_aquifer_follows_theis(comm, method):
    lines = np.append(0, np.geomspace(0.5, 3000, 44))
    problem = cem.Problem(
        cem.box_mesh(comm, x=lines, y=lines),
        diffusion=100,
        capacity=1e-3,
        wells=[cem.Well("pump", (0, 0), -250)],  # a quarter of the well
        boundary=[cem.Boundary(["right", "top"], "dirichlet", 0)],
        time=cem.Time(0.2, 40, growth=1.2),
    )
    parameters = [cem.Parameter(of) for of in ("diffusion", "capacity", "pump")]
    results = cem.Family(problem, parameters, method=method).evaluate(
        [[3, 0.5, 2]], probes=[(30, 0)]
    )
    t = problem.time.instants[15:]
    theis = -2000 / (4 * np.pi * 300) * exp1(30**2 * 5e-4 / (4 * 300 * t))
    np.testing.assert_allclose(results[0, 15:, 0], theis, atol=0.01 * np.abs(theis).max())


@pytest.mark.slow
def test_pilots_on_a_mesh_from_a_file(comm):
    problem = cylinder(comm)
    fine, ours = (cem.Family(problem, PILOTS, method=method) for method in ("fine", "multiscale"))
    members = ours.samples(2, seed=0)
    right = fine.evaluate(members, fluxes="outlet")
    np.testing.assert_allclose(ours.evaluate(members, fluxes="outlet"), right, rtol=1e-2)


def test_materials_are_zones():
    x = cem.Domain(mesh(12, 12)).midpoints[:, 0]
    cells = np.arange(len(x))
    domain = cem.Domain(mesh(12, 12), materials={"sand": cells[x < 0.5], "clay": cells[x > 0.5]})
    problem = cem.Problem(domain, diffusion={"sand": 4, "clay": 1}, boundary=ENDS)
    zoned = cem.Family(problem, cem.Parameter("diffusion", zones="materials"), method="fine")
    assert zoned.names == ("diffusion in zone sand", "diffusion in zone clay")
    assert zoned.solve([0.5, 6]).flux("right") == pytest.approx(3)


@both_methods
def test_supg_members_and_their_sensitivities(method):
    def problem(values):
        flow = {"velocity": [1.0, 0.0], "stabilization": "supg", "source": "y", "boundary": ENDS}
        return cem.Problem(mesh(36, 36), diffusion=0.05 * between(values, (2, 2), (36, 36)), **flow)

    def read(values):
        return cem.FineSpace(problem(values)).solve().probe(POINTS)

    values, change = np.array([0.5, 1, 2, 1.5]), 1e-4 * np.array([1, -1, 2, 1])
    member = cem.Family(problem(np.ones(4)), PILOTS, method=method).solve(values)
    np.testing.assert_allclose(member.probe(POINTS), read(values), atol=SLACK[method])
    right, slack = (
        (read(values + change) - read(values - change)) / 2,
        1e-4 if method == "fine" else 0.1,
    )
    assert (
        np.abs(member.sensitivity(probes=POINTS) @ change - right).max()
        < slack * np.abs(right).max()
    )


def test_the_multiplier_is_multilinear_between_the_pilots():
    values = MODELS["heads"].values
    field = family("heads").multiplier(values)
    x = field.function_space.tabulate_dof_coordinates()
    right = between(values, (4, 3), MEDIUM.shape)[tuple((36 * x.T[1::-1]).astype(int))]
    np.testing.assert_allclose(field.x.array, right)


@both_methods
def test_a_family_keeps_the_data_that_it_was_made_with(method):
    source = np.ones((2, 2))
    made = cem.Family(heads(np.ones(12), source=source), PILOTS, method=method)
    before = made.solve(values := np.array([1.0, 2, 3, 4]))
    expected = made.evaluate([values], probes=POINTS)[0]
    source[:], values[:] = 50, 1
    np.testing.assert_allclose(before.probe(POINTS), expected)
    np.testing.assert_allclose(made.solve([1, 2, 3, 4]).probe(POINTS), expected)
