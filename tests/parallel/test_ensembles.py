"""The prior of a family, many members at once, their check, and what a family refuses."""

import numpy as np
import pytest
from families import ENDS, HALVES, MEDIUM, MODELS, PILOTS, closed, family, heads, mesh
from models import POINTS
from mpi4py import MPI

import cem_dolfinx as cem

pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning")


def plain(*parameters, comm=MPI.COMM_WORLD, **changes):
    problem = cem.Problem(
        cem.box_mesh(comm, (8, 8)), **{"diffusion": 1, "boundary": ENDS} | changes
    )
    return cem.Family(problem, parameters, method="fine")


def test_samples_have_the_spread_and_the_correlation_of_the_prior():
    pilots = cem.Parameter("diffusion", pilots=(5, 2), spread=1.5, length=(0.25, 2))
    x = np.log(plain(pilots, cem.Parameter("diffusion", spread=0.1)).samples(20000, seed=0))
    np.testing.assert_allclose(x.mean(axis=0), 0, atol=0.04)
    np.testing.assert_allclose(x.std(axis=0), [1.5] * 10 + [0.1], rtol=0.02)
    right = [np.exp(-1 / 2), np.exp(-2), np.exp(-1 / 8), 0]
    np.testing.assert_allclose(np.corrcoef(x.T)[0, [1, 2, 5, 10]], right, atol=0.02)


def test_samples_stay_within_bounds_and_do_not_pile_up_there():
    cut = cem.Parameter("diffusion", bounds=(1, np.inf))
    flat = cem.Parameter("diffusion", spread=np.inf, bounds=(0.1, 1000))
    x = np.log(plain(cut, flat).samples(20000, seed=0))
    assert x[:, 0].min() > 0
    assert x[:, 0].mean() == pytest.approx(np.sqrt(2 / np.pi), rel=0.02)  # a half Gaussian
    quantiles = np.exp(np.quantile(x[:, 1], [0, 0.25, 0.75, 1]))
    np.testing.assert_allclose(quantiles, [0.1, 1, 100, 1000], rtol=0.1)


def test_a_seed_gives_the_same_members_and_results_on_any_number_of_ranks():
    def ensemble(comm, count):
        problem = cem.Problem(cem.box_mesh(comm, (36, 36)), diffusion=MEDIUM, boundary=ENDS)
        pilots = cem.Parameter("diffusion", pilots=3, spread=0.5, length=0.5)
        members = (made := cem.Family(problem, pilots, coarse=(6, 6))).samples(count, seed=7)
        return members, made.evaluate(members, probes=POINTS, fluxes="right")

    for alone, together in zip(
        ensemble(MPI.COMM_SELF, 43), ensemble(MPI.COMM_WORLD, 45), strict=True
    ):
        np.testing.assert_allclose(alone, together[:43], rtol=1e-7)


@pytest.mark.parametrize("method", ["multiscale", "fine"])
def test_a_member_that_fails_loses_no_other(method):
    made, good = family("heads", method), MODELS["heads"].values
    with pytest.warns(cem.AccuracyWarning, match="1 of 3 members failed.*Member 1"):
        results = made.evaluate([good, np.full(12, 1e308), 2 * good], fluxes="right")
    assert np.isnan(results[1, 0])
    assert results[2, 0] == pytest.approx(2 * results[0, 0])


def test_progress_counts_the_members():
    calls = []
    made = cem.Family(
        heads(np.ones(12)), PILOTS, coarse=(4, 4), progress=lambda *x: calls.append(x)
    )
    made.evaluate(np.ones((3, 4)), fluxes="right")
    assert [done for label, done, _ in calls if label == "members"] == [0, 1, 2, 3]


def test_the_check_takes_the_extreme_member_and_reports_its_true_errors():
    made, model = family("heads"), MODELS["heads"]
    members = model.values ** np.array([0.5, 0.2, 2.0, 0.1, 0.3])[:, None]
    results = made.evaluate(members, **model.outputs)
    found = made.check(members, results, count=1, **model.outputs)
    assert found["members"] == [2]
    right = np.abs(results[2] - model.by_hand(members[2])[0])
    np.testing.assert_allclose(found["errors"], right, rtol=1e-5)
    results[:, -1] *= 1.1
    with pytest.warns(cem.AccuracyWarning, match="the flux 'right' differs by up to 10 %"):
        made.check(members, results, **model.outputs)


def test_a_few_zones_with_a_structure_that_the_medium_lacks_are_served():
    speckles = np.random.default_rng(0).integers(0, 2, MEDIUM.shape)
    made = cem.Family(heads(np.ones(12)), cem.Parameter("diffusion", zones=speckles))
    for values in np.array([[1, 5], [2, 0.02]]):
        problem = cem.Problem(mesh(36, 36), diffusion=MEDIUM * values[speckles], boundary=ENDS)
        right = cem.FineSpace(problem).solve().flux("right")
        assert made.solve(values).flux("right") == pytest.approx(right, rel=1e-2)


@pytest.mark.slow
def test_too_many_such_zones_are_noticed():
    speckles = np.random.default_rng(0).integers(0, 100, MEDIUM.shape)
    with pytest.warns(cem.AccuracyWarning, match="zones have a fine structure"):
        made = cem.Family(
            heads(np.ones(12)), cem.Parameter("diffusion", zones=speckles), coarse=(9, 9)
        )
    values = made.samples(1, seed=0)[0]
    with pytest.warns(cem.AccuracyWarning, match="This member may be far off"):
        made.solve(values)
    with pytest.warns(cem.AccuracyWarning, match="relative energy error of this member"):
        assert made.solve(values, estimate=True).error_estimate > 0.15
    made.solve(values**0.05)
    assert made.solve(values**0.05, estimate=True).error_estimate < 0.05


@pytest.mark.slow
def test_pilots_too_rough_for_the_space_are_noticed():
    made = cem.Family(
        heads(np.ones(12)), cem.Parameter("diffusion", pilots=19, spread=2.5), coarse=(6, 6)
    )
    members = made.samples(2, seed=0)
    with pytest.warns(cem.AccuracyWarning, match="2 of 2 members.*may be far off"):
        made.evaluate(members, fluxes="right")


def test_a_space_that_is_poor_for_the_problem_itself_is_noticed():
    with pytest.warns(cem.AccuracyWarning, match="elements and modes are too few"):
        cem.Family(heads(np.ones(12)), PILOTS, coarse=(6, 6), modes=1, localization="truncated")


def test_a_trial_that_fails_leaves_the_family(monkeypatch):
    def fail(*_):
        raise cem.SolveError("singular")

    with monkeypatch.context() as patch, pytest.warns(cem.AccuracyWarning, match="trial member"):
        patch.setattr("cem_dolfinx.family.trust.Trust._try", fail)
        made = cem.Family(
            heads(np.ones(12)), cem.Parameter("diffusion", zones=HALVES), coarse=(4, 4)
        )
    assert made.solve([2, 2]).flux("right") == pytest.approx(2 * made.solve([1, 1]).flux("right"))


def test_a_thin_aquifer_needs_no_more_modes_than_a_plane(comm):
    thin = cem.box_mesh(comm, (16, 16, 2), size=(1000, 1000, 5))
    made = cem.Family(
        cem.Problem(thin, diffusion=1, boundary=ENDS), cem.Parameter("diffusion"), coarse=(4, 4, 1)
    )
    assert made.settings["modes"]["max"] <= 4
    assert made.solve([3]).flux("right") == pytest.approx(15, rel=1e-2)


def test_a_large_member_is_solved_by_multigrid_to_the_same_result(monkeypatch):
    monkeypatch.setattr("cem_dolfinx.family.members.fine_members.MULTIGRID_NODES", 0)
    model = MODELS["heads"]
    results = family("heads", "fine").evaluate([model.values], **model.outputs)
    np.testing.assert_allclose(results, model.by_hand(model.values), rtol=1e-7)


UPWIND = {"velocity": [1.0, 0.0], "stabilization": "upwind"}


@pytest.mark.parametrize(
    ("parameter", "changes", "message"),
    [
        ({"of": "diffusion"}, {"reaction": "-u^3"}, "reaction.*FineSpace"),
        ({"of": "velocity"}, {"velocity": [1.0, 0.0]}, "belongs to the flow.*Family of the flow"),
        ({"of": "difusion"}, {}, r"parameter\[0\].of: must be one of diffusion"),
        ({"of": "source"}, {}, "source is 0 in the problem"),
        ({"of": "decay"}, {}, "decay is 0 in the problem"),
        ({"of": "capacity"}, {}, "capacity.*steady"),
        ({"of": "diffusion"}, UPWIND, 'upwind.*method = "fine"'),
        ({"of": "diffusion", "pilots": (2, 2, 2)}, {}, "needs 2 numbers"),
        ({"of": "diffusion", "pilots": 10**6}, {}, "more than the 81 fine nodes"),
        ({"of": "diffusion", "pilots": 2.5}, {}, "pilots"),
        ({"of": "diffusion", "zones": "x"}, {}, "must be a whole number"),
        ({"of": "diffusion", "zones": "materials"}, {}, "no materials"),
        ({"of": "diffusion", "zones": HALVES, "pilots": 2}, {}, "cannot go with zones"),
        ({"of": "diffusion", "length": 1}, {}, "length.*pilots"),
        ({"of": "diffusion", "spread": 0}, {}, "spread"),
        ({"of": "diffusion", "bounds": (2, 1)}, {}, "bounds"),
        ({"of": "w", "pilots": 2}, {"wells": [cem.Well("w", (0.5, 0.5), 1)]}, "has no pilots"),
    ],
)
def test_what_a_family_cannot_do_is_refused(parameter, changes, message):
    problem = cem.Problem(mesh(8, 8), diffusion=1, boundary=ENDS, **changes)
    with pytest.raises(cem.InputError, match=message):
        cem.Family(problem, [cem.Parameter(**parameter)])


def test_the_fine_method_takes_what_one_space_cannot():
    member = plain(cem.Parameter("diffusion"), **UPWIND).solve([0.5])
    problem = cem.Problem(mesh(8, 8), diffusion=0.5, boundary=ENDS, **UPWIND)
    np.testing.assert_allclose(member.probe(POINTS), cem.FineSpace(problem).solve().probe(POINTS))


@pytest.mark.parametrize("method", ["multiscale", "fine"])
def test_a_well_of_a_closed_box_cannot_change_alone(method):
    with pytest.raises(cem.InputError, match="balance"):
        cem.Family(closed(np.ones(4)), cem.Parameter("in"), method=method)


@pytest.mark.parametrize("method", ["multiscale", "fine"])
def test_bad_members_and_outputs_are_refused(method):
    made, ones = family("heads", method), np.ones(12)
    for call, message in [
        (lambda: made.solve(ones[:3]), "12 multipliers"),
        (lambda: made.solve(ones - np.eye(12)[5]), r"values\[5\].*positive"),
        (lambda: made.solve(np.nan * ones), "finite"),
        (lambda: made.steps(ones), "steady"),
        (lambda: made.evaluate([ones, -ones], fluxes="left"), r"members\[1\]\[0\]"),
        (lambda: made.evaluate(ones, fluxes="left"), "a row of 12"),
        (lambda: made.evaluate([ones]), "give some points"),
        (lambda: made.evaluate([ones], probes=[(2, 0.5)]), "outside"),
        (lambda: made.evaluate([ones], fluxes="river"), "river"),
        (lambda: made.solve(ones).sensitivity(probes=[(2, 0.5)]), "outside"),
        (lambda: made.samples(2, seed=-1), "seed"),
    ]:
        with pytest.raises(cem.InputError, match=message):
            call()


def test_summands_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr("cem_dolfinx.family.models.reduced_model.SUMMAND_BYTES", 1e12)
    with pytest.raises(cem.InputError, match="summands of the family do not fit"):
        cem.Family(heads(np.ones(12)), PILOTS, coarse=(4, 4))
