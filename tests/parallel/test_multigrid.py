"""The fine space's own choice of a solver, and its way back to MUMPS."""

import warnings

import pytest
from models import POINTS, channels

import cem_dolfinx as cem
from cem_dolfinx.online.systems import fine_cost
from cem_dolfinx.online.systems.fine_cost import FactorCost, Price
from cem_dolfinx.online.systems.fine_multigrid import Multigrid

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

    monkeypatch.setattr(fine_cost, "MUMPS_SECONDS", ((2e-4, 0), (0, 0)))
    monkeypatch.setattr(fine_cost, "PETSC_SECONDS", ((2e-4, 0), (0, 0)))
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


@pytest.mark.filterwarnings("ignore::cem_dolfinx.AccuracyWarning")
def test_mumps_takes_over_where_multigrid_fails(comm, used, monkeypatch):
    given = {"diffusion": 1e-7, "velocity": VORTEX, "source": None}  # with central differences
    problem = channels(comm, 64, **given, boundary=[cem.Boundary("all", "dirichlet", "x")])
    reference = cem.FineSpace(problem, petsc_options=MUMPS).solve(estimate=False)
    space = cem.FineSpace(problem)
    assert space.solve(estimate=False).error(reference)["energy"] < 1e-7
    assert set(used) == {"lu"}
    monkeypatch.setattr(fine_cost, "ROOM", 0)
    with pytest.raises(cem.SolveError, match="Use more ranks"):
        cem.FineSpace(problem).solve()


def test_factors_take_over_once_many_loads_would_have_paid_for_them(comm, used):
    ends = [cem.Boundary("left", "dirichlet", 0)]
    space = cem.FineSpace(channels(comm, 12, diffusion=1, velocity=None, boundary=ends))
    for source in range(1, 80):  # u = source (x − x²/2)
        assert space.solve(source=source).probe([[1, 0.5]]) == pytest.approx(source / 2)
    assert (used[0], used[-1]) == ("gamg", "lu")


@pytest.mark.filterwarnings("ignore:The cell Péclet")
def test_steep_convection_counts_against_multigrid(comm):
    def price(speed):
        return FactorCost.of(channels(comm, 10, diffusion=1, velocity=[speed, 0])).multigrid.solve

    assert price(100) == fine_cost.RISK * price(10)


def test_a_long_run_takes_multigrid_only_if_factors_do_not_fit(comm, used, monkeypatch):
    problem = channels(comm, time=cem.Time(0.1, 40, 1.0))
    reference = list(cem.FineSpace(problem).steps(estimate=False))
    assert not used
    monkeypatch.setattr(fine_cost, "ROOM", 0)
    run = cem.FineSpace(problem).steps(estimate=False)
    assert max(cem.run_error(run, reference).values()) < 1e-7
    assert set(used) == {"gamg"}


def test_the_work_of_a_factorisation_follows_the_shape_in_cells(comm):
    def work(cells):
        mesh = cem.box_mesh(comm, cells, size=[1, 50, 0.1][: len(cells)])
        return FactorCost.of(cem.Problem(mesh, diffusion=1)).work

    assert work((12, 12, 12)) == pytest.approx(13**3)
    assert work((40, 40)) == pytest.approx(41)
    assert work((4, 100, 4)) < 200


@pytest.mark.parametrize(
    ("work", "entries", "solves", "ranks", "name"),
    [
        (300, 200, 1, 1, "mumps"),
        (800, 230, 1, 1, "mumps"),
        (800, 230, 5, 1, "mumps"),
        (800, 230, 400, 1, "petsc"),
        (800, 230, 400, 2, "mumps"),
        (27_000, 1150, 1, 1, "multigrid"),
        (27_000, 1150, 100, 1, "mumps"),
    ],
)
def test_the_solver_follows_the_job(work, entries, solves, ranks, name):
    dim = 2 if work < 1000 else 3
    multigrid = Price(*fine_cost.MULTIGRID_SECONDS[dim])
    cost = FactorCost(dim, 500_000, work, entries, True, True, multigrid)
    assert cost.cheapest(solves, ranks)[0] == name


@pytest.mark.parametrize(("given", "ordering"), [({}, 2), ({"fine_mat_mumps_icntl_7": 0}, 0)])
def test_mumps_orders_a_plane_mesh_by_minimum_fill_unless_told_otherwise(comm, given, ordering):
    ends = [cem.Boundary("left", "dirichlet", 0)]
    problem = channels(comm, 110, diffusion=1, velocity=None, source=1, boundary=ends)
    space = cem.FineSpace(problem, petsc_options=given)
    assert space.solve().probe([[1, 0.5]]) == pytest.approx(0.5)  # u = x − x²/2
    factors = space._system.solver(space._system.discrete.operator).ksp.pc.getFactorMatrix()
    assert factors.getMumpsInfog(7) == ordering


@pytest.mark.parametrize(("diffusion", "pivots"), [(1.0, False), (1e-20, False), (1e-9, True)])
def test_factors_without_pivoting_are_used_only_where_they_are_right(comm, diffusion, pivots):
    velocity = [1, 0.3] if pivots else None  # central differences leave next to no diagonal
    given = {"diffusion": diffusion, "velocity": velocity, "source": diffusion}
    with warnings.catch_warnings(action="ignore"):
        problem = channels(comm, 21, **given, boundary=[cem.Boundary("all", "dirichlet", "x")])
        space, reference = cem.FineSpace(problem), cem.FineSpace(problem, petsc_options=MUMPS)
        assert space.solve().error(reference.solve())["l2"] < 1e-6
    used = space._system.solver(space._system.discrete.operator).ksp.pc.getFactorSolverType()
    assert used == ("mumps" if pivots or comm.size > 1 else "petsc")
