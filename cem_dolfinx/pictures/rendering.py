"""PyVista cuts a field and renders it, with its outlines, into an array of pixels."""

import numpy as np
import pyvista as pv
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.pictures.colours import BLANK, Colours
from cem_dolfinx.pictures.gathered import Gathered
from cem_dolfinx.pictures.opengl import working_window
from cem_dolfinx.pictures.panel import Panel
from cem_dolfinx.pictures.views import View

#: Rendered pixels to an inch: more than the picture has, which smooths the edges.
RESOLUTION = 260
#: Where on the colour bar the level lines lie.
LEVELS = (np.arange(12) + 0.5) / 12
#: The colour of the lines at the `Panel.levels`.
DARK = "#505050"
#: In shares of the picture's longer side: how much nearer to the eye each order of lines is, and
#: how far the segments of an outline overlap, as thick ones would show gaps where they meet.
LIFT, OVERLAP = 2e-3, 1e-3


class Renderer:
    """An off-screen window, for one panel after another."""

    def __init__(self) -> None:
        with working_window():
            self._plotter = pv.Plotter(off_screen=True, lighting="none", theme=pv.themes.Theme())
        self._plotter.disable_anti_aliasing()
        self._plotter.background_color = pv.Color("white")
        self._plotter.enable_parallel_projection()

    def close(self) -> None:
        """Free the window."""
        self._plotter.close()

    def image(self, panel: Panel, view: View, colours: Colours, inches: Floats) -> Floats:
        """The panel's field, filling an image of this width and height."""
        plotter = self._plotter
        plotter.clear_actors()
        plotter.window_size = np.rint(inches * RESOLUTION).astype(int).tolist()
        surface = visible(panel.field, view)
        if surface.n_cells:
            surface["values"] = colours.fractions(surface["values"])
            plotter.add_mesh(
                surface,
                scalars="values",
                cmap=colours.cmap,
                clim=(0, 1),
                nan_color=BLANK,
                lighting=False,
                show_scalar_bar=False,
                render=False,
            )
            if panel.contours and colours.constant is None:
                self._add_lines(_contours(surface, LEVELS), "white", 0.45, 1, opacity=0.4)
            if panel.levels:
                levels = colours.fractions(np.array(panel.levels))
                self._add_lines(_contours(surface, levels), DARK, 0.6, 1)
        self._add_lines(view.project(view.edges), "#404040", 0.6, 1)
        for order, (labels, colour, width) in enumerate(panel.outlines, 2):
            self._add_lines(_borders(visible(labels, view)), colour, width, order)
        plotter.camera_position = [(0, 0, 3), (0, 0, 0), (0, 1, 0)]
        plotter.camera.parallel_scale = view.size[1] / 2
        plotter.camera.clipping_range = (1, 5)
        plotter.render()
        return np.array(plotter.screenshot(return_img=True))

    def _add_lines(
        self, ends: Floats, colour: str, width: float, order: int, opacity: float = 1.0
    ) -> None:
        """Draw lines a little nearer to the eye than the field, and than those of a lower order."""
        if len(ends):
            self._plotter.add_mesh(
                pv.line_segments_from_points(ends.reshape(-1, 3) + np.array([0, 0, LIFT * order])),
                color=colour,
                line_width=width * RESOLUTION / 72,
                opacity=opacity,
                lighting=False,
                render=False,
            )


def visible(field: Gathered, view: View) -> pv.PolyData:
    """What can be seen of a field, projected: all of it in 2-D, its slices in 3-D."""
    if not view.normals:
        polygons = vtkGeometryFilter()
        polygons.SetInputData(_grid(field, view))
        polygons.SetNonlinearSubdivisionLevel(2)
        polygons.Update()
        return pv.PolyData(polygons.GetOutput())
    origin, parts = view.project(view.through), []
    directions = view.project(view.through + np.diag(view.upper - view.lower)) - origin
    for axis in view.normals:
        beyond = (field.points[:, axis] > view.through[axis])[field.cells]
        if (crossed := beyond.any(axis=1) & ~beyond.all(axis=1)).any():
            parts.append(_grid(field.on(crossed), view).slice(directions[axis], origin=origin))
    return parts[0].append_polydata(*parts[1:]) if parts else pv.PolyData()


def _contours(surface: pv.PolyData, levels: Floats) -> Floats:
    """The ends of the segments of some level lines."""
    lines = surface.contour(levels.tolist(), scalars="values")
    return np.asarray(lines.points)[lines.lines.reshape(-1, 3)[:, 1:]]


def polygon_edges(surface: pv.PolyData) -> tuple[Indices, Indices, Indices]:
    """For each edge of each polygon in turn: its first point, its last point and its polygon."""
    polygons = surface.GetPolys()
    offsets = pv.convert_array(polygons.GetOffsetsArray())
    starts = pv.convert_array(polygons.GetConnectivityArray()).astype(np.int64)
    ends = np.roll(starts, -1)
    ends[offsets[1:] - 1] = starts[offsets[:-1]]
    return starts, ends, np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _grid(field: Gathered, view: View) -> pv.UnstructuredGrid:
    cells = np.insert(field.cells, 0, field.cells.shape[1], axis=1).ravel()
    types = np.full(len(field.cells), field.cell_type, np.uint8)
    grid = pv.UnstructuredGrid(cells, types, view.project(field.points))
    (grid.cell_data if field.cellwise else grid.point_data)["values"] = field.values.astype(float)
    return grid


def _borders(surface: pv.PolyData) -> Floats:
    """The ends of the edges that only one polygon with their label has."""
    if not surface.n_cells:
        return np.empty((0, 2, 3))
    starts, ends, polygons = polygon_edges(surface)
    labels = np.asarray(surface.cell_data["values"])[polygons]
    keys = np.minimum(starts, ends) * surface.n_points + np.maximum(starts, ends)
    order = np.argsort(keys, kind="stable")
    inner = (np.diff(keys[order]) == 0) & (np.diff(labels[order]) == 0)
    border = order[~(np.append(inner, False) | np.append(False, inner))]
    lines = np.asarray(surface.points)[np.column_stack([starts[border], ends[border]])]
    outward = lines - lines[:, ::-1]
    lengths = np.linalg.norm(outward, axis=2, keepdims=True).clip(min=1e-30)  # never 0 / 0
    return lines + OVERLAP * outward / lengths
