"""How far the members of a family spread: in their outputs, and in u."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from cem_dolfinx.parallel import Floats
from cem_dolfinx.pictures.gathered import gather, gather_values
from cem_dolfinx.pictures.history import LONGEST_NAME, is_logarithmic, log_x, write_chart
from cem_dolfinx.pictures.labels import Labels
from cem_dolfinx.pictures.output import write_png
from cem_dolfinx.pictures.panel import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most outputs that a chart shows, the most in a row, and the inches of each.
MOST_PANELS, COLUMNS, PANEL = 12, 3, (3.8, 2.7)
#: An output whose range is below this share of its size is constant but for rounding.
ROUNDING = 1e-9
#: The most bars of a histogram. It has about the root of the number of members.
MOST_BARS = 40

#: For each point to mark, its coordinates.
type Sites = Sequence[Sequence[float]]


def titles(probes: Sequence[str], fluxes: Sequence[str], labels: Labels) -> list[str]:
    """What charts call some probes, which have names such as ``u(1, 2)``, and some fluxes."""
    if "u" in labels.names:
        probes = [f"{labels.names['u']} at {name.removeprefix('u')}" for name in probes]
    outlets = [f"{labels.names.get('flux', 'flux')} out of {name}" for name in fluxes]
    kinds = {"u": probes, "flux": outlets}
    return [labels.with_unit(x[:LONGEST_NAME], kind) for kind, each in kinds.items() for x in each]


def histograms(
    comm: MPI.Comm, path: Path, names: Sequence[str], values: Floats, quantiles: Floats
) -> None:
    """Draw a histogram of each column of ``values``, with its lowest, middle and top quantile."""

    def draw(figure: "Figure") -> None:
        for output, axes in _panels(figure, names):
            column, (low, *_, high) = values[:, output], quantiles[:, output]
            middle, ends = quantiles[len(quantiles) // 2, output], None
            if np.ptp(column) <= ROUNDING * abs(middle):
                ends = middle + np.array([-0.5, 0.5]) * (abs(middle) or 1)
            axes.hist(column, min(ceil(len(column) ** 0.5), MOST_BARS) | 1, range=ends, alpha=0.6)
            median = axes.axvline(middle, color="k", linewidth=1.2)
            outer = [axes.axvline(x, color="k", linestyle="--", linewidth=0.8) for x in (low, high)]
            axes.locator_params("x", nbins=5)
            axes.locator_params("y", integer=True)
            axes.ticklabel_format(axis="x", scilimits=(-2, 4))
        figure.supylabel("members", fontsize=10)
        _legend(figure, {"median": median, "5 and 95 %": outer[0]}, len(names))

    write_chart(comm, path, _size(len(names)), draw)


def bands(
    comm: MPI.Comm,
    path: Path,
    names: Sequence[str],
    times: Floats,
    quantiles: Floats,
    labels: Labels,
) -> None:
    """Draw five quantiles ``[quantile, step, output]`` over time, from the first step on."""

    def draw(figure: "Figure") -> None:
        for output, axes in _panels(figure, names):
            t, (q05, q25, median, q75, q95) = times[1:], quantiles[:, 1:, output]
            style: dict[str, Any] = {"color": "C0", "linewidth": 0 if len(t) > 1 else 8}
            entries = {
                "median": axes.plot(t, median, color="k", marker="o" * (len(t) == 1))[0],
                "25 to 75 %": axes.fill_between(t, q25, q75, alpha=0.45, **style),
                "5 to 95 %": axes.fill_between(t, q05, q95, alpha=0.2, **style),
            }
            axes.set_xlabel(labels.with_unit("time", "time"))
            axes.ticklabel_format(axis="y", scilimits=(-3, 4))
            axes.margins(x=0)
            if is_logarithmic(times):
                log_x(axes)
            axes.grid(alpha=0.3)
        _legend(figure, entries, len(names))

    write_chart(comm, path, _size(len(names)), draw)


def moments(
    path: Path, mean: fem.Function, deviation: fem.Function, when: str, sites: Sites, labels: Labels
) -> None:
    """Draw the mean of u and its deviation, with ``when`` after their titles."""
    middle, marks = gather(mean), marked(sites)
    spread = middle.having(gather_values(deviation))
    panels = [
        Panel(labels.title("u", "$u$", "Mean of {}") + when, middle, contours=True, sites=marks),
        Panel(
            labels.title("u", "$u$", "Deviation of {}") + when,
            spread,
            colours="magma_r",
            sites=marks,
        ),
    ]
    write_png(mean.function_space.mesh.comm, path, lambda: panels, labels)


def marked(sites: Sites) -> Floats | None:
    """The `Panel.sites` of some points. In 3-D they lie off the slices, and are not marked."""
    return np.array(sites) if sites and len(sites[0]) == 2 else None


def _shape(count: int) -> tuple[int, int]:
    """The rows and the columns of a chart of so many outputs."""
    rows = ceil(min(count, MOST_PANELS) / COLUMNS)
    return rows, ceil(min(count, MOST_PANELS) / rows)


def _size(count: int) -> tuple[float, float]:
    rows, columns = _shape(count)
    return 1 + PANEL[0] * columns, 0.5 + PANEL[1] * rows


def _panels(figure: "Figure", names: Sequence[str]) -> list[tuple[int, "Axes"]]:
    """The outputs that are shown, and their axes: the first probes, and the last fluxes."""
    count, half = len(names), MOST_PANELS // 2
    shown = [i for i in range(count) if i < half or i >= count - half]
    panels = [(i, figure.add_subplot(*_shape(count), n + 1)) for n, i in enumerate(shown)]
    for output, axes in panels:
        axes.set_title(names[output], fontsize=10)
    return panels


def _legend(figure: "Figure", entries: dict[str, Any], count: int) -> None:
    note = f"{MOST_PANELS} of {count} outputs" if count > MOST_PANELS else None
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": len(entries)}
    figure.legend(entries.values(), entries.keys(), title=note, frameon=False, **place)
