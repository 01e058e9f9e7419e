"""Matplotlib lays rendered panels out, with their titles, axes and colour bars."""

from collections.abc import Sequence
from itertools import cycle
from math import ceil

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from cem_dolfinx.parallel import Floats
from cem_dolfinx.pictures.colours import Colours
from cem_dolfinx.pictures.history import LONGEST_NAME, MOST_CURVES, THREE_TICKS, plain_ticks
from cem_dolfinx.pictures.labels import Labels
from cem_dolfinx.pictures.panel import Chart, Panel
from cem_dolfinx.pictures.rendering import DARK, Renderer
from cem_dolfinx.pictures.streamlines import streamlines
from cem_dolfinx.pictures.views import Flat, View, view_of

DPI = 130
#: In inches: the area of a field, and its largest width and height.
AREA, LARGEST = 11.0, np.array([7.0, 4.6])
#: In inches: the room to the left of a field and below it, and to the right of it and above it.
BEFORE, AFTER = np.array([0.8, 0.5]), np.array([1.05, 0.52])
#: In inches: the gap before a colour bar, its width, and the widest panel whose title is raised.
BAR_GAP, BAR_WIDTH, NARROW = 0.12, 0.14, 3.2
#: Up to MOST_STACKED panels go one below the other if each is over WIDE times as wide as high.
MOST_STACKED, WIDE = 3, 1.9
#: The width in inches that a row of more than two panels may have.
WIDEST = 18.0
#: The colour of streamlines, and the shares of their lengths at which they have arrows, in turn.
STREAM, ARROWS = "#10306a", (0.3, 0.5, 0.7)
#: An arrow takes its direction from this share of its line. On a single kink it can look reversed.
CHORD = 0.02
#: The proportions of a chart.
CHART = np.array([1.2, 1.0])

_STYLE = {
    "font.size": 10,
    "axes.labelsize": 12,
    "axes.linewidth": 0.6,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-2, 4),
}


def draw(renderer: Renderer, panels: Sequence[Panel | Chart], labels: Labels) -> Image.Image:
    """An image of the panels in rows of about equal length; a few wide ones in one column."""
    sizes, labels = np.array([_size(panel) for panel in panels]), labels.literal
    corners, whole = _layout(sizes)
    with matplotlib.style.context(["default", _STYLE]):
        figure = Figure(tuple(whole), DPI)
        for panel, corner, size in zip(panels, corners, sizes, strict=True):
            axes = _axes(figure, corner, size)
            # Over a narrow panel, the title must clear the power of ten on the colour bar.
            axes.set_title(panel.title, fontsize=12, y=1, pad=8 if size[0] > NARROW else 19)
            if isinstance(panel, Chart):
                _chart(axes, panel, labels)
                continue
            view, colours = view_of(panel), Colours(panel)
            view.frame(axes, renderer.image(panel, view, colours, size), labels)
            axes.autoscale(False)
            if panel.velocity:
                _streamlines(axes, streamlines(panel.velocity, view))
            if isinstance(view, Flat):
                _wells(axes, panel, view)
            if panel.sites is not None:
                axes.plot(*panel.sites.T, "wo", markeredgecolor="k", markersize=4, clip_on=False)
            beside = corner + np.array([size[0] + BAR_GAP, 0])
            _colour_bar(_axes(figure, beside, np.array([BAR_WIDTH, size[1]])), colours, panel)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _size(panel: Panel | Chart) -> Floats:
    """A panel's width and height in inches, without the room around it."""
    shape = CHART if isinstance(panel, Chart) else view_of(panel).size
    return shape * min(np.sqrt(AREA / shape.prod()), *LARGEST / shape)


def _chart(axes: Axes, chart: Chart, labels: Labels) -> None:
    """Draw a chart's curves without time 0, where a flux lacks the change of storage."""
    shown = dict(list(chart.curves.items())[:MOST_CURVES])
    lines = [axes.plot(chart.times[1:], values[1:])[0] for values in shown.values()]
    for text in axes.legend(lines, [n[:LONGEST_NAME] for n in shown], frameon=False).get_texts():
        text.set_parse_math(False)
    if chart.marked is not None:
        axes.axvline(chart.marked, color="grey", linewidth=0.8, linestyle=":")
    axes.set(xlabel=labels.with_unit("$t$", "time"), xlim=(0, chart.times[-1]))
    axes.grid(alpha=0.3)


def _layout(sizes: Floats) -> tuple[Floats, Floats]:
    """The lower left corner of each panel, and the size of the picture."""
    count, slots = len(sizes), BEFORE + sizes + AFTER
    stacked = count <= MOST_STACKED and (sizes[:, 0] > WIDE * sizes[:, 1]).all()
    rows = count if stacked else ceil(count / max(2, WIDEST // slots[:, 0].max()))
    row, column = np.divmod(np.arange(count), ceil(count / rows))
    widths = np.array([slots[column == i, 0].max() for i in np.unique(column)])
    heights = np.array([slots[row == i, 1].max() for i in np.unique(row)])
    across, down = np.cumsum(widths) - widths / 2, np.cumsum(heights) - heights / 2
    centres = np.column_stack([across[column], heights.sum() - down[row]])
    return centres - slots / 2 + BEFORE, np.array([widths.sum(), heights.sum()])


def _axes(figure: Figure, corner: Floats, size: Floats) -> Axes:
    inches = figure.get_size_inches()
    return figure.add_axes((*(corner / inches), *(size / inches)))


def _colour_bar(axes: Axes, colours: Colours, panel: Panel) -> None:
    bar = axes.figure.colorbar(colours, cax=axes, extend="both" if panel.is_clipped else "neither")
    axes.yaxis.set_offset_position("left")
    low, high = axes.get_ylim()
    if high > 10 * low:
        axes.tick_params(which="minor", labelright=False)
    if panel.scale == "log" and high < THREE_TICKS * low:
        plain_ticks(axes.yaxis)
    for level in panel.levels:
        axes.axhline(level, color=DARK, linewidth=0.6)
    if colours.constant is not None:
        bar.minorticks_off()
        bar.set_ticks([colours.constant], labels=[f"{colours.constant:.4g}"])


def _streamlines(axes: Axes, lines: Sequence[Floats]) -> None:
    """Draw lines with an arrow each."""
    for line, share in zip(lines, cycle(ARROWS)):
        axes.plot(*line.T, color=STREAM, linewidth=0.6)
        lengths = np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))
        tail, tip = np.searchsorted(lengths, np.array([share - CHORD, share]) * lengths[-1])
        arrow = {"arrowstyle": "-|>", "color": STREAM, "linewidth": 0, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", line[tip + 1], line[tail], arrowprops=arrow, fontsize=9)


def _wells(axes: Axes, panel: Panel, view: View) -> None:
    """Mark a well that injects with ▼ and one that pumps with ▲. Names point to the middle."""
    for name, point, injects in panel.wells:
        marker = "v" if injects else "^"
        axes.plot(*point, marker, color="white", markeredgecolor="k", clip_on=False, zorder=5)
        if panel.velocity and len(panel.wells) <= MOST_CURVES:
            side = np.where(point < (view.lower + view.upper)[:2] / 2, 1, -1)
            axes.annotate(
                name[:LONGEST_NAME],
                tuple(point),
                tuple(7 * side),
                textcoords="offset points",
                ha="left" if side[0] > 0 else "right",
                va="bottom" if side[1] > 0 else "top",
                bbox={"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.8},
                fontsize=9,
                parse_math=False,
            )
