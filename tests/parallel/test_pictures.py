"""Pictures are judged by their pixels, on the first rank, which drew them."""

from contextlib import closing

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib import colormaps
from mpi4py import MPI
from PIL import Image, ImageSequence
from scipy import ndimage

import cem_dolfinx as cem
from cem_dolfinx import pictures
from cem_dolfinx.parallel import collective
from cem_dolfinx.pictures import opengl, stills
from cem_dolfinx.pictures.colours import Colours
from cem_dolfinx.pictures.gathered import gather
from cem_dolfinx.pictures.panel import Outline, Panel
from cem_dolfinx.pictures.views import view_of

pytestmark = pytest.mark.filterwarnings("error", "ignore:The time steps are too long")
QUADRILATERAL = dmesh.CellType.quadrilateral


def on_first(comm, check):
    with collective(comm):
        if comm.rank == 0:
            check()


def interpolant(mesh, element, values):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(values)
    function.x.scatter_forward()
    return function


def pixels(image):
    return np.asarray(image.convert("RGB"), int)


def read(path):
    with Image.open(path) as image:
        return pixels(image)


def fields(picture):
    """The insides of the frames that are wider than a colour bar, from left to right."""
    shapes, _ = ndimage.label(picture.min(axis=2) < 250)
    solid, _ = ndimage.label(ndimage.binary_opening(shapes > 0, np.ones((5, 5))))
    boxes = sorted(ndimage.find_objects(solid), key=lambda box: box[1].start)
    return [picture[box] for box in boxes if min(picture[box].shape[:2]) > 60]


def colour_at(image, x, y):
    """The colour at fractions of the width and the height, from the lower left corner."""
    return image[int((1 - y) * len(image)), int(x * image.shape[1])]


def level_at(image, x, y, colours="viridis"):
    """The place of that colour on the colour bar."""
    table = colormaps[colours](np.linspace(0, 1, 256), bytes=True)[:, :3]
    distances = np.abs(table - colour_at(image, x, y).astype(int)).max(axis=1)
    assert distances.min() < 8
    return distances.argmin() / 255


def build(comm):
    """A space on 4 × 4 elements, with κ = 10⁴ at the top left and 100 at the top right."""
    problem = cem.Problem(
        dmesh.create_unit_square(comm, 16, 16, QUADRILATERAL),
        diffusion=cem.Raster(np.array([[1, 1], [1e4, 100]])),
        source=1,
        boundary=[cem.Boundary("bottom", "dirichlet", 0), cem.Boundary("top", "dirichlet", 1)],
    )
    return cem.MultiscaleSpace(problem, coarse=(4, 4), modes=3, layers=1, patch_group=1)


@pytest.fixture(scope="module")
def space():
    return build(MPI.COMM_WORLD)


@pytest.fixture(scope="module")
def render():
    """A function that renders one panel without its frame; only the first rank has one."""
    if MPI.COMM_WORLD.rank:
        yield None
        return
    from cem_dolfinx.pictures.rendering import Renderer

    def image(panel):
        view = view_of(panel)
        return renderer.image(panel, view, Colours(panel), 1.5 * view.size)

    with closing(Renderer()) as renderer:
        yield image


@pytest.fixture
def panels(monkeypatch):
    """The panels of the last picture, which is not drawn."""
    last = []

    def keep(comm, path, panels, labels=None):
        last[:] = panels() if comm.rank == 0 else []

    monkeypatch.setattr(stills, "write_png", keep)
    return last


def test_solution_is_upright_quiet_and_the_same_on_one_rank(comm, shared_path, space, capfd):
    path = shared_path / "new" / "solution.png"
    pictures.solution(path, space, space.solve(estimate=False))
    assert capfd.readouterr() == ("", "")
    assert list(path.parent.iterdir()) == [path]

    def check():
        medium, u, _ = fields(read(path))
        corners = [(0.1, 0.9), (0.9, 0.9), (0.1, 0.1), (0.9, 0.1)]
        levels = [level_at(medium, x, y, "YlGnBu") for x, y in corners]
        assert levels == pytest.approx([1, 0.5, 0, 0], abs=0.02)
        assert level_at(u, 0.5, 0.98) > 0.7 > 0.1 > level_at(u, 0.5, 0.007)
        if comm.size > 1:
            alone = build(MPI.COMM_SELF)
            pictures.solution(shared_path / "alone.png", alone, alone.solve(estimate=False))
            differences = np.abs(read(path) - read(shared_path / "alone.png")).max(axis=2)
            assert (differences > 8).mean() < 1e-3

    on_first(comm, check)


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_every_cell_and_degree_shows_the_values_in_their_places(comm, render, cell, degree):
    def exact(x):
        if degree == 0:
            return (x[0] > 0.5) + 2.0 * (x[1] > 0.5) + 4.0 * (x[2] > 0.5)
        return x[0] + 2 * x[1] + 3 * x[2] + (degree - 1) * 8 * x[0] * (1 - x[0])

    kind, flat = dmesh.to_type(cell), cell in ("triangle", "quadrilateral")
    create = dmesh.create_unit_square if flat else dmesh.create_unit_cube
    mesh = create(comm, *[2] * (2 if flat else 3), kind)
    field = gather(interpolant(mesh, ("P" if degree else "DG", degree), exact))

    def check():
        # In 3-D the slice y = 1/2 runs along the faces of cells; z is upwards in it.
        image = render(Panel("", field, limits=(0, 8), normal=None if flat else 1))
        for right, up in [(0.25, 0.2), (0.75, 0.3), (0.25, 0.9), (0.75, 0.6)]:
            point = np.array([right, up, 0] if flat else [right, 0.500001, up])
            assert level_at(image, right, up) == pytest.approx(exact(point) / 8, abs=0.015)

    on_first(comm, check)


def test_holes_are_white_and_outlines_follow_the_labels(comm, render):
    mesh = dmesh.create_unit_square(comm, 8, 8, QUADRILATERAL)
    steps = gather(interpolant(mesh, ("DG", 0), lambda x: x[0] > x[1] + 0.01))

    def check():
        holed = steps.on(np.abs(steps.points[steps.cells, :2].mean(axis=1) - 0.25).max(1) > 0.125)
        outline = Outline(holed, "red", 2)
        image = render(Panel("", holed.having(0 * holed.values), outlines=[outline]))
        assert colour_at(image, 0.25, 0.25).tolist() == [255, 255, 255]
        for on_the_stairs in [(0.75, 0.69), (0.69, 0.625), (0.125, 0.25)]:
            assert colour_at(image, *on_the_stairs).tolist() == [255, 0, 0]
        for between_other_cells in [(0.75, 0.3), (0.3, 0.75), (0.69, 0.69)]:
            assert level_at(image, *between_other_cells) == pytest.approx(0.5, abs=0.01)

    on_first(comm, check)


def test_a_thin_block_is_stretched_and_seen_with_z_upwards(comm, render):
    mesh = dmesh.create_box(comm, [(0, 0, 0), (1200, 2200, 40)], (2, 2, 2))
    field = gather(interpolant(mesh, ("DG", 0), lambda x: x[2] > 20))

    def check():
        image = render(Panel("", field)).astype(int)
        ends = colormaps["viridis"]([0.0, 1.0], bytes=True)[:, :3]
        low, high = (np.nonzero(np.abs(image - end).max(axis=2) < 3)[0] for end in ends)
        assert len(low) > 0.01 * image[..., 0].size  # far less at the true height
        assert low.mean() > high.mean() + 0.1 * len(image)

    on_first(comm, check)


def test_ranks_without_cells_and_a_long_constant_field(comm, shared_path):
    mesh = dmesh.create_rectangle(comm, [(0, 0), (100, 20)], (1, 1), QUADRILATERAL)
    pictures.slices(shared_path / "one.png", interpolant(mesh, ("P", 1), lambda x: 7 + 0 * x[0]))

    def check():
        [field] = fields(read(shared_path / "one.png"))
        assert field.shape[1] / len(field) == pytest.approx(5, rel=0.03)
        assert 0.2 < level_at(field, 0.1, 0.2) == level_at(field, 0.9, 0.8) < 0.8

    on_first(comm, check)


@pytest.mark.parametrize(
    ("scale", "values", "fractions"),
    [
        ("linear", [1e-15, 2e-15, 3e-15, np.inf], [0, 0.5, 1, np.nan]),
        ("signed", [-1, 0, 4], [0.375, 0.5, 1]),
        ("signed", [0, 0], [0.5, 0.5]),
        ("log", [1, -100, 1e4, 0], [0, 0.5, 1, np.nan]),
        ("log", [0, 0], [np.nan, np.nan]),
        ("decay", [1, 1e-6, 1e-24, 0], [1, 0.5, -1, 0]),
    ],
)
def test_colour_scales(scale, values, fractions):
    values = np.array(values, float)
    colours = Colours(Panel("", None, scale=scale, limits=tuple(values)))
    np.testing.assert_allclose(colours.fractions(values), fractions, atol=1e-12)


def test_pictures_of_an_element_show_it_and_its_patch(comm, space, panels, render):
    element = space.element_at((0.1, 0.6))

    def check_medium():
        image = render(panels[0])
        assert colour_at(image, 0.25, 0.6).tolist() == [0xE0, 0x10, 0x30]
        assert colour_at(image, 0.5, 0.4).tolist() == [0xF0, 0x80, 0x00]
        assert colour_at(image, 0.5, 0.1).tolist() != [0xF0, 0x80, 0x00]

    def check_modes():
        assert len(panels) == 4
        for panel in panels:
            np.testing.assert_allclose(panel.field.bounds, [(0, 0.5, 0), (0.25, 0.75, 0)])
        assert panels[0].field.values == pytest.approx(1e4)
        assert panels[1].title.endswith("= 0")
        assert Colours(panels[1]).norm.vmax == pytest.approx(np.abs(panels[1].field.values).min())

    def check_basis():
        np.testing.assert_allclose(panels[1].field.bounds, [(0, 0.25, 0), (0.5, 1, 0)])
        decay = render(panels[1])
        assert level_at(decay, 0.25, 0.5) > 0.95 > level_at(decay, 0.95, 0.1)

    for picture, check in [
        (pictures.medium, check_medium),
        (pictures.eigenfunctions, check_modes),
        (pictures.basis_function, check_basis),
    ]:
        picture("unused.png", space, element)
        on_first(comm, check)


def test_what_the_other_pictures_show(comm, space, panels):
    fine = cem.FineSpace(space.problem)
    solution, reference = space.solve(estimate=False), fine.solve()
    worst = comm.allreduce(np.abs(solution.u.x.array - reference.u.x.array).max(), MPI.MAX)
    estimate = solution.error_estimate
    block = interpolant(dmesh.create_unit_cube(comm, 2, 2, 2), ("P", 1), lambda x: x[0])

    def shown(picture, *arguments, **options):
        picture("unused.png", *arguments, **options)
        return comm.bcast(panels)

    assert len(shown(pictures.solution, fine, reference)) == 2
    *_, error = shown(pictures.solution, space, solution, reference)
    assert np.abs(error.field.values).max() == pytest.approx(worst)
    [shares] = shown(pictures.indicators, space, solution)
    assert np.linalg.norm(shares.field.values) / 4 == pytest.approx(estimate, rel=0.3)
    kinds = [panel.title.split()[0] for panel in shown(pictures.correctors, space)]
    assert kinds == ["Dirichlet", "Source"]
    cuts = shown(pictures.slices, block, through=(0.25, 1, 0))
    assert [(cut.title, cut.normal) for cut in cuts[1:]] == [
        ("$z$ = 0", 2),
        ("$y$ = 1", 1),
        ("$x$ = 0.25", 0),
    ]


def test_an_animation_has_one_colour_range(comm, shared_path, space):
    function = fem.Function(space.problem.function_space)
    with pictures.Animation(shared_path / "a.gif", rate=5) as animation:
        for value in (1, 5, 2):
            function.x.array[:] = value
            animation.add(function, f"u = {value}")
    assert list(shared_path.iterdir()) == [shared_path / "a.gif"]

    def check():
        with Image.open(shared_path / "a.gif") as gif:
            assert (gif.info["duration"], gif.info["loop"]) == (200, 0)
            frames = [fields(pixels(frame))[0] for frame in ImageSequence.Iterator(gif)]
        assert [level_at(f, 0.5, 0.5) for f in frames] == pytest.approx([0, 1, 0.25], abs=0.03)

    on_first(comm, check)


def test_a_failure_leaves_the_earlier_file(comm, shared_path, space):
    paths = [shared_path / "a.gif", shared_path / "a.png"]
    on_first(comm, lambda: [path.write_text("earlier") for path in paths])
    with pytest.raises(cem.InputError, match="every frame"), pictures.Animation(paths[0]) as gif:
        gif.add(space.elements)
        gif.add(space.basis_function(0))
    with pytest.raises(ValueError, match="nosuchsymbol"):
        pictures.slices(paths[1], space.elements, title=r"$\nosuchsymbol$")
    assert [path.read_text() for path in shared_path.iterdir()] == ["earlier"] * 2


def test_bad_arguments_are_named_on_all_ranks(comm, shared_path, space):
    path, cube = shared_path / "a.png", dmesh.create_unit_cube(comm, 2, 2, 2)
    with pytest.raises(cem.InputError, match=r"must end in \.png"):
        pictures.medium(shared_path / "a.pdf", space)
    with pytest.raises(cem.InputError, match="must be a MultiscaleSpace"):
        pictures.medium(path, cem.FineSpace(space.problem), 0)
    with pytest.raises(cem.InputError, match="must be a scalar"):
        pictures.slices(path, fem.Function(fem.functionspace(cube, ("P", 1, (3,)))))
    with pytest.raises(cem.InputError, match="through: must be a point between"):
        pictures.slices(path, fem.Function(fem.functionspace(cube, ("P", 1))), through=(0, 0, 2))
    on_first(comm, lambda: path.write_text("a file, not a folder"))
    with pytest.raises(OSError, match="cannot write"):
        pictures.medium(path / "b.png", space)


def test_a_vtk_that_aborts_is_an_error_on_all_ranks(shared_path, space, monkeypatch):
    monkeypatch.setattr(opengl, "_TRIAL", "import os; os.kill(os.getpid(), 9)")
    opengl.window_class.cache_clear()
    with pytest.raises(pictures.RenderError, match="libegl1"):
        pictures.medium(shared_path / "a.png", space)
    with pytest.raises(pictures.RenderError), pictures.Animation(shared_path / "a.gif") as gif:
        gif.add(space.elements)
    assert not list(shared_path.iterdir())
