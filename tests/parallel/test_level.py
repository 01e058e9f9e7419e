"""The level of u does not matter: kelvins and degrees give the same answers and warnings."""

import warnings

import numpy as np
import pytest
from models import POINTS, channels, fixed, localized, stable

import cem_dolfinx as cem


def cooled(comm, level, contrast=1e4, **changes):
    boundary = [cem.Boundary("all", "robin", 10 * level, coefficient=10)]
    return channels(
        comm, 60, contrast, **{"velocity": None, "source": 1, "boundary": boundary} | changes
    )


def flushed(comm, level):
    inlet = cem.Boundary("left", "neumann", f"5*({level} + y)")
    return cooled(comm, level, velocity=[5, 0], boundary=[inlet, cem.Boundary("right", "outflow")])


def held(comm, level):
    return cooled(comm, level, 1e8, boundary=[cem.Boundary("left", "dirichlet", f"{level} + y")])


def radiating(comm, level):
    return cooled(comm, level, boundary=[], source="90*x", reaction=f"-(u - {level})**3")


def warming(comm, level):
    boundary = [cem.Boundary("all", "robin", f"10*({level} + sin(t))", coefficient=10)]
    return cooled(comm, level, boundary=boundary, time=cem.Time(0.5, 10, level))


def closed(comm, level):
    return cooled(comm, level, 1e6, boundary=[], source="x", time=cem.Time(0.5, 10, f"{level} + y"))


def outcome(problem):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        space = localized(cem.MultiscaleSpace(problem, coarse=(15, 15)))
        return space.settings, space.solve(), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("build", [cooled, flushed, held, radiating, warming, closed])
@pytest.mark.quick_cases("cooled")
def test_kelvins_are_degrees(comm, build):
    settings, degrees, said = outcome(build(comm, 0))
    same_settings, kelvins, same_said = outcome(problem := build(comm, 300))
    assert (same_settings, same_said) == (settings, said)
    np.testing.assert_allclose(kelvins.u.x.array - 300, degrees.u.x.array, atol=1e-7)
    assert kelvins.run_error_estimate == pytest.approx(degrees.run_error_estimate, rel=1e-2)
    error = kelvins.error(cem.FineSpace(problem).solve())["energy"]
    assert 1 / 3 < kelvins.error_estimate / error < 3


def test_a_truncated_basis_in_kelvins_is_warned_of(comm):
    problem = cooled(comm, 300)
    with pytest.warns(cem.AccuracyWarning, match='Use localization = "stable"'):
        solution = fixed(problem, coarse=(15, 15), modes="auto").solve()
    reference = cem.FineSpace(problem).solve()
    error = solution.error(reference, norm="variation")["energy"]
    assert solution.error_estimate == pytest.approx(error, rel=0.1)
    assert solution.error(reference)["energy"] < error / 1000  # the paper's norm hides it


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0, 300])
@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_a_constant_is_exact(comm, level, tolerance):
    solution = stable(cooled(comm, level, source=0), layers=1).solve(tolerance=tolerance)
    np.testing.assert_allclose(solution.u.x.array, level, atol=1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("settings", [{}, {"tolerance": 1e-5}])
@pytest.mark.parametrize("value", ["1", "where(t < 1, 1, 0)"])
@pytest.mark.quick_cases("1-settings0")
def test_a_run_that_has_come_to_rest_draws_no_warning(comm, settings, value):
    boundary = [cem.Boundary("left", "dirichlet", value)]
    problem = cooled(comm, 0, source=0, boundary=boundary, time=cem.Time(10, 20))
    solution = cem.MultiscaleSpace(problem, coarse=(15, 15), **settings).solve()
    np.testing.assert_allclose(solution.probe(POINTS), value == "1", atol=1e-4)


def test_galerkin_steps_at_rest_have_a_small_estimate(comm):
    problem = cooled(
        comm, 0, source=0, boundary=[cem.Boundary("left", "dirichlet", 1)], time=cem.Time(10, 20)
    )
    solution = fixed(problem, coarse=(15, 15), modes="auto", layers=4).solve(estimate=False)
    error = solution.error(cem.FineSpace(problem).solve())
    assert error["l2"] < 1e-5
    assert max(solution.error_estimate, error["energy"]) < 1e-2


def test_the_tail_of_a_reaction_front_keeps_its_digits(comm):
    """Ahead of the front the reaction would amplify an error of 1e-16 to one of 1."""
    mesh, time = cem.box_mesh(comm, (400, 1), size=(400, 1)), cem.Time(50, 200, "exp(-x)")
    problem = cem.Problem(mesh, diffusion=1.0, reaction="u*(1 - u)", time=time)
    behind, ahead = cem.FineSpace(problem).solve().probe([[50, 0.5], [300, 0.5]])
    assert behind == pytest.approx(1)
    assert abs(ahead) < 1e-30
