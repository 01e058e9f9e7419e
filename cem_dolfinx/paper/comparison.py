"""One table of the paper beside our runs of it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from cem_dolfinx.paper.experiments import FIGURES, Experiment
from cem_dolfinx.paper.setting import Setting
from cem_dolfinx.study import Run, charts
from cem_dolfinx.study.rates import rate, rate_name
from cem_dolfinx.study.sheets import comma_separated, literal, markdown, shown

#: Whose figures stand side by side, and the heading of their plots.
SOURCES = {"paper": "the paper", "preset": 'ours, preset = "paper"', "default": "ours, defaults"}
_MEASURES = {"coarse": "H", "layers": "layers"}
_SYMBOLS = {"coarse": "H", "inflow": "c_flow", "Lambda": "Λ"}


class Comparison:
    """The paper's figures, ours with its preset, and ours with the defaults.

    Args:
        experiment: The paper's table.
        setting: The medium and the size with which its rows were run.
        *ours: The runs of all rows with ``preset = "paper"``, and then those with the defaults.
    """

    def __init__(self, experiment: Experiment, setting: Setting, *ours: Sequence[Run]) -> None:
        self._experiment, self._setting = experiment, setting
        self._rows = [setting.scaled(row) for row in experiment.parameters]
        self._runs = dict(zip(SOURCES, (experiment.published, *ours), strict=True))
        self._errors = [figure for figure in experiment.figures if figure != "Lambda"]
        self._measure = _MEASURES.get(experiment.along)

    def markdown(self) -> str:
        """A section with the table, its notes and its plot."""
        experiment, bold = self._experiment, self._experiment.bold
        columns = {
            _symbol(name): [_value(name, row[name]) for row in self._rows] for name in self._rows[0]
        }
        for figure in experiment.figures:
            style = ".3g" if figure == "Lambda" else ".2e"
            for source, runs in self._runs.items():
                pairs = zip(runs, self._rates(source, figure), strict=True)
                columns[f"{_symbol(figure)} {source}"] = [
                    shown(run[FIGURES[figure]], style) + _bracketed(observed)
                    for run, observed in pairs
                ]
        for cells in columns.values():
            cells[:] = [f"**{cell}**" if row in bold else cell for row, cell in enumerate(cells)]
        caption = f"`{experiment.name}`: {label(self._setting.scaled(experiment.fixed))}."
        if self._measure:
            before = "bold row" if bold else "row"
            caption += f" In brackets, the {rate_name(self._measure)} from the {before} before."
        parts = [f"## {experiment.title}", caption, markdown(columns), experiment.note]
        parts += [self._failures(), f"![{experiment.title}](paper-{experiment.name}.png)"]
        return "\n\n".join(filter(None, parts))

    def csv(self) -> str:
        """The table in full, with the smallest dropped eigenvalue and the warnings."""
        fixed = self._setting.scaled(self._experiment.fixed)
        rows = [row | fixed for row in self._rows]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        for figure in self._experiment.figures:
            for source, runs in self._runs.items():
                columns[f"{figure} {source}"] = [run[FIGURES[figure]] for run in runs]
                if self._measure and figure in self._errors:
                    name = f"{figure} {source}: {rate_name(self._measure)}"
                    columns[name] = self._rates(source, figure)
        for source in ("preset", "default"):
            runs = self._runs[source]
            for name in ("smallest_dropped", "seconds_offline", "seconds_online"):
                columns[f"{name} {source}"] = [run[name] for run in runs]
            columns[f"remarks {source}"] = [run.remarks for run in runs]
        return comma_separated(columns)

    def png(self) -> bytes:
        """A row of three plots for each error."""
        return charts.png([[self._chart(s, figure) for s in SOURCES] for figure in self._errors])

    def _rates(self, source: str, figure: str) -> list[float]:
        runs, rates = self._runs[source], [math.nan] * len(self._rows)
        if self._measure and figure in self._errors:
            for before, row in self._experiment.successive:
                rates[row] = rate(runs[before], runs[row], FIGURES[figure], self._measure)
        return rates

    def _failures(self) -> str:
        return "\n".join(
            f"- {label(row)}, {source}: {literal(run.failure)}"
            for source, runs in self._runs.items()
            for row, run in zip(self._rows, runs, strict=True)
            if run.failure
        )

    def _chart(self, source: str, figure: str) -> charts.Chart:
        along, series = self._experiment.along, self._experiment.series
        rows = self._experiment.parameters if source == "paper" else self._rows
        curves: dict[str, list[charts.Point]] = {}
        for ours, row, run in zip(self._rows, rows, self._runs[source], strict=True):
            x = 1 / row[along] if along == "coarse" else row[along]
            curve = curves.setdefault(label({series: ours[series]}) if series else "", [])
            curve.append((x, _value(along, row[along]), run[FIGURES[figure]]))
        logarithmic = along in ("coarse", "contrast")
        title = SOURCES[source] if figure == self._errors[0] else ""
        return charts.Chart(title, _symbol(along), figure, curves, logarithmic)


def label(parameters: Mapping[str, Any]) -> str:
    """Some parameters in the paper's words, such as ``H = 1/20, layers = 4``."""
    return ", ".join(f"{_symbol(name)} = {_value(name, v)}" for name, v in parameters.items())


def _bracketed(observed: float) -> str:
    """A rate in brackets, to two digits and at most one decimal; nothing for NaN."""
    if math.isnan(observed):
        return ""
    rounded = float(f"{observed:.2g}")
    return f" ({rounded:.0f})" if abs(rounded) >= 10 else f" ({observed:z.1f})"


def _symbol(name: str) -> str:
    return _SYMBOLS.get(name, name)


def _value(name: str, value: Any) -> str:
    match name:
        case "coarse":
            return f"1/{value}"
        case "contrast":
            return f"1e{math.log10(value):g}"
        case "inflow":
            return f"{abs(value):g} {'in' if value > 0 else 'out'}"
    return str(value)
