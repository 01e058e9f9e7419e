"""Convergence plots."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING

from cem_dolfinx.pictures.history import CHART_STYLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DPI = 100
#: In inches: the width and height of a chart, and the room for the labels of a whole picture.
WIDTH, HEIGHT, LABELS_ACROSS, LABELS_DOWN = 3.2, 2.7, 1, 0.3
#: In inches, for a legend: the width of an entry's line and of a letter, and the height of a row.
HANDLE, LETTER, ROW = 0.8, 0.085, 0.22

#: A point of a curve: the parameter's value, the label of its tick, and the error.
type Point = tuple[float, str, float]


@dataclass(frozen=True)
class Chart:
    """Errors, on a logarithmic axis, against a parameter. Those not above zero are left out.

    Attributes:
        title: The heading.
        x: The name of the parameter.
        y: The name of the error.
        curves: The points of each curve, by its label.
        logarithmic: Whether the parameter's axis is logarithmic.
    """

    title: str
    x: str
    y: str
    curves: Mapping[str, Sequence[Point]]
    logarithmic: bool


def png(rows: Sequence[Sequence[Chart]]) -> bytes:
    """A PNG of some rows of charts. The charts of a row share their axis of errors."""
    import matplotlib.style
    from matplotlib.figure import Figure

    stream, height, width = io.BytesIO(), len(rows), len(rows[0])
    with matplotlib.style.context(["default", CHART_STYLE]):
        inches = LABELS_ACROSS + WIDTH * width, LABELS_DOWN + HEIGHT * height
        figure = Figure(inches, DPI, layout="constrained")
        grid = figure.subplots(height, width, sharey="row", squeeze=False)
        for axes_row, row in zip(grid, rows, strict=True):
            for axes, chart in zip(axes_row, row, strict=True):
                _draw(axes, chart)
            if not any(p[2] > 0 for c in row for curve in c.curves.values() for p in curve):
                axes_row[0].set_ylim(0.1, 1)
        if len(labels := list(rows[0][0].curves)) > 1:
            _add_legend(figure, grid[0, 0], labels)
        figure.savefig(stream, format="png")
    return stream.getvalue()


def _add_legend(figure: "Figure", axes: "Axes", labels: list[str]) -> None:
    """Name the curves below the charts, and make the figure larger by as much."""
    entry = HANDLE + LETTER * max(map(len, labels))
    width, height = figure.get_size_inches()
    columns = max(1, int(width / entry))
    figure.set_size_inches(max(width, entry), height + ROW * math.ceil(len(labels) / columns))
    figure.legend(axes.lines, labels, loc="outside lower center", ncols=columns)


def _draw(axes: "Axes", chart: Chart) -> None:
    from matplotlib.ticker import LogFormatter

    axes.set(title=chart.title, xlabel=chart.x, ylabel=chart.y, yscale="log")
    axes.set_xscale("log" if chart.logarithmic else "linear")
    for points, marker in zip(chart.curves.values(), cycle("os^Dv<>"), strict=False):
        drawn = [(x, y) for x, _, y in points if y > 0]
        axes.plot([x for x, _ in drawn], [y for _, y in drawn], marker=marker, fillstyle="none")
    ticks = {x: label for c in chart.curves.values() for x, label, _ in c if not math.isnan(x)}
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    axes.grid(alpha=0.3)
    axes.label_outer()
