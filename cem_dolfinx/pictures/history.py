"""Probes and fluxes over time. Matplotlib draws them alone, so they need no OpenGL."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from cem_dolfinx.parallel import Floats, collective
from cem_dolfinx.pictures.labels import Labels
from cem_dolfinx.storage.drafts import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

#: Some times, and for each name a row of values and then perhaps one of the reference's.
type Curves = tuple[Floats, Mapping[str, Floats]]

#: A panel has no more curves than Matplotlib has colours, and cuts names so that its legend fits.
MOST_CURVES, LONGEST_NAME = 10, 40
#: The most times whose points get markers, which more would crowd.
MOST_MARKED = 21
#: Time gets a logarithmic axis if the first and the middle step end before these shares of the run.
EARLY_FIRST, EARLY_MIDDLE = 1e-3, 0.1
#: Up to these ratios of its ends, a logarithmic axis has evenly spaced ticks, and ticks at 1, 2, 5.
EVEN_TICKS, THREE_TICKS = 5, 200
#: The Matplotlib style of charts. Users' names in them are not taken for mathematics.
CHART_STYLE = {"font.size": 10, "axes.linewidth": 0.6, "text.parse_math": False}


def write_chart(
    comm: MPI.Comm, path: Path, size: tuple[float, float], draw: Callable[["Figure"], None]
) -> None:
    """Fill and save a figure of some inches, on the first rank. Its errors are raised on all."""
    with collective(comm):
        if comm.rank == 0:
            import matplotlib.style
            from matplotlib.figure import Figure

            with matplotlib.style.context(["default", CHART_STYLE]), replacing(path) as stream:
                figure = Figure(size, 110, layout="constrained")
                draw(figure)
                figure.savefig(stream, format="png")


def history_panels(histories: Mapping[str, Curves], labels: Labels) -> dict[str, Curves]:
    """The panels of the histories ``probes`` and ``fluxes``, by title.

    Fluxes that are inward over the whole run get a panel of their own, where they count as
    positive. Beside them, a breakthrough curve would be flat.
    """
    panels = {}
    if "probes" in histories:
        panels[labels.of("u", "u", "{} at the probes")] = histories["probes"]
    if "fluxes" in histories:
        times, curves = histories["fluxes"]
        for name, rows in curves.items():
            is_inward = np.nansum(np.diff(times) * rows[0, 1:]) < 0
            title = labels.of("flux", "flux", "inward {}" if is_inward else "outward {}")
            others = panels[title][1] if title in panels else {}
            panels[title] = times, {**others, name: -rows if is_inward else rows}
    return panels


def write_history(comm: MPI.Comm, path: Path, panels: Mapping[str, Curves], labels: Labels) -> None:
    """Draw a panel for each title."""

    def draw(figure: "Figure") -> None:
        column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (title, curves) in zip(column, panels.items(), strict=True):
            _draw(axes, title, *curves)
        column[-1].set_xlabel(labels.with_unit("time", "time"))

    write_chart(comm, path, (9, 0.5 + 3 * len(panels)), draw)


def is_logarithmic(times: Floats) -> bool:
    """Whether some rising times, of which the first is 0, crowd so early as to need a log axis."""
    first, middle, end = times[[1, len(times) // 2, -1]]
    return bool(first < EARLY_FIRST * end and middle < EARLY_MIDDLE * end)


def log_x(axes: "Axes") -> None:
    """Make the x axis logarithmic, once its data is drawn."""
    axes.set_xscale("log")
    plain_ticks(axes.xaxis)


def plain_ticks(axis: "Axis") -> None:
    """Label a logarithmic axis with plain numbers. `CHART_STYLE` would show 10² as its source."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    if high < EVEN_TICKS * low:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(ticker.NullLocator())
    elif high < THREE_TICKS * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _draw(axes: "Axes", title: str, times: Floats, curves: Mapping[str, Floats]) -> None:
    """Draw curves without time 0: a flux there lacks the change of storage, and may be huge."""
    lines, dashed = {}, {}
    for name, (ours, *reference) in list(curves.items())[:MOST_CURVES]:
        marker = "o" if len(times) <= MOST_MARKED else None
        (lines[name[:LONGEST_NAME]],) = axes.plot(times[1:], ours[1:], marker=marker, markersize=3)
        for values in reference:
            (dashed["fine reference"],) = axes.plot(times[1:], values[1:], "k--", linewidth=0.8)
    entries = [*lines.items(), *dashed.items()]
    note = f"first {MOST_CURVES} of {len(curves)}" if len(curves) > MOST_CURVES else None
    labels, handles = zip(*entries, strict=True)
    axes.legend(handles, labels, title=note, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.set(ylabel=title, xlim=(0, times[-1]))
    if is_logarithmic(times):
        axes.set_xlim(times[1], times[-1])
        log_x(axes)
    axes.grid(alpha=0.3)
