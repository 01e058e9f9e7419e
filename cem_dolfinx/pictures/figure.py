"""Matplotlib lays rendered panels out, with their titles, axes and colour bars."""

from collections.abc import Sequence

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from cem_dolfinx.parallel import Floats
from cem_dolfinx.pictures.colours import Colours
from cem_dolfinx.pictures.panel import Panel
from cem_dolfinx.pictures.rendering import Renderer
from cem_dolfinx.pictures.views import view_of

DPI = 130
# In inches: the area of a field, its largest width and height, and the room around it.
AREA, LARGEST = 11.0, np.array([7.5, 4.6])
BEFORE, AFTER = np.array([0.75, 0.5]), np.array([1.05, 0.45])
WIDEST = 16.0

_STYLE = {
    "font.size": 10,
    "axes.labelsize": 12,
    "axes.linewidth": 0.6,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-2, 4),
}


def draw(renderer: Renderer, panels: Sequence[Panel]) -> Image.Image:
    """The panels in even rows, as many to a row as fit."""
    views = [view_of(panel) for panel in panels]
    sizes = [v.size * min(np.sqrt(AREA / v.size.prod()), *(LARGEST / v.size)) for v in views]
    largest = np.max(sizes, axis=0)
    slot = BEFORE + largest + AFTER
    fitting = 1 if largest[0] > 1.9 * largest[1] and len(panels) < 5 else int(WIDEST // slot[0])
    rows = -(-len(panels) // fitting)
    columns = -(-len(panels) // rows)
    whole = slot * (columns, rows)
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure(tuple(whole), DPI)
        for index, (panel, view, size) in enumerate(zip(panels, views, sizes, strict=True)):
            row, column = divmod(index, columns)
            corner = slot * (column, rows - 1 - row) + BEFORE + (largest - size) / 2
            axes, colours = _axes(figure, corner, size), Colours(panel)
            view.frame(axes, renderer.image(panel, view, colours, size))
            axes.set_title(panel.title, fontsize=12, y=1, pad=8)
            beside = corner + np.array([size[0] + 0.12, 0])
            _colour_bar(_axes(figure, beside, np.array([0.14, size[1]])), colours)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _axes(figure: Figure, corner: Floats, size: Floats) -> Axes:
    inches = figure.get_size_inches()
    return figure.add_axes((*(corner / inches), *(size / inches)))


def _colour_bar(axes: Axes, colours: Colours) -> None:
    bar = axes.figure.colorbar(colours, cax=axes)
    axes.yaxis.set_offset_position("left")
    if colours.constant is not None:
        bar.minorticks_off()
        bar.set_ticks([colours.constant], labels=[f"{colours.constant:.4g}"])
