"""The choice of the faster method, and of responses only where they pay."""

import numpy as np
import pytest

import cem_dolfinx as cem
from cem_dolfinx.case import Case, run_case
from cem_dolfinx.online.stage_solvers import stage_solver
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


def test_a_short_run_takes_fine_steps_and_a_long_one_responses(comm):
    short, long = (cem.choose_space(heated(comm, steps)) for steps in (10, 20_000))
    assert (short.plan.method, short.plan.stepping, short.plan.tolerance) == ("fine", "fine", None)
    assert (long.plan.method, long.plan.stepping, long.plan.tolerance) == ("fine", "accurate", 1e-3)
    assert "times as fast as the multiscale method" in str(long.plan)
    assert 0 < long.solve().run_error_estimate < 1e-3


def test_without_room_for_factors_a_long_run_is_multiscale(comm, monkeypatch):
    monkeypatch.setattr(fine_cost, "ROOM", 0)
    space = cem.choose_space(heated(comm, 200), tolerance=1e-4, coarse=(4, 4))
    assert (space.plan.method, space.plan.tolerance) == ("multiscale", 1e-4)
    assert space.settings["coarse"] == [4, 4]
    with pytest.raises(cem.InputError, match="unknown settings: layer"):
        cem.choose_space(heated(comm, 200), layer=2)


def test_the_fine_space_grows_no_responses_in_strong_convection(comm):
    problem = column(comm)
    runs = (cem.FineSpace(problem, tolerance=each).steps(estimate=False) for each in (1e-3, None))
    assert cem.run_error(*runs) == {"energy": 0, "l2": 0}


def test_a_multiscale_run_gives_up_responses_that_cost_more_than_its_steps(comm, monkeypatch):
    monkeypatch.setattr(stage_solver, "FREE_SECONDS", 0)
    monkeypatch.setattr(stage_solver, "REUSED", 1)  # as if no further run could use them
    problem, grown = column(comm), []
    space = cem.MultiscaleSpace(problem, progress=lambda *said: grown.append(said))
    time = cem.Time(120, 12)
    runs = (each.steps(time, estimate=False) for each in (space, cem.FineSpace(problem)))
    assert max(cem.run_error(*runs).values()) < 1e-3
    responses = [said[1:] for said in grown if said[0] == "responses"]
    assert 0 < responses[-1][0] < responses[-1][1] < 50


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
