"""An updated space is the one that would be built anew, at the cost of what has changed."""

import gc
import tracemalloc
import weakref
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from dolfinx import fem
from models import POINTS, channels, cylinder, fixed, mixed, stable
from mpi4py import MPI
from petsc4py import PETSc

import cem_dolfinx as cem
from cem_dolfinx.offline.basis import basis
from cem_dolfinx.online.systems import coarse

MEDIUM = cem.channel_medium((48, 48), roughness=0.2)
TRUNCATED = {"localization": "truncated", "layers": 2}
#: Nine inclusions in an element, each of which brings a mode.
INCLUSIONS = 1 + 1e4 * np.outer([1, 0, 0, 2, 0, 3], [1, 0, 3, 0, 0, 5])


def spotted(value, background=1.0, at=(6, 6)):
    """A field with another value in one of the 8 × 8 elements."""
    field = background * np.ones((48, 48))
    field[at[0] : at[0] + 6, at[1] : at[1] + 6] = value
    return field


def assert_same(space, other):
    """The same basis and solution. Repeated modes would be free to mix, so none may be."""
    assert space.settings == other.settings
    assert space.eigenvalues == pytest.approx(other.eigenvalues, rel=1e-9)
    coefficients = np.random.default_rng(0).standard_normal(space.size)
    ours, theirs = (each._coarse.prolong(coefficients) for each in (space, other))
    largest = space._coarse.broken.largest
    assert largest(ours - theirs) <= 1e-9 * largest(theirs)
    ours, theirs = (each.solve(estimate=False).u.x.array for each in (space, other))
    assert largest(ours - theirs) <= 1e-9 * largest(theirs)


def robin(coefficient):
    return [*mixed()[:3], cem.Boundary("bottom", "robin", "x", coefficient=coefficient)]


UPWIND, SUPG = {"stabilization": "upwind"}, {"stabilization": "supg"}
RUN = {"time": cem.Time(0.1, 3)}
CHANGES = {
    "nothing": ({}, {}),
    "diffusion": ({}, {"diffusion": spotted(30, MEDIUM)}),
    "diffusion at the Robin and the Dirichlet side": (
        {},
        {"diffusion": spotted(3, spotted(9, MEDIUM, (0, 12)), (42, 0))},
    ),
    "diffusion everywhere": ({}, {"diffusion": 2 * MEDIUM}),
    "a tensor": ({}, {"diffusion": [MEDIUM, spotted(30, MEDIUM)]}),
    "velocity": ({"velocity": [spotted(1), 1]}, {"velocity": [spotted(1.01), 1]}),
    "a constant": ({"decay": 1}, {"decay": 2}),
    "decay": ({}, {"decay": spotted(50, 0)}),
    "Robin coefficient": ({"boundary": robin("5 + 0*x")}, {"boundary": robin("5 + (x < 0.1)")}),
    "dispersion": ({"dispersivity": [spotted(1), 0.1]}, {"dispersivity": [spotted(9), 0.1]}),
    "upwinding": (UPWIND, UPWIND | {"diffusion": spotted(1e-3, MEDIUM)}),
    "SUPG": (SUPG, SUPG | {"diffusion": spotted(1e-2, MEDIUM)}),
    "stabilisation": ({}, UPWIND),
    "source": ({"source": spotted(1)}, {"source": spotted(99)}),
    "boundary values": ({}, {"boundary": mixed("x", "3")}),
    "capacity": (RUN | {"capacity": spotted(1)}, RUN | {"capacity": spotted(20)}),
    "diffusion in a run": (RUN, RUN | {"diffusion": spotted(30, MEDIUM)}),
    "to a run": ({}, RUN | {"capacity": spotted(20)}),
}


@pytest.fixture(scope="module")
def unchanged():
    return stable(channels(MPI.COMM_WORLD), layers=1)


@pytest.mark.filterwarnings("ignore:The velocity has a divergence")
@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.quick_cases("nothing", "diffusion", "source", "to a run")
def test_it_is_the_space_built_anew(comm, unchanged, name):
    before, changes = CHANGES[name]
    space = stable(channels(comm, **before), layers=1) if before else unchanged
    after = channels(comm, **changes)
    assert_same(space.updated(after), stable(after, layers=1))


@pytest.mark.parametrize(
    "settings",
    [{"layers": 1}, TRUNCATED, TRUNCATED | {"modes": 3, "spectral": "full", "patch_group": 1}],
    ids=["stable", "truncated", "full"],
)
@pytest.mark.quick_cases("stable")
def test_the_modes_follow_and_the_old_space_stays(comm, settings):
    before, after = channels(comm), channels(comm, diffusion=spotted(INCLUSIONS, MEDIUM))
    space = stable(before, **settings)
    updated = space.updated(after)
    assert (updated.size != space.size) == ("modes" not in settings)
    assert_same(updated, stable(after, **settings))
    assert_same(space, anew := stable(before, **settings))
    assert_same(updated.updated(before), anew)


@pytest.mark.slow
def test_three_dimensions(comm):
    mesh, medium = cem.box_mesh(comm, (15, 9, 9)), np.random.default_rng(0).random((9, 9, 15)) + 1
    other = medium.copy()
    other[1, 1, :3] = 1e4
    ends = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
    before, after = (cem.Problem(mesh, diffusion=k, boundary=ends) for k in (medium, other))
    settings = {"coarse": (5, 3, 3), "layers": 1, "patch_group": 1}
    assert_same(stable(before, **settings).updated(after), stable(after, **settings))


@pytest.mark.filterwarnings("ignore:mesh.active")
def test_a_restricted_domain_with_pockets(comm):
    active = spotted(np.pad(np.ones((2, 2)), 2), at=(20, 20))
    domain = cem.Domain(cem.box_mesh(comm, (48, 48))).restricted(active)
    walls = [cem.Boundary("left", "dirichlet", "y")]
    before, after = (
        cem.Problem(domain, diffusion=k, boundary=walls)
        for k in (MEDIUM, spotted(INCLUSIONS, MEDIUM))
    )
    assert_same(stable(before).updated(after), stable(after))


def test_ranks_without_an_element(comm):
    after = channels(comm, diffusion=spotted(30, MEDIUM))
    assert_same(fixed(channels(comm), coarse=(1, 1)).updated(after), fixed(after, coarse=(1, 1)))


@pytest.mark.slow
def test_triangles(comm):
    before, after = (cylinder(comm, decay=f"{rate}*(x < 0.2) + 1") for rate in (1, 90))
    settings = {"coarse": 40, "layers": 1}
    assert_same(stable(before, **settings).updated(after), stable(after, **settings))


@pytest.mark.parametrize("changes", [{}, RUN], ids=["steady", "run"])
def test_automatic_choices_stay_and_errors_are_estimated(comm, changes):
    after = channels(comm, diffusion=spotted(INCLUSIONS, MEDIUM), **changes)
    space = cem.MultiscaleSpace(channels(comm, **changes), coarse=(8, 8))
    updated = space.updated(after)
    assert updated.settings["layers"] == space.settings["layers"]
    assert updated.solve().error(cem.FineSpace(after).solve())["energy"] < 1e-3


def test_a_function_that_has_changed_in_place(comm):
    mesh = cem.box_mesh(comm, (48, 48))
    kappa = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    kappa.interpolate(lambda x: 2 + np.sin(9 * x[0] + 23 * x[1] ** 2))
    problem = channels(comm, mesh=mesh, diffusion=kappa)
    space = stable(problem, layers=1)
    old = space.solve(estimate=False).probe(POINTS)
    kappa.x.array[(problem.grid.points < 0.2).all(axis=1)] *= 50
    assert_same(space.updated(problem), stable(problem, layers=1))
    assert (space.solve(estimate=False).probe(POINTS) == old).all()


def test_only_what_the_change_reaches_is_redone(comm):
    done = Counter()

    def count(label, items, total):
        done[label] = total

    space = stable(channels(comm), layers=1, patch_group=4, progress=count)
    done.clear()
    updated = space.updated(channels(comm, diffusion=spotted(30, MEDIUM)))
    assert [comm.allreduce(done[key]) for key in ("spectral problems", "condensation")] == [1, 1]
    old, new = (each._offline.patch_solutions.parts for each in (space, updated))
    redone = [group for group in old if old[group][1].values is not new[group][1].values]
    assert set(comm.allreduce(redone)) == {0}
    updated.solve(estimate=False)
    assert updated._coarse.latest.values is updated._offline.patch_solutions.correctors.values


@pytest.mark.parametrize("room", [0, 40_000])
def test_with_little_room_and_a_sparse_coarse_matrix(comm, monkeypatch, room):
    monkeypatch.setattr(basis, "SOLUTION_MEMORY", room)
    monkeypatch.setattr(coarse, "BLOCK_MEMORY", room)
    monkeypatch.setattr("cem_dolfinx.offline.patches.cost_model.DENSE_SIZES", (0, 0))
    after = channels(comm, diffusion=spotted(INCLUSIONS, MEDIUM))
    assert_same(stable(channels(comm), layers=1).updated(after), stable(after, layers=1))


def test_loading_and_saving(comm, shared_path):
    before, after = channels(comm), channels(comm, diffusion=spotted(INCLUSIONS, MEDIUM))
    stable(before).save(path := shared_path / "space.h5")
    updated = cem.MultiscaleSpace.load(path, before).updated(after)
    assert_same(updated, anew := stable(after))
    updated.save(path)
    assert_same(cem.MultiscaleSpace.load(path, after), anew)


def test_enriching_leaves_the_other_space_alone(comm):
    space = stable(channels(comm), layers=1)
    updated = space.updated(channels(comm, diffusion=spotted(30, MEDIUM)))
    assert updated.solve(estimate=False).error_estimate > 10 * updated.enrich().error_estimate
    assert_same(space, stable(space.problem, layers=1))
    with pytest.raises(cem.InputError, match="was enriched"):
        updated.updated(space.problem)


@pytest.mark.filterwarnings("ignore:.*coarser than the field")
def test_what_does_not_fit_is_refused(comm):
    mesh = cem.box_mesh(comm, (48, 48))
    space = fixed(channels(comm, mesh=mesh))
    walls = [cem.Boundary("all", "dirichlet", 0)]
    others = {
        "another mesh": channels(comm, 24),
        "degree 2": channels(comm, degree=2),
        r"Dirichlet nodes .* differ at \(": channels(comm, boundary=walls),
        "needs a Problem": MEDIUM,
    }
    for message, other in others.items():
        with pytest.raises(cem.InputError, match=message):
            space.updated(other)
    mesh.geometry.x[:, 0] **= 1.1
    with pytest.raises(cem.InputError, match="has moved"):
        space.updated(channels(comm, mesh=mesh))


def test_the_new_problem_is_checked(comm):
    def problem(decay):
        return channels(comm, velocity=None, source=None, boundary=[], decay=decay)

    with pytest.raises(cem.InputError, match="no unique solution"):
        fixed(problem(1)).updated(problem(0))
    with pytest.warns(cem.AccuracyWarning, match="divergence"):
        fixed(channels(comm)).updated(channels(comm, velocity=["x", 0]))


@pytest.mark.slow
def test_200_updates_neither_drift_nor_leak(comm, monkeypatch):
    monkeypatch.setattr(
        "cem_dolfinx.offline.patches.cost_model.DENSE_SIZES", (0, 0)
    )  # so MUMPS takes part
    domain, rng = cem.Domain(cem.box_mesh(comm, (16, 16))), np.random.default_rng(0)
    medium, walls = 1 + rng.random((16, 16)), [cem.Boundary("all", "dirichlet", 0)]
    settings = {"coarse": (4, 4), "layers": 1, "patch_group": 1}
    space = stable(cem.Problem(domain, diffusion=medium, source=1, boundary=walls), **settings)
    first = weakref.ref(space._offline)

    def held():
        """NumPy's bytes, the PETSc objects, and the communicators that are left."""
        gc.collect()
        PETSc.garbage_cleanup(space.problem.comm)
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        traces = tracemalloc.take_snapshot().filter_traces([arrays]).traces
        objects = sum(isinstance(each, PETSc.Object) for each in gc.get_objects())
        spare = []
        with suppress(MPI.Exception):  # MPICH has 2,048
            while len(spare) < 3000:
                spare.append(MPI.COMM_SELF.Dup())
        for each in spare:
            each.Free()
        return comm.allreduce(np.array([sum(trace.size for trace in traces), objects, len(spare)]))

    marks = []
    for step in range(200):
        if step == 180:
            tracemalloc.start()
            held()  # its first sum over the ranks takes a communicator
        medium[*rng.integers(16, size=2)] = 10 ** rng.uniform(-3, 3)
        space = space.updated(cem.Problem(domain, diffusion=medium, source=1, boundary=walls))
        if step % 10 == 9:
            space.solve(estimate=False)
        if step in (189, 199):
            marks.append(held())
    tracemalloc.stop()
    assert first() is None
    assert_same(space, stable(space.problem, **settings))
    (memory, *objects), (later, *others) = marks
    assert others == objects
    assert later < 1.1 * memory  # the number of modes varies


@pytest.mark.parametrize("changes", [{}, RUN], ids=["steady", "run"])
def test_a_dropped_space_is_freed_at_once(comm, changes):
    """The garbage collector comes by too seldom for arrays of this size."""
    space = cem.MultiscaleSpace(channels(comm, **changes), coarse=(8, 8))
    gc.disable()
    try:
        updated = space.updated(channels(comm, diffusion=spotted(30, MEDIUM), **changes))
        updated.solve()
        stages = [weakref.ref(updated._offline), weakref.ref(updated._offline.discrete)]
        del updated
        assert [stage() is None for stage in stages] == [True, True]
    finally:
        gc.enable()
