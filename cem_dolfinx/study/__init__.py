"""Studies: many variants of a case, each against its fine reference, with observed rates.

A report names the cases and describes their runs, and `conduct` runs and writes it::

    study = Study(case, [Axis.parse("multiscale.layers=1,2,3")], comm)
    runs = conduct(study, Path("results"), comm)
"""

from cem_dolfinx.study.axes import Axis
from cem_dolfinx.study.conduct import conduct
from cem_dolfinx.study.report import Study
from cem_dolfinx.study.runner import Run

__all__ = ["Axis", "Run", "Study", "conduct"]
