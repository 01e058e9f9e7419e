"""Meshes in several pieces, and coarse elements that fall into parts."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from models import nodal_error

import cem_dolfinx as cem
from cem_dolfinx import Boundary

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:.*pockets", "ignore:u spans", "ignore:The time steps are too long"
)
ENDS = [Boundary("left", "dirichlet", 1), Boundary("right", "dirichlet", 0)]


def squares(comm, *blocks):
    """A mesh of squares, each given by its corner, its side and its cells a side. None is fused."""
    points, cells = [], []
    for x, y, side, count in blocks:
        numbers = sum(map(len, points)) + np.arange((count + 1) ** 2).reshape(count + 1, -1)
        cells.append(np.lib.stride_tricks.sliding_window_view(numbers, (2, 2)).reshape(-1, 4))
        points.append([x, y] + side / count * np.indices(numbers.shape).reshape(2, -1).T[:, ::-1])
    mine = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    return dmesh.create_mesh(comm, np.vstack(cells)[mine], element, np.vstack(points)[mine])


def with_island(comm, **given):
    mesh = squares(comm, (0, 0, 1, 8), (1.1, 0.1, 0.2, 2))
    return cem.Problem(mesh, diffusion=1.0, source=1.0, boundary=ENDS[:1], **given)


@pytest.mark.parametrize("space", [cem.FineSpace, cem.MultiscaleSpace])
def test_a_steady_piece_without_a_level_is_refused(comm, space):
    with pytest.raises(cem.InputError, match=r"1 of the 2 pieces .* at \(1.15, 0.15\)"):
        space(with_island(comm))


@pytest.mark.parametrize(
    "settings", [{}, {"coarse": (2, 2)}, {"coarse": (2, 2), "modes": 1, "layers": 1}]
)
def test_an_island_inside_an_element_fills_at_the_rate_of_its_source(comm, settings):
    problem = with_island(comm, time=cem.Time(end=0.5, steps=4, initial=1.0))
    solution = cem.MultiscaleSpace(problem, **settings).solve(estimate=False)
    assert solution.probe([1.2, 0.2])[0] == pytest.approx(1.5, rel=1e-6)


def test_an_island_with_a_reaction_has_a_steady_value(comm):
    solution = cem.MultiscaleSpace(with_island(comm, reaction="-4*u"), coarse=(2, 2)).solve()
    assert solution.probe([1.2, 0.2])[0] == pytest.approx(0.25, rel=1e-6)


@pytest.mark.parametrize("other", [(1, 0, 1, 4), (1, 0, 1, 3), (0.8, 0.3, 0.4, 3)])
def test_pieces_that_touch_draw_a_warning(comm, other):
    problem = cem.Problem(squares(comm, (0, 0, 1, 4), other), diffusion=1.0, boundary=ENDS)
    with pytest.warns(cem.AccuracyWarning, match="2 pieces.*touch but share no node"):
        assert abs(cem.FineSpace(problem).solve().flux("right")) < 1e-12


def pores(comm, open_cells, **given):
    domain = cem.Domain(cem.box_mesh(comm, open_cells.shape[::-1])).restricted(open_cells)
    return cem.Problem(domain, diffusion=1.0, **{"boundary": ENDS} | given)


@pytest.mark.parametrize(
    ("shape", "porosity", "time", "settings"),
    [
        ((32, 32), 0.68, None, {}),
        ((32, 32), 0.68, None, {"coarse": (4, 4), "modes": 6, "localization": "stable"}),
        ((10, 10, 10), 0.45, None, {}),
        ((32, 32), 0.3, cem.Time(end=0.01, steps=3, initial="x*y"), {"coarse": (2, 1)}),
    ],
)
def test_random_pores_with_dead_ends_and_islands(comm, shape, porosity, time, settings):
    problem = pores(comm, np.random.default_rng(1).random(shape) < porosity, time=time, source=1.0)
    solution = cem.MultiscaleSpace(problem, **settings).solve()
    assert solution.error(cem.FineSpace(problem).solve())["energy"] < 1e-3


def test_an_element_without_a_free_node_joins_another(comm):
    open_cells = np.zeros((16, 16), bool)
    open_cells[:8], open_cells[12, ::2] = True, True
    problem = pores(comm, open_cells, boundary=[Boundary(["all", "inactive"], "dirichlet", "x")])
    space = cem.MultiscaleSpace(problem, coarse=(2, 2))
    assert space.settings["elements"] == 2
    assert nodal_error(space.solve(), lambda x: x[0]) < 1e-10


def test_the_effective_conductivity_of_a_segmented_rock(comm, data):
    solid = cem.read_field(data / "segmented_gambier.tif")
    problem = pores(comm, np.asarray(getattr(solid, "values", solid)) != 0)
    fine, multiscale = (
        s(problem).solve().flux("right") for s in (cem.FineSpace, cem.MultiscaleSpace)
    )
    assert fine == pytest.approx(0.18957, rel=1e-4)
    assert multiscale == pytest.approx(fine, rel=1e-3)
