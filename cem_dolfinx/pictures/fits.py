"""The pictures of a calibration: observed against computed, and the fitted multipliers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from cem_dolfinx.parallel import Floats, Indices, Mask
from cem_dolfinx.pictures.gathered import gather
from cem_dolfinx.pictures.history import LONGEST_NAME, MOST_CURVES, log_x, write_chart
from cem_dolfinx.pictures.labels import Labels, literal
from cem_dolfinx.pictures.output import write_png
from cem_dolfinx.pictures.panel import Panel
from cem_dolfinx.pictures.spreads import Sites, marked, titles
from cem_dolfinx.readers.observations import Observations

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The probes and each flux have a row of panels, up to so many rows.
MOST_ROWS = 4
#: Readings get a logarithmic time if half of them lie before this share of the last one's time.
EARLY_HALF = 0.1
#: Up to so many multipliers are drawn with their names.
MOST_NAMED = 40
#: Error bars reach this many deviations to each side, but no more than the factor e^LONGEST_BAR.
BAR, LONGEST_BAR = 2, 7.0
#: The colours of a multiplier span at least the factor e^LEAST_RANGE to each side of 1.
LEAST_RANGE = 0.01


class Compared(NamedTuple):
    """Some observations, their times in a run, what a fit gives for each, and their noise."""

    observations: Observations
    times: Floats | None
    computed: Floats
    sigmas: Floats


def residuals(comm: MPI.Comm, path: Path, compared: Compared, labels: Labels) -> None:
    """Draw observed against computed, the residuals and, in a run, both over time."""
    read = compared.observations
    kinds: dict[str, list[int]] = {}  # the sites that share a unit
    for site, (name, point) in enumerate(zip(read.names, read.points, strict=True)):
        kind = labels.of("u", "u") if point else titles([], [name], labels)[0]
        kinds.setdefault(kind, []).append(site)
    shown = sorted(kinds, key=lambda kind: not read.points[kinds[kind][0]])[:MOST_ROWS]
    columns = 2 if compared.times is None else 3

    def draw(figure: "Figure") -> None:
        rows = figure.subplots(len(shown), columns, squeeze=False)
        for row, kind in zip(rows, shown, strict=True):
            _compare(row, kind, kinds[kind], compared, labels)
        if len(kinds) > len(shown):
            figure.suptitle(f"{len(kinds) - len(shown)} more fluxes are not shown", fontsize=10)

    write_chart(comm, path, (1 + 4.2 * columns, 0.2 + 3.6 * len(shown)), draw)


def multipliers(
    comm: MPI.Comm,
    path: Path,
    names: Sequence[str],
    values: Floats,
    deviations: Floats,
    is_undetermined: Mask,
) -> None:
    """Draw each multiplier with a bar of two deviations of its logarithm to each side."""
    is_named, places = len(names) <= MOST_NAMED, np.arange(len(names))
    factors = np.exp(np.minimum(BAR * deviations, LONGEST_BAR))
    kinds = {"determined": (~is_undetermined, "C0"), "undetermined": (is_undetermined, "C1")}

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        axes.axvline(1, color="grey", linewidth=0.8)
        for label, (chosen, colour) in kinds.items():
            if chosen.any():
                x, y, reach = values[chosen], places[chosen], factors[chosen]
                axes.hlines(y, x / reach, x * reach, colour, linewidth=1.5 if is_named else 0.5)
                axes.plot(x, y, "o", color=colour, markersize=5 if is_named else 2, label=label)
        axes.set(ylim=(len(names) - 0.5, -0.5))
        axes.set_xlabel(f"multiplier, with {BAR} standard errors to each side")
        log_x(axes)
        if is_named:
            axes.set_yticks(places, [name[: 2 * LONGEST_NAME] for name in names])
        else:
            axes.set_ylabel("row of parameters.csv, from 0")
        axes.grid(axis="x", alpha=0.3)
        figure.legend(loc="outside upper center", ncols=2, frameon=False)

    write_chart(comm, path, (8, 1.4 + 0.22 * min(len(names), MOST_NAMED)), draw)


def maps(
    path: Path,
    fields: Mapping[str, tuple[fem.Function, fem.Function]],
    sites: Sites,
    labels: Labels,
) -> None:
    """Draw the multiplier of each of some things, and the deviation of its logarithm."""
    gathered, marks = {name: [*map(gather, pair)] for name, pair in fields.items()}, marked(sites)

    def panels() -> list[Panel]:
        shown = []
        for thing, (multiplier, deviation) in gathered.items():
            name = literal(labels.names.get(thing, thing) if thing == "diffusion" else thing)
            reach = np.exp(np.abs(np.log(multiplier.values)).max(initial=LEAST_RANGE))
            limits, title = (1 / reach, reach), f"Multiplier $m$ of the {name}"
            spread = Panel(rf"Deviation of $\ln m$, {name}", deviation, colours="magma_r")
            shown += [
                Panel(title, multiplier, colours="RdBu_r", scale="log", limits=limits, sites=marks),
                replace(spread, limits=(0, deviation.values.max()), sites=marks),
            ]
        return shown

    write_png(next(iter(fields.values()))[0].function_space.mesh.comm, path, panels, labels)


def _compare(
    row: Sequence["Axes"], kind: str, sites: list[int], compared: Compared, labels: Labels
) -> None:
    """Fill one row of panels. A few sites have a colour each, and a legend."""
    read, times, computed, sigmas = compared
    scaled, is_named = (computed - read.values) / sigmas, len(sites) <= MOST_CURVES
    (against, *in_time, misfit), time = row, labels.with_unit("time", "time")
    handles, along = [], read.values if times is None else times
    for number, site in enumerate(sites):
        own: Indices = np.flatnonzero(read.site == site)
        own, colour = own[np.argsort(along[own])], f"C{number * (is_named or bool(in_time))}"
        handles += against.plot(read.values[own], computed[own], "o", color=colour, markersize=3.5)
        misfit.plot(along[own], scaled[own], "o", color=colour, markersize=3.5)
        for axes in in_time:
            axes.plot(along[own], read.values[own], "o", color=colour, markersize=3.5, mfc="none")
            axes.plot(along[own], computed[own], "_" if len(own) == 1 else "-", color=colour)
    chosen = np.isin(read.site, sites)
    ends = [f(np.append(read.values[chosen], computed[chosen])) for f in (np.min, np.max)]
    ends += BAR * np.median(sigmas[chosen]) * np.array([-1, 1])
    against.plot(ends, ends, color="grey", linewidth=0.8, zorder=1)
    against.set(xlabel="observed", ylabel="computed", title=kind)
    misfit.axhspan(-BAR, BAR, color="grey", alpha=0.15, linewidth=0)
    misfit.axhline(0, color="grey", linewidth=0.8, zorder=1)
    misfit.set(xlabel=time if in_time else "observed", ylabel="(computed − observed) / sigma")
    misfit.set_title(f"residuals; grey within {BAR} sigma")
    for axes in row:
        axes.grid(alpha=0.3)
        axes.locator_params("x", nbins=5)
    for axes in in_time:
        axes.set(xlabel=time, ylabel=kind, title="observed (rings) and computed (lines)")
        if along[chosen].min() > 0 and np.median(along[chosen]) < EARLY_HALF * along[chosen].max():
            log_x(axes)
            log_x(misfit)
    if is_named and read.points[sites[0]]:
        names = [read.names[site][:LONGEST_NAME] for site in sites]
        misfit.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
