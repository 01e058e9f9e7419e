"""The choice of the faster method, and of responses only where they pay."""

import numpy as np
import pytest

import cem_dolfinx as cem
from cem_dolfinx.case import Case, run_case
from cem_dolfinx.online.stage_solvers import prices
from cem_dolfinx.online.subspace import ResponseSpan
from cem_dolfinx.online.systems import fine_cost

HEATED = [cem.Boundary("left", "dirichlet", "t")]


def heated(comm, steps, cells=40):
    mesh, medium = cem.box_mesh(comm, (cells, cells)), cem.channel_medium((cells, cells))
    return cem.Problem(mesh, diffusion=medium, boundary=HEATED, time=cem.Time(1, steps))


def column(comm):
    sides = [cem.Boundary("left", "dirichlet", "t <= 5"), cem.Boundary("right", "outflow")]
    given = {"diffusion": 1e-4, "velocity": [1, 0], "stabilization": "supg", "boundary": sides}
    return cem.Problem(
        cem.box_mesh(comm, (200, 2), size=(100, 1)), time=cem.Time(120, 120), **given
    )


@pytest.mark.slow
def test_a_short_run_takes_fine_steps_and_a_long_one_responses(comm):
    short, long = (cem.choose_space(heated(comm, steps)) for steps in (10, 20_000))
    assert (short.plan.method, short.plan.stepping, short.plan.tolerance) == ("fine", "fine", None)
    assert (long.plan.method, long.plan.stepping, long.plan.tolerance) == ("fine", "accurate", 1e-3)
    assert "times as fast as the multiscale method" in str(long.plan)
    assert 0 < long.solve().run_error_estimate < 1e-3


def test_without_room_for_factors_a_long_run_is_multiscale(comm, monkeypatch):
    monkeypatch.setattr(fine_cost, "ROOM", 0)
    monkeypatch.setattr(prices, "OVERHEAD", 0)  # as on a large mesh
    monkeypatch.setattr(fine_cost, "STAGE_SECONDS", (0, 0))
    space = cem.choose_space(heated(comm, 200), tolerance=1e-4, coarse=(4, 4))
    assert (space.plan.method, space.plan.tolerance) == ("multiscale", 1e-4)
    assert space.settings["coarse"] == [4, 4]
    with pytest.raises(cem.InputError, match="unknown settings: layer"):
        cem.choose_space(heated(comm, 200), layer=2)


def test_the_fine_space_grows_no_responses_in_strong_convection(comm):
    problem = column(comm)
    runs = (cem.FineSpace(problem, tolerance=each).steps(estimate=False) for each in (1e-3, None))
    assert cem.run_error(*runs) == {"energy": 0, "l2": 0}


def responses_of_runs(space, time, count):
    """For each of some runs: whether it took responses, and how many had been grown by then."""
    said, found, fine = [], [], list(cem.FineSpace(space.problem).steps(time, estimate=False))
    space._system.progress = lambda *words: said.append(words)
    for _ in range(count):
        run = list(space.steps(time, estimate=False))
        assert max(cem.run_error(run, fine).values()) < 1e-3
        grown = max((words[1] for words in said if words[0] == "responses"), default=0)
        found.append((isinstance(run[-1]._system, ResponseSpan), grown))
    return found


@pytest.mark.slow
def test_responses_that_would_not_pay_for_one_run_are_grown_for_many(comm, monkeypatch):
    monkeypatch.setattr(prices, "FREE_SECONDS", 0)
    first, *_, last = responses_of_runs(cem.MultiscaleSpace(column(comm)), cem.Time(120, 60), 4)
    assert first == (False, 0)
    assert last[0]


def test_responses_that_outgrow_their_price_wait_for_further_runs(comm, monkeypatch):
    monkeypatch.setattr(prices, "FREE_SECONDS", 0)
    monkeypatch.setattr(prices, "USUAL_RESPONSES", (1, 1))
    first, second = responses_of_runs(cem.MultiscaleSpace(column(comm)), cem.Time(120, 12), 2)
    assert not first[0]
    assert 0 < first[1] < second[1] < 50


@pytest.mark.parametrize(("contrast", "is_local"), [(1, True), (1e6, False)])
def test_short_steps_iterate_without_the_coarse_level_unless_channels_link_elements(
    comm, contrast, is_local
):
    medium = 1e-3 * cem.channel_medium((48, 48), contrast=contrast)
    given = {"boundary": HEATED, "reaction": "-u^3", "time": cem.Time(0.1, 5)}
    problem = cem.Problem(cem.box_mesh(comm, (48, 48)), diffusion=medium, **given)
    space = cem.MultiscaleSpace(problem, coarse=(4, 4), tolerance=1e-7)
    run = list(space.steps(estimate=False))
    assert max(cem.run_error(run, cem.FineSpace(problem).steps()).values()) < 1e-7
    assert space._solver.control._solver._context.is_local == is_local


@pytest.mark.parametrize("room", [0, 0.5], ids=["by iterations", "by factors"])
def test_either_reference_run_measures_the_error_of_iterated_stages(comm, monkeypatch, room):
    monkeypatch.setattr(fine_cost, "ROOM", room)
    monkeypatch.setattr(fine_cost, "MULTIGRID_SECONDS", {2: (1, 1)})
    mesh, medium = cem.box_mesh(comm, (40, 40)), cem.channel_medium((40, 40))
    given = {"boundary": HEATED, "reaction": "-u^3", "time": cem.Time(1, 8)}
    problem = cem.Problem(mesh, diffusion=medium, **given)
    run = list(cem.MultiscaleSpace(problem, coarse=(5, 5)).steps())
    estimate = run[-1].run_error_estimate
    monkeypatch.undo()
    error = max(cem.run_error(run, cem.FineSpace(problem).steps()).values())
    assert error / 2 < estimate < 2 * error


@pytest.mark.parametrize("method", ["auto", "fine", "multiscale"])
def test_a_case_has_a_method_and_a_tolerance(comm, shared_path, method):
    tables = {
        "mesh": {"cells": [16, 16]},
        "equation": {"diffusion": "1 + x", "source": 1},
        "boundary": [{"on": "left", "type": "dirichlet"}],
        "solver": {"method": method, "tolerance": 1e-7},
        "output": {"formats": []},
    }
    summary = run_case(Case.of(tables, comm=comm), shared_path / "out", comm, reference=True)
    assert summary["method"] == method.replace("auto", "fine")
    assert summary["error"]["energy"] < summary["settings"]["tolerance"] == 1e-7
    assert ("times as fast" in summary["plan"][0]) == (method == "auto")
    with pytest.raises(cem.InputError, match=r"solver.tolerance: differs"):
        Case.of(tables | {"multiscale": {"tolerance": 1e-3}}, comm=comm)


def test_the_basis_as_a_matrix_is_the_basis(comm):
    mesh, sides = cem.box_mesh(comm, (30, 30)), [cem.Boundary("left", "dirichlet", "y")]
    problem = cem.Problem(mesh, diffusion="1 + 9*x*y", boundary=sides)
    space = cem.MultiscaleSpace(problem, coarse=(5, 5), layers=1, localization="stable")
    space.enrich()
    basis, c = space._offline.basis, np.cos(np.arange(space.size))
    assert basis.matrix @ c == pytest.approx(basis.prolong(c), abs=1e-12)
