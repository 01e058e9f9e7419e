"""The experiments of Wong, Chung, Ye and Zhao, arXiv:2408.00304, as a study.

``cases/`` holds the problems, and ``tables.toml`` the rows of each table with the paper's figures::

    run_report(Paper(experiments(["example-1"]), Setting(), comm), Path("results"), comm)
"""

from cem_dolfinx.paper.experiments import experiments
from cem_dolfinx.paper.report import Paper
from cem_dolfinx.paper.setting import Setting

__all__ = ["Paper", "Setting", "experiments"]
