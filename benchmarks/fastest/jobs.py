"""A problem's own solve by each of our methods, from the `Problem` to its last solution."""

from itertools import islice
from typing import Any

import cem_dolfinx as cem
from benchmarks import problems
from benchmarks.clock import timed

SPACES = {"multiscale": cem.MultiscaleSpace, "fine": cem.FineSpace, "auto": cem.choose_space}
#: The forms are compiled beforehand, on so many cells along each axis.
FEW = 16


def solve(
    builder: str, given: dict[str, Any], method: str, estimate: bool = True, **settings: Any
) -> dict[str, Any]:
    """The seconds, the method that was taken, and the estimate of its error against fine steps."""

    def work(problem: cem.Problem) -> tuple[Any, cem.Solution]:
        space = SPACES[method](problem, **settings)
        return space, space.solve(estimate=estimate)

    build = getattr(problems, builder)
    if "path" not in given:
        small = SPACES[method](build(**given | ({"cells": FEW} if "cells" in given else {})))
        next(islice(small.steps(), 1, None)) if small.time else small.solve()
    problem = build(**given)
    (space, solution), seconds = timed(lambda: work(problem))
    figures = {"seconds": seconds, "method": space.plan.method}
    if not estimate:
        return figures
    error = solution.run_error_estimate if problem.time else solution.error_estimate
    return figures | {"error": error}
