"""A field's file is read in shares: the values, the messages and the memory on any ranks."""

import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cem_dolfinx import AccuracyWarning, InputError, Problem, Raster, read_field, read_raster
from cem_dolfinx.case import Case, build_domain, build_problem
from cem_dolfinx.case.fields import Fields
from cem_dolfinx.storage import store

#: As ``[iz, iy, ix]``. No two values are equal, and no number of ranks divides them evenly.
BLOCK = 1.0 + np.random.default_rng(0).permutation(5 * 7 * 11).reshape(5, 7, 11)
PLANE = BLOCK[0]


@pytest.fixture
def box(comm, tmp_path):
    """Makes the case of a box with unit cells. Each rank has a folder of its own."""

    def box(shape, active=None, **equation):
        mesh = {"cells": list(shape[::-1]), "size": list(shape[::-1])}
        mesh |= {"active": active} if active else {}
        case = Case.of({"mesh": mesh, "equation": {"diffusion": 1} | equation}, tmp_path, comm=comm)
        return case, build_domain(case, comm)

    return box


@pytest.fixture
def sampled(box, tmp_path):
    """Saves an array. Gives what the cells of a box take from it, their indices, and the note."""

    def sampled(array, cells, **options):
        np.save(tmp_path / "k.npy", array)
        case, domain = box(cells)
        notes = {}
        raster = Fields(case, domain, notes).field("k", {"file": "k.npy"} | options)
        return raster.at_cells(domain, "k"), indices(domain), notes["k"]

    return sampled


def indices(domain):
    return tuple(domain.midpoints[:, : domain.dim].astype(int).T[::-1])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (BLOCK, {}, BLOCK),
        (BLOCK.astype(">f4"), {"scale": 2}, 2 * BLOCK),
        (BLOCK.T.astype(">i2"), {"transpose": True, "flip": ["z", "x"]}, BLOCK[::-1, :, ::-1]),
        (BLOCK.ravel(), {"flip": ["y"], "floor": 99}, BLOCK[:, ::-1].clip(99)),
        (BLOCK[:, :1], {}, BLOCK[:, 0]),
        (PLANE, {"shape": [11, 7, 1]}, BLOCK[:1]),
        (
            np.arange(77).reshape(7, 11) > 70,
            {"levels": [3, 5]},
            3 + 2 * (np.r_[:77] > 70).reshape(7, 11),
        ),
        (BLOCK[:3].reshape(3, -1).T, {"variable": 2}, BLOCK[1]),
        (PLANE[:1, :1], {}, np.full((7, 11), PLANE[0, 0])),
    ],
    ids=["plain", "scale", "moved", "flat", "section", "shape", "levels", "column", "one"],
)
def test_each_cell_takes_its_entry(sampled, order, stored, options, expected):
    values, index, note = sampled(np.asarray(stored, order=order), expected.shape, **options)
    assert_array_equal(values.filled(np.nan), expected[index])
    assert note.endswith(f"{expected.min():g} to {expected.max():g}")


@pytest.mark.parametrize("order", "CF")
def test_a_rank_reads_only_its_stretch_of_the_file(comm, sampled, order):
    """In each rank's copy of the file, the stretches of the others are not finite."""
    start, stop = (BLOCK.size * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    entries = np.full(BLOCK.size, np.inf)
    entries[start:stop] = BLOCK.ravel(order)[start:stop]
    values, index, _ = sampled(entries.reshape(BLOCK.shape, order=order), BLOCK.shape)
    assert_array_equal(values, BLOCK[index])


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("entry", "options", "message"),
    [
        (np.inf, {}, r"it holds inf at ix = 9, iy = 1, counted from 0 \(2 of 77 values\)"),
        (np.inf, {"flip": ["y"]}, r"it holds inf at ix = 0, iy = 0, counted from 0 \(2 of 77"),
        (1e300, {"scale": 1e9, "nodata": 0}, "`scale` gives inf at ix = 9, iy = 1"),
        (-1, {"nodata": -1}, r"no data: -1 at ix = 9, iy = 1, counted from 0 \(2 of 77"),
        (0, {"levels": [1]}, "has 1 values but the file has 2 distinct entries: 0, 1$"),
    ],
)
def test_all_ranks_name_the_same_bad_entry(sampled, order, entry, options, message):
    array = np.ones((7, 11), order=order)
    array[1, 9] = array[6, 0] = entry
    with pytest.raises(InputError, match=f"k: .*k.npy: .*{message}"):
        sampled(array, array.shape, **options)


def test_too_many_levels_are_not_all_counted(sampled):
    with pytest.raises(InputError, match="more than 1000 distinct entries: 0, 1, 2, 3, 4, 5, "):
        sampled(np.arange(1100).reshape(50, 22), (7, 11), levels=[1, 2])


def test_a_mark_in_one_share_draws_a_warning_on_all_ranks(sampled):
    with pytest.warns(AccuracyWarning, match="-9999 is taken as a value"):
        sampled(np.where(PLANE[-1, -1] == PLANE, -9999, PLANE), PLANE.shape)


@pytest.mark.parametrize("axis", [0, -1])
def test_a_tensor_and_a_velocity_on_the_active_cells(comm, box, tmp_path, axis):
    holed = np.where(np.arange(11) < 3, np.nan, PLANE)
    np.save(tmp_path / "k.npy", np.asfortranarray(holed))
    np.save(tmp_path / "v.npy", np.stack([BLOCK[1], BLOCK[2]], axis))
    tensor = [{"file": "k.npy", "scale": 1e4}, {"file": "k.npy", "scale": 2e4}]
    given = {"active": {"file": "k.npy"}, "diffusion": tensor, "velocity": {"file": "v.npy"}}
    notes = {}
    problem = build_problem(*box(PLANE.shape, **given), notes=notes)
    index = indices(problem.domain)
    assert comm.allreduce(problem.domain.owned_cells) == 7 * 8
    assert_array_equal(problem.diffusion.diagonal, np.outer(PLANE[index], [1e4, 2e4]))
    assert_array_equal(problem.velocity.cells, BLOCK[1:3, *index].T)
    assert notes["equation.diffusion[0]"].endswith("21 without data")


def test_columns_that_span_a_grid_still_place_the_values(sampled):
    iy, ix = np.indices(PLANE.shape).reshape(2, -1)
    points = np.column_stack([ix, iy, PLANE.ravel()])[np.argsort(PLANE.ravel())]
    values, index, _ = sampled(points, PLANE.shape, variable=3)
    assert_array_equal(values, PLANE[index])


def test_a_file_that_is_saved_again_does_not_change_a_field(box, tmp_path):
    np.save(tmp_path / "k.npy", PLANE)
    case, domain = box(PLANE.shape)
    raster = Fields(case, domain).field("k", {"file": "k.npy"})
    np.save(tmp_path / "k.npy", 0 * PLANE)
    assert_array_equal(raster.at_cells(domain, "k"), PLANE[indices(domain)])


def test_python_gets_the_whole_array_on_each_rank(box, tmp_path):
    np.save(path := tmp_path / "k.npy", np.asfortranarray(BLOCK.transpose(1, 2, 0)))
    expected = BLOCK.transpose(1, 2, 0)[:, ::-1]
    assert_array_equal(read_raster(path, box(expected.shape)[1], flip=["y"]).values, expected)
    assert_array_equal(read_field(path, flip=["y"]), expected)


def peak(work):
    """The most bytes of arrays that some work holds at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:.*the mesh is coarser")
@pytest.mark.parametrize(
    ("shape", "options"),
    [((1000, 1000), {"flip": ["y"]}), ((10**6, 3), {"variable": 3, "shape": [1000, 1000]})],
    ids=["picture", "column"],
)
def test_the_memory_of_a_rank_falls_with_the_ranks(comm, box, tmp_path, shape, options):
    np.save(tmp_path / "k.npy", 1 + np.random.default_rng(0).random(shape, np.float32))
    case, domain = box((8, 8), diffusion={"file": "k.npy"} | options)
    build_problem(case, domain)  # compiles the forms
    share = 8 * 10**6 / comm.size  # in double precision
    assert share < peak(lambda: build_problem(case, domain)) < 2.5 * share


@pytest.mark.filterwarnings("ignore:.*the mesh is coarser")
def test_a_memory_map_is_read_at_the_cells_alone(box, tmp_path):
    np.save(tmp_path / "k.npy", np.ones((1, 1000, 1000), ">f4"))
    domain, mapped = box((8, 8))[1], np.load(tmp_path / "k.npy", mmap_mode="r")
    Problem(domain, diffusion=Raster(mapped))
    assert peak(lambda: Problem(domain, diffusion=mapped)) < mapped.nbytes / 10


def test_stored_values_are_looked_up_in_blocks(comm, box, tmp_path, monkeypatch):
    """One part holds far more than this rank wants, as if fewer ranks had written it."""
    grid = Problem(box((8, 8))[1], diffusion=1).grid
    keys = np.concatenate([-1 - np.arange(10**5), *comm.allgather(grid.node_keys)])
    monkeypatch.setattr(store, "_LEAST_BLOCK", 3001)
    with h5py.File(tmp_path / "parts.h5", "w") as file:
        store.put(file, "0", keys=keys, u=keys // 3)
        values, found = store.look_up(file, grid, grid.node_keys, "u")
        assert peak(lambda: store.look_up(file, grid, grid.node_keys, "u")) < keys.nbytes / 4
    assert found
    assert_array_equal(values, grid.node_keys // 3)
