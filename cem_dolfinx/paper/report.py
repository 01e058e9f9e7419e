"""Some tables of the paper, as the report of a study."""

from collections.abc import Iterator, Sequence
from itertools import islice

from mpi4py import MPI

from cem_dolfinx.case import Case
from cem_dolfinx.paper.comparison import Comparison, label
from cem_dolfinx.paper.experiments import Experiment
from cem_dolfinx.paper.setting import QUICK_CELLS, QUICK_STEPS, Setting
from cem_dolfinx.study import Run
from cem_dolfinx.study.sheets import literal

PRESETS = ("paper", "default")
_LEGEND = """\
Each figure stands three times: *paper* as Wong, Chung, Ye and Zhao report it (arXiv:2408.00304),
*preset* from our run with `preset = "paper"`, and *default* from our run with the defaults and the
stable basis. E is the relative error of the solution, D and N those of the localised correctors; a
is the paper's energy norm and L the L² norm. Λ is the largest eigenvalue kept. The stable D
corrects a lifting that is zero inside the domain."""
_QUICK = f"""\
This is the small version, with {QUICK_CELLS} × {QUICK_CELLS} cells and {QUICK_STEPS} steps in a
reference. H is ours; the paper's figures are for H = 1/10, 1/20 and 1/40 on 200 × 200 cells."""


class Paper:
    """The rows of some tables, each with the paper's preset and with the defaults.

    Args:
        experiments: The paper's tables to run.
        setting: The medium and the size of the runs.
        comm: The ranks. All of them must make the call.
    """

    def __init__(
        self, experiments: Sequence[Experiment], setting: Setting, comm: MPI.Comm = MPI.COMM_WORLD
    ) -> None:
        self._experiments, self._setting, self._comm = experiments, setting, comm
        self.cases: list[tuple[str, Case]] = [
            (f"{table.name}, {label(setting.scaled(row))}, {preset}", case)
            for table in experiments
            for preset in PRESETS
            for row, case in zip(table.parameters, table.cases(setting, preset, comm), strict=True)
        ]

    def check(self) -> None:
        self._setting.check_medium(self._comm)

    def texts(self, runs: Sequence[Run]) -> dict[str, str]:
        comparisons, medium = dict(self._comparisons(runs)), self._setting.medium
        source = literal(medium.name) if medium else "our generated one, and not the paper's"
        parts = ["# The experiments of the paper", _LEGEND, f"The medium is {source}."]
        parts += [_QUICK] * self._setting.quick + [c.markdown() for c in comparisons.values()]
        tables = {f"paper-{name}.csv": c.csv() for name, c in comparisons.items()}
        return {"paper.md": "\n\n".join(parts) + "\n", **tables}

    def pictures(self, runs: Sequence[Run]) -> dict[str, bytes]:
        return {f"paper-{name}.png": c.png() for name, c in self._comparisons(runs)}

    def _comparisons(self, runs: Sequence[Run]) -> Iterator[tuple[str, Comparison]]:
        remaining = iter(runs)
        for table in self._experiments:
            preset, default = (list(islice(remaining, len(table.rows))) for _ in PRESETS)
            yield table.name, Comparison(table, self._setting, preset, default)
