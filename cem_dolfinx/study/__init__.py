"""Studies: many variants of a case, each against its fine reference, with observed rates.

A report names the cases and describes their runs, and `run_report` runs and writes it::

    study = Study(case, [Axis.parse("multiscale.layers=1,2,3")], comm)
    runs = run_report(study, Path("results"), comm)
"""

from cem_dolfinx.study.axes import Axis
from cem_dolfinx.study.driver import run_report
from cem_dolfinx.study.report import Study
from cem_dolfinx.study.runner import Run

__all__ = ["Axis", "Run", "Study", "run_report"]
