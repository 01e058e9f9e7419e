"""Domains without their inactive cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from models import cylinder, nodal_error

import cem_dolfinx as cem
from cem_dolfinx import Boundary

pytestmark = pytest.mark.filterwarnings("error")
ENDS = [Boundary("left", "dirichlet", 1), Boundary("right", "dirichlet", 0)]
CELL_TYPES = {2: ["quadrilateral", "triangle"], 3: ["hexahedron", "tetrahedron"]}


def image(comm, pores, **given):
    return cem.Domain(cem.box_mesh(comm, pores.shape[::-1], **given)).restricted(pores)


def flow(domain, **given):
    return cem.Problem(domain, **{"diffusion": 1.0, "boundary": ENDS} | given)


def count(domain, name):
    return domain.comm.allreduce(len(domain.facets(name)))


@pytest.mark.parametrize("cell_type", CELL_TYPES[2])
def test_pores_on_the_diagonal_conduct_nothing(comm, cell_type):
    domain = image(comm, np.eye(40), cell_type=cell_type)
    assert domain.pieces.count == 40
    with pytest.warns(cem.AccuracyWarning, match="left out: 38 of 40 pieces.* 95 % of the volume"):
        problem = flow(domain)
    for space in (cem.FineSpace(problem), cem.MultiscaleSpace(problem)):
        assert abs(space.solve(estimate=False).flux("right")) < 1e-12


@pytest.mark.parametrize("cell_type", CELL_TYPES[3])
@pytest.mark.parametrize("other", [(0, 1, 1), (1, 1, 1)], ids=["edge", "corner"])
def test_voxels_that_share_no_face_conduct_nothing(comm, cell_type, other):
    pores = np.zeros((2, 2, 2), bool)
    pores[0, 0, 0] = pores[other] = True
    problem = flow(image(comm, pores, cell_type=cell_type), degree=2)
    assert problem.grid.nodes.size_global == 54
    assert abs(cem.FineSpace(problem).solve().flux("right")) < 1e-12


def test_a_corner_is_cut_within_one_piece(comm):
    ring = np.array([[1, 1, 0], [1, 0, 1], [1, 1, 1]])
    domain = image(comm, ring)
    assert domain.pieces.count == 1
    assert domain.mesh.topology.index_map(0).size_global == 16


@pytest.mark.parametrize(
    "active",
    [
        np.array([[0], [1], [0], [0]]),
        np.ma.masked_equal([[7], [3], [7], [7]], 7),
        np.array([[np.nan], [-2], [np.nan], [0]]),
        cem.Raster(np.ones((1, 1)), lines=([0, 1], [0.25, 0.5])),
        "0.25 < y < 0.5",
        lambda x: np.ma.masked_outside(x[1], 0.25, 0.5),
        {"low": "y > 0.25", "high": False},
        {"low": lambda x: x[1] > 0.25},
    ],
)
def test_any_field_picks_the_cells(comm, active):
    mesh = cem.box_mesh(comm, (8, 8))
    low = dmesh.locate_entities(mesh, 2, lambda x: x[1] < 0.51)
    high = dmesh.locate_entities(mesh, 2, lambda x: x[1] > 0.49)
    domain = cem.Domain(mesh, materials={"low": low, "high": high}).restricted(active)
    layers = np.ma.masked_equal([[0], [3], [0], [0]], 0)
    for diffusion in (layers, {"low": 3, "high": 100}):
        solution = cem.FineSpace(flow(domain, diffusion=diffusion)).solve()
        assert solution.flux("right") == pytest.approx(0.75)


def test_names_stay_and_new_walls_are_closed(comm):
    mesh = cem.box_mesh(comm, (8, 4, 4))
    plane = dmesh.locate_entities(mesh, 2, lambda x: np.isclose(x[0], 0.5))
    owned = plane[plane < mesh.topology.index_map(2).size_local]
    domain = (
        cem.Domain(mesh, boundaries={"plane": owned}).restricted("y < 0.5").restricted("z < .5")
    )
    assert [count(domain, name) for name in ("left", "top", "inactive", "all")] == [4, 0, 32, 40]
    held = [Boundary("plane", "dirichlet", 1), Boundary("right", "dirichlet", 0)]
    assert cem.FineSpace(flow(domain, boundary=held)).solve().flux("all") == pytest.approx(0.5)
    with pytest.raises(cem.InputError, match="no facet on the boundary of the active cells"):
        flow(domain, boundary=[Boundary("top", "dirichlet")])


def test_an_unstructured_mesh(comm):
    whole = cylinder(comm).domain
    domain = whole.restricted(lambda x: x[1] < whole.upper[1] / 2 + whole.lower[1] / 2)
    assert domain.volume == pytest.approx(whole.volume / 2, rel=0.02)
    held = [Boundary(["all", "inactive"], "dirichlet", "x + 2*y")]
    solution = cem.FineSpace(flow(domain, boundary=held)).solve()
    assert nodal_error(solution, lambda x: x[0] + 2 * x[1]) < 1e-10
    assert 0 < count(domain, "inlet") < count(whole, "inlet")


def test_pockets_stay_in_time_and_fields_can_be_built_without_them(comm):
    pores = np.array([[1, 1, 1, 1], [0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 0]])
    domain, walls = image(comm, pores), [Boundary("top", "neumann", 0), *ENDS]
    assert flow(domain, time=cem.Time(end=1, steps=1)).domain is domain
    with pytest.warns(cem.AccuracyWarning, match="1 of 2 pieces, with 3 cells"):
        open_part = domain.without_pockets(walls)
    two = fem.Constant(open_part.mesh, 2.0)
    solution = cem.FineSpace(flow(open_part, diffusion=two, boundary=walls)).solve()
    assert solution.flux("right") == pytest.approx(0.5)
    with pytest.raises(cem.InputError, match="without_pockets"):
        flow(open_part, diffusion=1 + ufl.SpatialCoordinate(domain.mesh)[0])


def test_what_cannot_be_restricted(comm):
    domain = cem.Domain(cem.box_mesh(comm, (4, 4)))
    for active, cause in [("x > 2", "nothing is left"), ("x > t", "depend on t")]:
        with pytest.raises(cem.InputError, match=f"mesh.active: .*{cause}"):
            domain.restricted(active)
    assert domain.restricted("x + y < 0.3").volume == pytest.approx(1 / 16)


def test_a_cell_without_data_is_refused(comm):
    mesh, masked = cem.box_mesh(comm, (4, 4)), np.ma.masked_equal([[1, 2], [3, -9]], -9)
    short = cem.Raster(np.ones((1, 1)), lines=([0, 0.5], [0, 1]))
    for diffusion in (masked.repeat(2, axis=0), cem.Raster(masked), short):
        with pytest.raises(cem.InputError, match=r"no data at \(0.625, .*mesh\.active.*floor"):
            flow(mesh, diffusion=diffusion)
    beyond = cem.Raster(masked, lines=([0, 1, 2], [0, 1, 2]))
    assert cem.FineSpace(flow(mesh, diffusion=beyond)).solve().flux("right") == pytest.approx(1)


def test_a_raster_on_its_grid_lines_and_a_graded_box(comm):
    lines = [0, 4, 10], [0, 1, 10]
    layers = cem.Raster(np.array([[100, 100], [1, 1]]), lines=lines)
    for mesh in (
        cem.box_mesh(comm, x=lines[0], y=lines[1]),
        cem.box_mesh(comm, (10, 10), size=(10, 10)),
    ):
        solution = cem.FineSpace(flow(mesh, diffusion=layers)).solve()
        assert solution.flux("right") == pytest.approx(10.9)
    with pytest.raises(cem.InputError, match="2 values along y need 3 grid lines, not 2"):
        flow(mesh, diffusion=cem.Raster(np.ones((2, 1)), lines=([0, 10], [0, 10])))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"x": [0, 1]}, "mesh.y: must be a list"),
        ({"x": [0, 2, 1], "y": [0, 1]}, "mesh.x: .* 1.0 follows 2.0"),
        ({"x": [0, 1], "y": [0, 1], "cells": (2, 2)}, "take the place of"),
        ({}, "needs the number of cells, or"),
    ],
)
def test_bad_grid_lines(comm, given, cause):
    with pytest.raises(cem.InputError, match=cause):
        cem.box_mesh(comm, **given)
