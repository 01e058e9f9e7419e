"""Case files, and the steps from a case to its results.

`read_case` and `run_case` are public. The single steps are internal, and let the runs of a study
share what they have in common::

    case = read_case("case.toml", {"multiscale.layers": 3}, comm)
    problem = build_problem(case, build_domain(case, comm))
    space = build_space(case, problem)
    summary = summarize(case, space, solve(space), solve_reference(case, space))
"""

from cem_dolfinx.case.build import build_domain, build_problem, build_space
from cem_dolfinx.case.check import check_case
from cem_dolfinx.case.journal import Journal
from cem_dolfinx.case.reading import Case, read_case
from cem_dolfinx.case.run import run_case
from cem_dolfinx.case.solving import solve, solve_reference
from cem_dolfinx.case.summary import summarize

__all__ = [
    "Case",
    "Journal",
    "build_domain",
    "build_problem",
    "build_space",
    "check_case",
    "read_case",
    "run_case",
    "solve",
    "solve_reference",
    "summarize",
]
