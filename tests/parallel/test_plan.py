"""The plan of a space, the option ``stepping``, and the objects that solve a stage."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from models import channels, stable

import cem_dolfinx as cem
from cem_dolfinx.case import Case, run_case
from cem_dolfinx.online.functionals.probes import probes
from cem_dolfinx.problem.tableau import TABLEAUS

RUN = cem.Time(0.01, 10)


def heating(comm, **given):
    heater = cem.Boundary("left", "dirichlet", 1)
    given = {"diffusion": "1 + 9*x*y", "boundary": [heater], "time": RUN} | given
    return cem.Problem(cem.box_mesh(comm, (24, 24)), **given)


@pytest.mark.parametrize(
    ("settings", "plan", "why"),
    [
        ({}, ("stable", "accurate", 1e-3), "automatic layers; by responses"),
        ({"layers": 2}, ("truncated", "galerkin", None), "a number of layers"),
        ({"layers": 2, "tolerance": 1e-4}, ("truncated", "accurate", 1e-4), "tolerance is set"),
        ({"layers": 2, "stepping": "accurate"}, ("truncated", "accurate", 1e-3), "as asked"),
        ({"stepping": "Galerkin"}, ("stable", "galerkin", None), "as asked"),
        ({"preset": "paper", "weight": "kappa"}, ("truncated", "galerkin", None), "this preset"),
    ],
)
def test_a_run_does_what_the_plan_says(comm, settings, plan, why, recwarn):
    problem = heating(comm)
    space = cem.MultiscaleSpace(problem, coarse=(6, 6), **settings)
    assert (space.plan.localization, space.plan.stepping, space.plan.tolerance) == plan
    assert space.settings["stepping"] == plan[1] and why in str(space.plan).splitlines()[2]
    run = list(space.steps())
    error = max(cem.run_error(run, cem.FineSpace(problem).steps(space.time)).values())
    assert run[-1].tolerance == plan[2]
    assert error < plan[2] if plan[2] else error > 1e-2


def test_the_plans_of_steady_fine_and_reacting_problems(comm):
    steady = cem.MultiscaleSpace(heating(comm, time=None))
    assert (steady.plan.method, steady.plan.tolerance) == ("multiscale", None)
    assert steady.solve(RUN).tolerance == 1e-3
    with pytest.raises(FrozenInstanceError):
        steady.plan.stepping = "galerkin"
    fine = cem.FineSpace(heating(comm)).plan
    assert (fine.method, fine.localization, fine.stepping) == ("fine", None, "fine")
    reacting = cem.FineSpace(heating(comm, reaction="-u**3"), tolerance=1e-3).plan
    assert "by fine steps, as a reaction rules out responses" in str(reacting)


def test_bad_stepping_is_refused(comm):
    with pytest.raises(cem.InputError, match="stepping: must be one of 'accurate', 'galerkin'"):
        cem.MultiscaleSpace(heating(comm), stepping="fast")
    with pytest.raises(cem.InputError, match=r"cannot be held to multiscale.tolerance"):
        cem.MultiscaleSpace(heating(comm), stepping="galerkin", tolerance=1e-3)


def test_stepping_is_saved_and_updated_and_can_be_changed_on_loading(comm, shared_path):
    problem, path = heating(comm), shared_path / "space.h5"
    space = cem.MultiscaleSpace(problem, coarse=(6, 6), layers=2, stepping="accurate")
    space.save(path)
    assert cem.MultiscaleSpace.load(path, problem).plan == space.plan == space.updated(problem).plan
    for given in ({"stepping": "galerkin"}, {"preset": "default", "layers": 2}):
        assert cem.MultiscaleSpace.load(path, problem, **given).plan.stepping == "galerkin"


def test_stepping_in_a_case(comm, shared_path):
    tables = {
        "mesh": {"cells": [24, 24]},
        "equation": {"diffusion": 1},
        "boundary": [{"on": "left", "type": "dirichlet", "value": 1}],
        "multiscale": {"coarse": [6, 6], "layers": 2, "stepping": "accurate"},
        "time": {"end": 0.01, "steps": 10},
        "output": {"formats": []},
    }
    summary = run_case(Case.of(tables), shared_path / "out", comm, reference=True)
    assert summary["settings"]["stepping"] == "accurate"
    assert max(summary["run_error"].values()) < 1e-3


@pytest.mark.parametrize("make", [cem.FineSpace, stable])
def test_the_transposed_solve_gives_the_adjoint_of_a_probe(comm, make):
    problem, point = channels(comm, 32), [[0.3, 0.6]]
    space, load = make(problem), cem.Load(source="x")
    system = space._system
    row = probes(system, point).matrix.toarray()[0]
    adjoint, _ = space._solver.response(system.discrete.operator.T, row, 1e-7)
    source = space._steady._read(load).shapes().source[:, 0]
    right = cem.FineSpace(problem).solve_many([load]).probe(point)[0, 0]
    assert comm.allreduce(adjoint @ source) == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize(("name", "order"), [("euler", 1), ("sdirk2", 2)])
@pytest.mark.parametrize("explicit", [0.0, 0.7])
def test_a_tableau_has_its_order(name, order, explicit):
    """For u′ + u = 0, of which a share is explicit."""
    tableau = TABLEAUS[name]

    def error(steps):
        u, span = 1.0, tableau.gamma / steps
        for _ in range(steps):
            states = [u]
            for carried in tableau.carried:
                side = tableau.start_of(states) / span - explicit * np.dot(carried, states)
                states.append(side / (1 / span + 1 - explicit))
            u = states[-1]
        return abs(u - np.exp(-1))

    assert np.log2(error(50) / error(100)) == pytest.approx(order, abs=0.03)
