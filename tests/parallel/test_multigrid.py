"""The fine space's own choice of multigrid, and its way back to MUMPS."""

import pytest
from models import POINTS, channels

import cem_dolfinx as cem
from cem_dolfinx.online.systems import fine_multigrid
from cem_dolfinx.online.systems.fine_multigrid import FactorCost, Multigrid

MUMPS = {"fine_pc_type": "lu", "fine_pc_factor_mat_solver_type": "mumps"}
VORTEX = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]


@pytest.fixture
def used(monkeypatch):
    """Makes every factorisation count as slow, and lists the PCs of the solves that succeed."""
    found, solve = [], Multigrid.solve

    def noted(self, loads, **how):
        result = solve(self, loads, **how)
        found.append(self._solver.ksp.pc.getType())
        return result

    monkeypatch.setattr(fine_multigrid, "SLOW", 0)
    monkeypatch.setattr(Multigrid, "solve", noted)
    return found


@pytest.mark.parametrize(("contrast", "unit"), [(1e4, 1), (1e8, 1), (1e6, 1e-15)])
def test_multigrid_is_right_in_energy(comm, used, contrast, unit):
    medium = unit * cem.channel_medium((64, 64), contrast=contrast, roughness=0.2)
    ends = [cem.Boundary("left", "dirichlet", "300 + y"), cem.Boundary("top", "neumann", unit)]
    problem = channels(comm, 64, diffusion=medium, velocity=None, source=unit, boundary=ends)
    reference = cem.FineSpace(problem, petsc_options=MUMPS).solve()
    assert not used
    space = cem.FineSpace(problem)
    assert space.solve().error(reference)["energy"] < 1e-7
    both = space.solve_many([problem.load, cem.Load()]).probe(POINTS)
    assert both[0] == pytest.approx(reference.probe(POINTS)) and not both[1].any()
    assert set(used) == {"gamg"}


def test_mumps_takes_over_where_multigrid_fails(comm, used, monkeypatch):
    given = {"diffusion": 1e-5, "velocity": VORTEX, "stabilization": "supg", "source": None}
    problem = channels(comm, 64, **given, boundary=[cem.Boundary("all", "dirichlet", "x")])
    reference = cem.FineSpace(problem, petsc_options=MUMPS).solve(estimate=False)
    space = cem.FineSpace(problem)
    assert space.solve(estimate=False).error(reference)["energy"] < 1e-7
    assert set(used) == {"lu"}
    monkeypatch.setattr(fine_multigrid, "ROOM", 0)
    with pytest.raises(cem.SolveError, match="Use more ranks"):
        cem.FineSpace(problem).solve()


def test_a_run_takes_multigrid_only_if_factors_do_not_fit(comm, used, monkeypatch):
    problem = channels(comm, time=cem.Time(0.1, 3, 1.0))
    reference = list(cem.FineSpace(problem).steps())
    assert not used
    monkeypatch.setattr(fine_multigrid, "ROOM", 0)
    assert max(cem.run_error(cem.FineSpace(problem).steps(), reference).values()) < 1e-7
    assert set(used) == {"gamg"}


def test_the_work_of_a_factorisation_follows_the_shape_in_cells(comm):
    def work(cells):
        mesh = cem.box_mesh(comm, cells, size=[1, 50, 0.1][: len(cells)])
        return FactorCost.of(cem.Problem(mesh, diffusion=1)).work

    assert work((12, 12, 12)) == pytest.approx(13**3)
    assert work((40, 40)) == pytest.approx(41)
    assert work((4, 100, 4)) < 200
