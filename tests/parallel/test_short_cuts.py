"""What makes the offline stage and the estimate cheap gives the results of the long way."""

import numpy as np
import pytest
from models import channels, stable

import cem_dolfinx as cem
from cem_dolfinx.offline.modes import auxiliary_space
from cem_dolfinx.offline.partition.anisotropy import best_sides
from cem_dolfinx.offline.partition.automatic import coarse_elements
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.online.iterative import error_by_resolve, error_control
from cem_dolfinx.parallel import Gather, numbered
from cem_dolfinx.solvers import Options

ENDS = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]


def conductivities():
    """Those of rough rock. A fifth of it conducts well, and almost as well upwards."""
    rng, shape = np.random.default_rng(0), (16, 12, 12)
    is_sand = (rng.random((8, 4, 4)) < 0.2).repeat(2, 0).repeat(3, 1).repeat(3, 2)
    along = np.exp(rng.standard_normal(shape)) * np.where(is_sand, 100, 1)
    return np.array([along, along, along * np.where(is_sand, 0.3, 1e-4)])


def sediment(comm, **changes):
    mesh = cem.box_mesh(comm, (12, 12, 16), size=(120, 120, 16))
    return cem.Problem(mesh, **{"diffusion": list(conductivities()), "boundary": ENDS} | changes)


@pytest.mark.parametrize("contrast", [1e2, 1e8])
def test_one_more_solve_estimates_the_error_without_a_krylov_method(comm, monkeypatch, contrast):
    problem = channels(comm, contrast=contrast)
    monkeypatch.setattr(error_control, "EnergyGmres", None)
    solution = stable(problem).solve()
    error = solution.error(cem.FineSpace(problem).solve())["energy"]
    assert solution.error_estimate == pytest.approx(error, rel=0.03)


def test_a_solve_that_leaves_much_of_the_residual_hands_over(comm, monkeypatch):
    problem, correct = channels(comm), error_by_resolve.correct
    monkeypatch.setattr(
        error_by_resolve, "correct", lambda patches, loads: correct(patches, loads / 2)
    )
    solution = stable(problem).solve()
    error = solution.error(cem.FineSpace(problem).solve())["energy"]
    assert solution.error_estimate == pytest.approx(error, rel=0.03)


def test_the_schwarz_method_is_that_of_pcasm(comm):
    problem = channels(comm)
    ours, theirs = (
        stable(problem, layers=1, petsc_options=options).solve(tolerance=1e-4)
        for options in ({}, {"krylov_schwarz_sub_pc_type": "lu"})
    )
    assert ours.iterations == theirs.iterations > 0
    assert ours.error(theirs)["energy"] < 1e-9
    weak = stable(problem, layers=1, petsc_options={"krylov_schwarz_sub_pc_type": "jacobi"})
    assert weak.solve(tolerance=1e-4).iterations > ours.iterations  # the options do arrive


def test_one_anisotropy_gets_elements_that_are_equally_stiff_along_all_axes(comm):
    along = np.random.default_rng(1).lognormal(size=(16, 12, 12))
    sides = best_sides(sediment(comm, diffusion=[along, 4 * along, 1e-4 * along]))
    np.testing.assert_allclose(sides, [1, 2, 1e-2], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:u spans")
def test_two_anisotropies_get_elements_with_fewer_modes_than_their_mean_would(comm):
    problem, given = sediment(comm), {"layers": 1, "localization": "stable"}
    space = cem.MultiscaleSpace(problem, **given)
    assert 0.06 < best_sides(problem)[2] < 0.2  # the geometric mean gives 0.02
    assert space.size < cem.MultiscaleSpace(problem, coarse=(1, 1, 8), **given).size / 1.5
    assert space.solve(estimate=False).error(cem.FineSpace(problem).solve())["energy"] < 3e-2


def test_a_sample_foresees_the_modes(comm, monkeypatch):
    offline = stable(channels(comm), layers=1)._offline
    stages = offline.discrete, offline.partition, offline.settings, Options()
    mean = offline.auxiliary.counts.mean()
    assert auxiliary_space.expected_modes(*stages) == pytest.approx(mean, rel=0.1)
    monkeypatch.setattr(auxiliary_space, "SAMPLE", 1000)
    assert auxiliary_space.expected_modes(*stages) == mean


def test_one_layer_keeps_fewer_modes_in_three_dimensions(comm):
    problem, given = sediment(comm), {"coarse": (2, 2, 3), "localization": "stable"}
    one, two = (cem.MultiscaleSpace(problem, layers=layers, **given) for layers in (1, 2))
    assert one.size < two.size
    assert 0.3 <= one.eigenvalues["smallest_dropped"] < 0.6 <= two.eigenvalues["smallest_dropped"]


def test_an_update_keeps_the_few_modes_of_one_layer(comm):
    run = sediment(comm, time=cem.Time(1, 2))
    steady = cem.Problem(run.domain, diffusion=list(1.1 * conductivities()), boundary=ENDS)
    updated = cem.MultiscaleSpace(run, coarse=(2, 2, 3)).updated(steady)
    anew = cem.MultiscaleSpace(steady, coarse=(2, 2, 3), layers=1, localization="stable")
    assert updated.settings == anew.settings


def test_boxes_that_divide_the_mesh_are_preferred(comm):
    problem = cem.Problem(cem.box_mesh(comm, (72, 72)), diffusion=1.0, boundary=ENDS)
    assert cem.MultiscaleSpace(problem).settings["coarse"] == [8, 8]
    assert cem.MultiscaleSpace(problem, layers=1).settings["coarse"] == [7, 7]


@pytest.mark.slow
def test_only_a_steady_solve_takes_the_largest_elements(comm):
    problem = cem.Problem(cem.box_mesh(comm, (640, 640)), diffusion=1.0, boundary=ENDS)
    assert coarse_elements(problem, Settings.of()).boxes == [20, 20]
    for settings in Settings.of(tolerance=1e-6), Settings.of(layers=2):
        assert coarse_elements(problem, settings).boxes == [22, 22]


@pytest.mark.parametrize(
    ("cells", "coarse", "layers", "group"),
    [((96, 96), (12, 12), 2, 4), ((96, 96), (12, 12), 2, 5), ((20, 20, 20), (5, 5, 5), 1, 2)],
)
@pytest.mark.quick_cases("cells1")
def test_patches_that_share_blocks_are_solved_exactly(comm, cells, coarse, layers, group):
    medium = cem.channel_medium(cells, roughness=0.3)
    flow = ["y", 0, 0][: len(cells)]
    problem = cem.Problem(
        cem.box_mesh(comm, cells), diffusion=medium, velocity=flow, source=1, boundary=ENDS
    )
    settings = {"coarse": coarse, "layers": layers, "patch_group": group}
    space = stable(problem, **settings)
    assembled = stable(problem, **settings, petsc_options={"patch_pc_type": "lu"})
    solution, expected = (each.solve(estimate=False) for each in (space, assembled))
    assert solution.error(expected)["energy"] < 1e-9

    patches = space._offline.patches
    rims = 0  # fronts that serve a patch though some of their open nodes are not its unknowns
    for index, fronts in patches._kept.items():
        unknown = patches._holders(patches.cover.patch(index)) == patches._multiplicity
        rims += sum(not unknown[front.open].all() for front in fronts)
    assert comm.allreduce(rims)


def test_a_reference_that_is_no_function_is_refused(comm):
    with pytest.raises(cem.InputError, match="reference: must be a Solution"):
        cem.FineSpace(channels(comm, 8, diffusion=1.0)).solve().error("x*y")


@pytest.mark.parametrize("largest", [1, 50, 2**62])
@pytest.mark.parametrize("count", [0, 1, 300])
def test_numbering_is_that_of_numpy(largest, count):
    values = np.random.default_rng(0).integers(largest, size=count)
    np.testing.assert_equal(numbered(values), np.unique(values, return_inverse=True))


def test_a_gather_and_its_transpose_with_a_rank_that_owns_nothing(comm):
    sizes = [0, 7, 5, 3][: comm.size] if comm.size > 1 else [7]
    own = slice(sum(sizes[: comm.rank]), sum(sizes[: comm.rank + 1]))
    whole = np.random.default_rng(0).random((sum(sizes), 2))
    wanted = np.random.default_rng(comm.rank).integers(len(whole), size=20)
    gather = Gather(comm, sizes[comm.rank], wanted)
    np.testing.assert_array_equal(gather.read(whole[own]), whole[wanted])
    counts = comm.allreduce(np.bincount(wanted, minlength=len(whole)))
    np.testing.assert_allclose(gather.add(whole[wanted]), (counts[:, None] * whole)[own])
