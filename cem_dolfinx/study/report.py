"""The study of a user's case: the product of some axes, as a table and as plots."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import batched, product

from mpi4py import MPI

from cem_dolfinx.case import Case, Journal, check_case
from cem_dolfinx.case.overrides import parse_value
from cem_dolfinx.errors import InputError, naming
from cem_dolfinx.study import charts
from cem_dolfinx.study.axes import Axis
from cem_dolfinx.study.rates import rate, rate_name, richardson
from cem_dolfinx.study.runner import Run
from cem_dolfinx.study.sheets import comma_separated, literal, markdown, shown

#: The localisation errors of the Dirichlet (D) and Neumann (N) correctors, in energy and in L².
CORRECTOR_ERRORS = ("D_a", "D_L", "N_a", "N_L")
ERRORS = ("energy", "l2", *CORRECTOR_ERRORS)
#: The most runs of a study, whose cases are all built and checked before the first one runs.
LARGEST = 10_000


class Study:
    """The variants of a case at all positions of some axes. The last axis runs fastest.

    Args:
        case: The case from which each variant starts.
        axes: What to vary.
        comm: The ranks. All of them must make the call.
    """

    def __init__(self, case: Case, axes: Sequence[Axis], comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        keys = Counter(key for axis in axes for key in axis.values)
        if twice := [key for key, count in keys.items() if count > 1]:
            raise InputError(f"--vary: {twice[0]} is varied twice")
        if (size := math.prod(map(len, axes))) > LARGEST:
            raise InputError(f"--vary: that makes {size:,} runs, and {LARGEST:,} is the limit")
        self._axes, self._keys, self._comm = axes, list(keys), comm
        self._positions = list(product(*(range(len(axis)) for axis in axes)))
        self._variants: list[dict[str, str]] = []
        self.cases: list[tuple[str, Case]] = []
        for at in self._positions:
            chosen = zip(axes, at, strict=True)
            variant = {key: texts[i] for axis, i in chosen for key, texts in axis.values.items()}
            self._variants.append(variant)
            with naming(label := _label(variant)):
                overrides = {key: parse_value(text) for key, text in variant.items()}
                self.cases.append((label, case.changed(overrides, comm)))

    def check(self) -> None:
        with Journal().listening():  # each run gives its warnings again
            for label, case in self.cases:
                with naming(label):
                    check_case(case, self._comm)

    def texts(self, runs: Sequence[Run]) -> dict[str, str]:
        return {"study.md": self._markdown(runs), "study.csv": self._csv(runs)}

    def pictures(self, runs: Sequence[Run]) -> dict[str, bytes]:
        pictures, pairs = {}, list(batched(_errors(runs), 2))
        for index in range(len(self._axes)):
            rows = [[self._chart(runs, index, error) for error in pair] for pair in pairs]
            pictures[f"study-{index + 1}.png"] = charts.png(rows)
        return pictures

    def _rates(self, runs: Sequence[Run], name: str) -> Iterator[tuple[str, list[float]]]:
        """The rates of an error or a value in each row, for each axis along which it has some."""
        for index, axis in enumerate(self._axes):
            stride, measure = math.prod(map(len, self._axes[index + 1 :])), axis.measure
            rates = [math.nan] * len(runs)
            for row, at in enumerate(self._positions):
                if measure is None or not at[index]:
                    continue
                if name in ERRORS and self._same_target(axis):
                    rates[row] = rate(runs[row - stride], runs[row], name, measure)
                elif name not in ERRORS and measure in ("h", "step") and at[index] > 1:
                    three = runs[row - 2 * stride], runs[row - stride], runs[row]
                    rates[row] = richardson(*three, name, measure)
            if measure and not all(map(math.isnan, rates)):
                yield rate_name(measure), rates

    def _same_target(self, axis: Axis) -> bool:
        """Whether errors along an axis give a rate: not if the reference is refined with it."""
        if axis.measure == "step":
            return all("reference_steps" in case["time"] for _, case in self.cases)
        return axis.measure != "h"

    def _markdown(self, runs: Sequence[Run]) -> str:
        columns = {literal(key): [literal(v[key]) for v in self._variants] for key in self._keys}
        columns["unknowns"] = [shown(run["unknowns"], ",") for run in runs]
        styles = dict.fromkeys(_errors(runs), ".2e") | dict.fromkeys(_values(runs), ".6g")
        for name, style in styles.items():
            columns[literal(name)] = [shown(run[name], style) for run in runs]
            for kind, rates in self._rates(runs, name):
                columns[f"{literal(name)}: {kind}"] = [shown(value, ".2f") for value in rates]
        if any(run.remarks for run in runs):
            columns["remarks"] = [literal(run.remarks) for run in runs]
        parts = ["# Study", "Errors are relative to the fine solution.", markdown(columns)]
        if any(axis.measure == "step" and not self._same_target(axis) for axis in self._axes):
            parts.append(
                "Each reference takes the steps of its run, so the errors leave out that of the "
                "steps. Set `time.reference_steps` for their order in the step."
            )
        parts += [
            f"![Errors against {literal(', '.join(axis.values))}](study-{index}.png)"
            for index, axis in enumerate(self._axes, 1)
        ]
        return "\n\n".join(parts) + "\n"

    def _csv(self, runs: Sequence[Run]) -> str:
        columns: dict[str, Sequence[str | float]] = {
            key: [_typed(variant[key]) for variant in self._variants] for key in self._keys
        }
        for name in [*_errors(runs), *_values(runs)]:
            columns[name] = [run[name] for run in runs]
            columns |= {f"{name}: {kind}": rates for kind, rates in self._rates(runs, name)}
        for name in dict.fromkeys(name for run in runs for name in run.figures):
            columns[name] = [run[name] for run in runs]
        columns["failure"] = [run.failure for run in runs]
        columns["warnings"] = [" ".join(run.warnings) for run in runs]
        return comma_separated(columns)

    def _chart(self, runs: Sequence[Run], index: int, error: str) -> charts.Chart:
        """An error along one axis, with a curve for each position of the others."""
        axis = self._axes[index]
        key, texts = next(iter(axis.values.items()))
        length = axis.measure if axis.measure != "layers" else None
        curves: dict[str, list[charts.Point]] = {}
        for at, variant, run in zip(self._positions, self._variants, runs, strict=True):
            others = _label({k: text for k, text in variant.items() if k not in axis.values})
            x = run[length] if length else at[index]
            tick = f"{x:.3g}" if length else texts[at[index]]
            curves.setdefault(others, []).append((x, tick, run[error]))
        return charts.Chart(error, length or key, "relative error", curves, bool(length))


def _label(variant: Mapping[str, str]) -> str:
    return " ".join(f"{key}={text}" for key, text in variant.items())


def _typed(text: str) -> str | float:
    value = parse_value(text)
    return value if type(value) in (int, float) else text


def _errors(runs: Sequence[Run]) -> list[str]:
    return [e for e in ERRORS if e in ERRORS[:2] or any(e in run.figures for run in runs)]


def _values(runs: Sequence[Run]) -> list[str]:
    return list(dict.fromkeys(name for run in runs for name in run.values))
