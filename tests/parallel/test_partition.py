from importlib.resources import files

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from models import channels, fixed
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.offline.partition.explicit import partition
from cem_dolfinx.offline.patches.cover import Cover


def square(comm, cells=30):
    return Grid(cem.Domain(cem.box_mesh(comm, (cells, cells))), 1)


def test_boxes_need_not_divide_the_mesh(comm):
    elements = partition(square(comm), [4, 7])
    assert elements.count == 28
    assert set(elements.cells) == {7 * 4, 8 * 4, 7 * 5, 8 * 5}
    assert elements.element_at((0.3, 0.2)) == 1 + 4 * 1


def test_a_patch_grows_through_shared_vertices(comm):
    elements = partition(square(comm), [6, 6])
    cover = Cover(elements, elements.groups(1), layers=2)
    assert len(cover.patch(0)) == 3 * 3
    assert len(cover.patch(2 + 6 * 3)) == 5 * 5
    assert np.bincount(cover.layer_of(0) + 1).tolist() == [27, 1, 3, 5]


def test_the_graph_partition_is_balanced_and_the_same_on_any_ranks(comm):
    ours, serial = (partition(square(ranks, 60), 9) for ranks in (comm, MPI.COMM_SELF))
    assert ours.count == 9
    assert ours.cells.max() < 1.1 * ours.cells.min()
    np.testing.assert_array_equal(ours.cells, serial.cells)


def test_elements_from_cell_tags_may_be_in_pieces(comm):
    problem = channels(comm)
    mesh, midpoints = problem.grid.mesh, problem.grid.domain.midpoints
    column, row = (midpoints[:, :2].T * 6).astype(np.int32)
    labels = 10 * row + np.where(column == 5, 0, column)  # the first and last columns are one
    tags = dmesh.meshtags(mesh, 2, problem.grid.domain.cells, labels.astype(np.int32))
    space = cem.MultiscaleSpace(problem, coarse=tags, layers=3, patch_group=1)
    assert space.settings["elements"] == 30
    assert [value for value, _ in space.eigenfunctions(10)][1] < 0.3  # a constant on each piece
    assert space.solve().error(cem.FineSpace(problem).solve())["energy"] < 1e-3


@pytest.mark.parametrize("kind", ["boxes", "graph"])
def test_a_domain_with_a_hole(comm, kind):
    domain = cem.read_mesh(str(files("cem_dolfinx") / "examples" / "cylinder.msh"), comm)
    boundary = [cem.Boundary("cylinder", "dirichlet", 1.0), cem.Boundary("inlet", "dirichlet", 0.0)]
    problem = cem.Problem(domain, diffusion=1.0, boundary=boundary)
    space = fixed(problem, coarse=(23, 11) if kind == "boxes" else 60, modes="auto", layers=4)
    if kind == "boxes":
        assert space.settings["elements"] < 23 * 11
    solution = space.solve(estimate=False)
    assert solution.error(cem.FineSpace(problem).solve())["energy"] < 1e-3
    assert solution.flux("inlet") == pytest.approx(-solution.flux("cylinder"), rel=1e-3)


def graded(comm, dim, cells):
    """A corner that is held, in a box whose cells grow by a factor of 10⁴."""
    lines = np.append(0, np.geomspace(0.1, 3000, cells))
    mesh = cem.box_mesh(comm, **dict.fromkeys("xyz"[:dim], lines))
    boundary = [
        cem.Boundary("left", "dirichlet", 1, where="y < 1"),
        cem.Boundary("top", "dirichlet"),
    ]
    return cem.Problem(mesh, diffusion=1.0, boundary=boundary)


@pytest.mark.parametrize(("dim", "cells"), [(2, 48), (3, 12)])
def test_the_elements_of_a_graded_box_hold_like_numbers_of_cells(comm, dim, cells):
    space = cem.MultiscaleSpace(problem := graded(comm, dim, cells))
    elements = space._offline.partition
    assert elements.count >= 8
    assert elements.cells.max() <= 2 * elements.cells.min()
    assert space.solve().error(cem.FineSpace(problem).solve())["energy"] < 1e-3


def test_the_crowded_spectrum_of_an_element_with_stretched_cells(comm):
    mesh = cem.box_mesh(comm, x=1000 * 1.07 ** np.arange(20), y=1.07 ** np.arange(11))
    ends = [cem.Boundary("left", "dirichlet", 1), cem.Boundary("right", "dirichlet", 0)]
    space = cem.MultiscaleSpace(cem.Problem(mesh, diffusion=1.0, boundary=ends), coarse=(1, 1))
    assert space.size == 20  # a mode for each grid line along the element
    assert space.solve(estimate=False).probe([500 + 500 * 1.07**19, 1.5])[0] == pytest.approx(
        0.5, 1e-5
    )
