"""Monte Carlo loops: kept samples hold no communicators, and new numbers compile nothing."""

import gc
import subprocess
import sys
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx import parallel
from cem_dolfinx.fields.formula.parser import Formula

pytestmark = pytest.mark.filterwarnings("ignore::cem_dolfinx.AccuracyWarning")
ENDS = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
CELLS, SMALL = (8, 8), {"coarse": (2, 2), "modes": 2, "layers": 1}
MORE_THAN_MPICH_HAS = 2100


def take_all(comm):
    """All the communicators that are left."""
    gc.collect()
    taken = []
    try:
        while len(taken) < MORE_THAN_MPICH_HAS:
            taken.append(comm.Dup())
    except MPI.Exception:
        pass
    return taken


def spare(comm):
    return len([each.Free() for each in take_all(comm)])


def read(solution):
    solution.probe([(0.2, 0.5)]), solution.flux("right"), solution.budget(), solution.u
    return solution


def loops(comm):
    """By name, functions from a number to what a loop keeps of one sample."""
    mesh = cem.box_mesh(comm, CELLS)
    domain, time = cem.Domain(mesh), cem.Time(1.0, 2)
    pockets = domain.restricted("abs(y - 0.7) > 0.1 and (y < 0.7 or 0.2 < x < 0.8)")
    cells = fem.functionspace(mesh, ("DG", 0))

    def problem(a, on=domain, **given):
        medium = np.linspace(1, 1 + a, 64).reshape(CELLS)
        return cem.Problem(on, **{"diffusion": medium, "boundary": ENDS} | given)

    def fine(a, **given):
        return read(cem.FineSpace(problem(a, **given)).solve())

    def multiscale(a, settings=SMALL, **given):
        return read(cem.MultiscaleSpace(problem(a, **given), **settings).solve())

    def function(a):
        made = fem.Function(cells)
        made.x.array[:] = a
        return made

    def callables(a):
        side = cem.Boundary("top", "robin", lambda x, t: t * x[0], coefficient=lambda x: a + x[0])
        given = {"velocity": lambda x: a + 0 * x[:2], "source": lambda x, t: t * x[0]}
        return fine(a, on=mesh, boundary=[*ENDS, side], time=time, **given)

    def transport(a):
        velocity = fine(a).darcy_velocity(a)
        return velocity, fine(a, velocity=velocity, time=time, stabilization="upwind")

    first = cem.MultiscaleSpace(problem(0.5), **SMALL)
    return {
        "array": fine,
        "formula": lambda a: fine(a, diffusion=f"exp({a}*x)", source=f"{a}*y"),
        "function": lambda a: fine(a, diffusion=function(a)),
        "callables on a bare mesh": callables,
        "pockets": lambda a: fine(a, on=pockets),
        "reaction": lambda a: fine(a, reaction="-u**3"),
        "transport": transport,
        "only u": lambda a: fine(a, on=mesh).u,
        "multiscale": multiscale,
        "multiscale in time": lambda a: multiscale(a, time=time),
        "tolerance": lambda a: multiscale(a, SMALL | {"tolerance": 1e-6}),
        "updated": lambda a: read(first.updated(problem(a)).solve()),
    }


@pytest.mark.slow
def test_kept_samples_hold_no_communicators(comm, monkeypatch):
    monkeypatch.setattr(parallel, "MOST_HOLDERS", 1)
    kept, lost = [], {}
    for name, sample in loops(comm).items():
        kept += [sample(1.1), sample(1.2)]
        before = spare(comm)
        kept += [sample(1.3), sample(1.4)]
        lost[name] = before - spare(comm)
    assert {name: count for name, count in lost.items() if count > 0} == {}


def test_a_released_space_solves_as_before(comm, monkeypatch):
    monkeypatch.setattr(parallel, "MOST_HOLDERS", 1)
    mesh = cem.box_mesh(comm, CELLS)
    spaces = [cem.FineSpace(cem.Problem(mesh, diffusion=a, boundary=ENDS)) for a in (1.0, 2.0)]
    fluxes = [space.solve().flux("right") for space in spaces * 2]
    assert fluxes == pytest.approx([1, 2, 1, 2])


def test_new_meshes_end_in_an_error_and_letting_go_mends_it(comm):
    def sample():
        problem = cem.Problem(cem.box_mesh(comm, CELLS), diffusion=1.0, boundary=ENDS)
        return read(cem.FineSpace(problem).solve())

    taken, kept = take_all(comm), []
    try:
        if len(taken) == MORE_THAN_MPICH_HAS:
            pytest.skip("this MPI has many more communicators")
        for _ in range(3 * parallel.SPARE_COMMUNICATORS):
            taken.pop().Free()
        with pytest.raises(cem.SolveError, match="let go of earlier samples"):
            kept.extend(sample() for _ in range(100))
        assert kept[0].flux("right") == pytest.approx(1)
        kept.clear()
        assert sample().flux("right") == pytest.approx(1)
    finally:
        for each in taken:
            each.Free()


def test_what_is_shared_neither_keeps_a_mesh_nor_misses_a_move(comm):
    mesh = cem.box_mesh(comm, CELLS)
    sides = [cem.Boundary("left", "dirichlet", 0), cem.Boundary("right", "neumann", lambda x: x[0])]
    for length in (1, 2):
        mesh.geometry.x[:, 0] *= length
        solution = cem.FineSpace(cem.Problem(mesh, diffusion=1.0, boundary=sides)).solve()
        assert abs(solution.flux("left")) == pytest.approx(length)
    gone = weakref.ref(mesh)
    del mesh, solution
    gc.collect()
    assert gone() is None


@pytest.mark.slow
def test_the_same_on_two_ranks():
    command = ["mpirun", "-n", "2", sys.executable, "-m", "pytest", __file__, "-m", "not slow"]
    subprocess.run(command, timeout=600, check=True)


@pytest.mark.slow
def test_5000_solutions_are_kept(comm):
    domain = cem.Domain(cem.box_mesh(comm, (4, 4)))
    problems = (cem.Problem(domain, diffusion=a + 1.0, boundary=ENDS) for a in range(5000))
    kept = [cem.FineSpace(problem).solve() for problem in problems]
    assert all(each.u.x.array.size for each in kept)
    fluxes = [read(each).flux("right") for each in kept[::25]]
    assert fluxes == pytest.approx(np.arange(0, 5000, 25) + 1)


def test_new_numbers_compile_nothing(comm, monkeypatch):
    modules, compiled = set(), jit.ffcx_jit

    def noted(*arguments, **options):
        result = compiled(*arguments, **options)
        modules.add(result[1].__name__)
        return result

    monkeypatch.setattr(jit, "ffcx_jit", noted)
    mesh, counts = cem.box_mesh(comm, CELLS), []
    for a, b in [(0.3, 0.7), (0.7, 0.3), (0.4, 0.4), (1, -1), (-0.2, 1)]:
        side = cem.Boundary("top", "robin", f"{a}*x{b:+}", coefficient=f"2 + {a}*x")
        problem = cem.Problem(
            mesh,
            diffusion=[[f"exp({a}*x{b:+}*y)", a / 10], [a / 10, f"(1 + x)**{b / 3}"]],
            velocity=[f"{a}*y", b],
            capacity=f"where(x < {a}, 2, 3 + {b})",
            source=f"{a}*sin({a}*x)*sin({b}*y)*exp(-t) + cos({b}*x - t)",
            boundary=[*ENDS, side],
            wells=[cem.Well("well", (0.4, 0.4), a)],
            time=cem.Time(1.0, 2, initial=f"{a}*x"),
            stabilization="supg",
        )
        read(cem.FineSpace(problem).solve()).darcy_velocity(b)
        counts.append(len(modules))
    assert counts == [counts[0]] * len(counts)
    assert counts[0]


@pytest.mark.parametrize("text", ["{a}*x**2 - {b}/(1 + y) - x", "where(x > {a} or z, {b}, -y)"])
def test_numbers_leave_the_signature_and_keep_their_values(comm, text):
    mesh, signatures = cem.box_mesh(comm, CELLS), set()
    grid, x = cem.Problem(mesh, diffusion=1.0).grid, ufl.SpatialCoordinate(mesh)
    for a, b in [(0.3, 0.7), (0, 1), (1, 0), (-2, -2)]:
        formula = Formula(text.format(a=a, b=b))
        expression = formula.ufl_on(mesh, x=x[0], y=x[1], z=0)
        signatures.add((expression * ufl.dx).signature())
        values = grid.sampled(expression, grid.cell_space.element.interpolation_points)[:, 0]
        assert values == pytest.approx(
            formula(**dict(zip("xyz", grid.domain.midpoints.T, strict=True)))
        )
    assert len(signatures) == 1
