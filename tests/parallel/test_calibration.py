"""Calibrations, against closed forms and against data from problems that are stated by hand."""

import numpy as np
import pytest
from families import ENDS, MEDIUM, MODELS, family, heads, mesh

import cem_dolfinx as cem

pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning")
both_methods = pytest.mark.parametrize("method", ["multiscale", "fine"])
X = np.arange(1, 8) / 8
SITES = np.random.default_rng(3).uniform(0.05, 0.95, (30, 2))


def mound(*parameters, method="fine"):
    """u = 4x(1 − x) times the source's multiplier over that of the diffusion, exactly at `X`."""
    ends = [cem.Boundary(["left", "right"], "dirichlet", 0)]
    problem = cem.Problem(mesh(16, 16), diffusion=1, source=8, boundary=ends)
    return cem.Family(problem, parameters, method=method)


def table(values, points=None, **more):
    x, y = (X, 0 * X + 0.5) if points is None else np.transpose(points)
    return {"x": x, "y": y, "value": values, **more}


SHAPE = 4 * X * (1 - X)
NOISY = 3 * SHAPE + 0.05 * np.random.default_rng(0).standard_normal(len(X))
FREE = cem.Parameter("source", spread=np.inf)


@both_methods
def test_a_fit_and_its_error_are_those_of_linear_regression(method):
    fit = cem.calibrate(mound(FREE, method=method), table(NOISY), sigma=0.05)
    slope, error = SHAPE @ NOISY / (SHAPE @ SHAPE), 0.05 / np.linalg.norm(SHAPE)
    assert fit.values[0] == pytest.approx(slope, abs=0.01 * error)
    assert fit.deviations[0] * slope == pytest.approx(error, rel=1e-3)
    assert fit.misfit == pytest.approx(
        np.sqrt(np.mean((slope * SHAPE - NOISY) ** 2)) / 0.05, rel=1e-3
    )
    assert np.log(fit.samples(20000, seed=1)).std() == pytest.approx(error / slope, rel=0.02)
    forecast = fit.forecast(probes=[(0.5, 0.25)], fluxes="left")
    np.testing.assert_allclose(forecast.values, [slope, 4 * slope], rtol=1e-3)
    np.testing.assert_allclose(forecast.deviations, [error, 4 * error], rtol=2e-3)
    assert fit.undetermined == fit.at_bounds == []


def test_without_a_sigma_the_noise_is_that_of_the_residuals():
    fit = cem.calibrate(mound(FREE), table(NOISY))
    residuals = NOISY - SHAPE * (SHAPE @ NOISY) / (SHAPE @ SHAPE)
    sigma = np.sqrt(residuals @ residuals / (len(X) - 1))
    assert fit.estimated_sigmas == pytest.approx({"probes": sigma}, rel=1e-3)
    assert fit.deviations[0] * fit.values[0] == pytest.approx(
        sigma / np.linalg.norm(SHAPE), rel=1e-3
    )


def test_sigma_is_a_deviation_and_not_a_weight():
    sigmas = np.where(X == 0.5, 1e-3, 10)
    fit = cem.calibrate(mound(FREE), table(np.where(X == 0.5, 2, 5) * SHAPE, sigma=sigmas))
    assert fit.values[0] == pytest.approx(2, rel=1e-4)


def test_the_prior_shares_out_what_the_data_cannot_tell_apart():
    both = cem.Parameter("source", spread=2), cem.Parameter("diffusion", spread=1)
    fit = cem.calibrate(mound(*both), table(np.e * SHAPE), sigma=1e-4)
    np.testing.assert_allclose(np.log(fit.values), [4 / 5, -1 / 5], atol=1e-3)
    np.testing.assert_allclose(fit.covariance, np.full((2, 2), 4 / 5), atol=1e-3)
    assert 1 in fit.undetermined


def test_values_that_nothing_determines_draw_a_warning():
    both = FREE, cem.Parameter("diffusion", spread=np.inf)
    with pytest.warns(cem.AccuracyWarning, match="does not determine source, diffusion"):
        assert cem.calibrate(mound(*both), table(NOISY), sigma=0.05).undetermined == [0, 1]


def test_a_fit_at_a_bound_says_so():
    with pytest.warns(cem.AccuracyWarning, match="ends at a bound of source"):
        fit = cem.calibrate(
            mound(cem.Parameter("source", bounds=(0.5, 2))), table(3 * SHAPE), sigma=1
        )
    assert (fit.values[0], fit.at_bounds) == (pytest.approx(2, rel=1e-3), [0])
    assert fit.samples(100, seed=0).max() <= 2


def test_a_model_that_cannot_explain_the_data_draws_a_warning():
    with pytest.warns(cem.AccuracyWarning, match="does not explain the data"):
        cem.calibrate(mound(FREE), table(1 + X), sigma=0.01)


@pytest.mark.parametrize("values", [-NOISY, NOISY + 100], ids=["wrong sign", "wrong datum"])
def test_an_estimated_sigma_does_not_hide_a_model_that_explains_nothing(values):
    with pytest.warns(cem.AccuracyWarning, match="does not explain the probes.*Check the signs"):
        fit = cem.calibrate(mound(cem.Parameter("source")), table(values))
    assert fit.misfit < 1.1


def test_repeated_readings_of_one_point_are_explained_by_their_mean():
    values = 3 + 0.05 * np.random.default_rng(0).standard_normal(20)
    fit = cem.calibrate(mound(FREE), table(values, [(0.5, 0.5)] * 20))
    assert fit.values[0] == pytest.approx(values.mean(), rel=1e-4)


@pytest.mark.parametrize("sigma", [2e-3, 2e-6])
def test_pilots_come_back_from_heads_and_a_flux_however_small_the_noise(sigma):
    truth = MODELS["heads"].values
    exact = cem.FineSpace(heads(truth)).solve()
    right = np.append(exact.probe(SITES), exact.flux("right"))
    observed = right + sigma * np.random.default_rng(1).standard_normal(len(right))
    names = [f"p{index}" for index in range(len(SITES))]
    rows, sites = (
        {"name": [*names, "right"], "value": observed},
        dict(zip(names, SITES, strict=True)),
    )
    fit = cem.calibrate(family("heads"), rows, sites=sites, sigma=sigma)
    again = cem.FineSpace(heads(fit.values)).solve()
    np.testing.assert_allclose(fit.computed[:-1], again.probe(SITES), atol=0.05 * sigma)
    assert 0.5 < fit.misfit < 1.2
    assert np.abs(np.log(fit.values / truth) / fit.deviations).max() < 3.5
    assert fit.space_error <= 0.25
    assert fit.fine_checks > 1 or sigma > 1e-3


def test_zones_that_the_space_does_not_serve_are_fitted_all_the_same():
    speckles = np.random.default_rng(0).integers(0, 2, MEDIUM.shape)

    def problem(values):
        diffusion = MEDIUM * np.array(values)[speckles]
        return cem.Problem(mesh(36, 36), diffusion=diffusion, source=5, boundary=ENDS)

    made = cem.Family(
        problem([1, 1]), cem.Parameter("diffusion", zones=speckles, spread=3), trial=False
    )
    observed = cem.FineSpace(problem([0.4, 5])).solve().probe(SITES)
    fit = cem.calibrate(made, table(observed, SITES), sigma=1e-3)
    assert np.abs(np.log(fit.values / [0.4, 5]) / fit.deviations).max() < 0.5
    assert fit.deviations.max() < 0.1


@both_methods
def test_readings_between_the_steps_of_a_run(method):
    """In a closed box, u = source · t / capacity, and the steps are far longer than the gaps."""
    problem = cem.Problem(mesh(16, 16), diffusion=1, source=2, time=cem.Time(1.0, 2))
    made = cem.Family(problem, cem.Parameter("capacity", spread=np.inf), method=method)
    t = np.array([0, 0.1, 0.33, 0.5, 0.71, 0.9, 1])
    assert cem.calibrate(made, table(t / 2, t=t), sigma=1e-3).values[0] == pytest.approx(
        4, rel=1e-4
    )
    with pytest.raises(cem.InputError, match=r"t = 1\.42 lies outside the run"):
        cem.calibrate(made, table(t, t=2 * t), sigma=1)
    with pytest.raises(cem.InputError, match="need a column t"):
        cem.calibrate(made, table(t), sigma=1)


@pytest.mark.parametrize(
    ("rows", "sigma", "message"),
    [
        (table([1.0], [(1.5, 0.5)]), 1, "outside the mesh"),
        (table([1.0], [(0.5, 0.5)], z=[0.0]), 1, "3 coordinates"),
        ({"name": ["P7"], "value": [1.0]}, 1, "'P7' has no coordinates, and is no flux"),
        (table(SHAPE, t=X), 1, "the problem is steady"),
        (table(SHAPE), 0, "sigma"),
        (table([2.0], [(0.5, 0.5)]), None, "sigma: is needed"),
    ],
)
def test_bad_observations_are_refused(rows, sigma, message):
    with pytest.raises(cem.InputError, match=message):
        cem.calibrate(mound(FREE), rows, sigma=sigma)
