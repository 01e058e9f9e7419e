"""The tables of the paper: what each one runs, and the figures that the paper reports."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cem_dolfinx.case import Case
from cem_dolfinx.case.validators import suggestion
from cem_dolfinx.errors import InputError
from cem_dolfinx.paper.setting import Setting
from cem_dolfinx.study import Run
from cem_dolfinx.study.report import CORRECTOR_ERRORS

#: The paper's figures, and their names in a run of a study.
FIGURES = {"E_a": "energy", "E_L": "l2", "Lambda": "largest_kept"}
FIGURES |= {name: name for name in CORRECTOR_ERRORS}


@dataclass(frozen=True)
class Experiment:
    """A table of the paper. ``tables.toml`` explains the attributes."""

    name: str
    title: str
    case: str
    fixed: Mapping[str, Any]
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    along: str
    series: str | None = None
    bold: Sequence[int] = ()
    note: str = ""

    @property
    def figures(self) -> list[str]:
        """The names of the columns that hold the paper's results, and not parameters."""
        return [name for name in self.columns if name in FIGURES]

    @property
    def parameters(self) -> list[dict[str, Any]]:
        """The parameters of each row, without those that all rows share."""
        names = [name for name in self.columns if name not in FIGURES]
        return [dict(zip(names, row, strict=False)) for row in self.rows]

    @property
    def published(self) -> list[Run]:
        """Each row as the paper reports it."""
        rows = [{**self.fixed, **dict(zip(self.columns, row, strict=True))} for row in self.rows]
        figures = [{FIGURES[figure]: row[figure] for figure in self.figures} for row in rows]
        sizes = [{"H": 1 / row["coarse"], "layers": row["layers"]} for row in rows]
        return [Run(errors | size) for errors, size in zip(figures, sizes, strict=True)]

    @property
    def successive(self) -> list[tuple[int, int]]:
        """The pairs of rows between which rates are taken."""
        if self.bold:
            return list(pairwise(self.bold))
        curves = [row.get(self.series or "") for row in self.parameters]
        return [(a, b) for a, b in pairwise(range(len(curves))) if curves[a] == curves[b]]

    def cases(self, setting: Setting, preset: str, comm: MPI.Comm) -> list[Case]:
        """The case of each row, with a preset: ``"paper"`` or ``"default"``."""
        correctors = any(figure in CORRECTOR_ERRORS for figure in self.figures)
        more = {"multiscale.preset": preset, "output.localization": correctors}
        if preset == "default":  # the row's number of layers alone would mean "truncated"
            more |= {"multiscale.localization": "stable", "output.norm": "paper"}
        return [setting.case(self.case, {**self.fixed, **p}, more, comm) for p in self.parameters]


def experiments(names: Sequence[str] = ()) -> list[Experiment]:
    """The tables with some names, or all of them, in the paper's order."""
    known = tomllib.loads(Path(__file__).with_name("tables.toml").read_text("utf-8"))
    wanted = [name.strip().lower().replace("_", "-") for name in names]
    for name, given in zip(wanted, names, strict=True):
        if name not in known:
            hint = suggestion(name, known)
            raise InputError(f"no table {given!r}{hint}; there are: {', '.join(known)}")
    return [Experiment(name, **known[name]) for name in known if name in (wanted or known)]
