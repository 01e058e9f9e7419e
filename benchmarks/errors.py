"""Jobs that set the bound of the mesh's error, and the estimate of the steps', beside the truth."""

from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np
from mpi4py import MPI

import cem_dolfinx as cem
from benchmarks import problems
from benchmarks.clock import timed
from benchmarks.running import TURNS

#: The flux through layer 36 of SPE10 between heads 1 apart, with Q3 elements (PyMHM's manual).
SPE10_FLUX = 0.150851
#: The steps that count as exact are so many times shorter than a run's.
SHORTER = 8


def bound(cells: int, contrast: float | None = None, path: str | None = None) -> dict[str, Any]:
    """A 4 × 4 checkerboard, or layer 36 of SPE10 with ``cells`` to a side of each of its own."""
    if contrast:
        medium = np.where(np.indices((4, 4)).sum(axis=0) % 2, contrast, 1.0)
        mesh, exact = cem.box_mesh(MPI.COMM_WORLD, (cells, cells)), np.sqrt(contrast)
    else:
        medium, exact = cem.read_field(str(path)), SPE10_FLUX
        mesh = cem.box_mesh(MPI.COMM_WORLD, (60 * cells, 220 * cells), size=(1200, 2200))
    heads = [cem.Boundary("bottom", "dirichlet", 1), cem.Boundary("top", "dirichlet", 0)]
    problem, costs = cem.Problem(mesh, diffusion=medium, boundary=heads), []
    for _ in range(1 + TURNS):  # the first compiles the forms
        solution, solving = timed(lambda: cem.FineSpace(problem).solve())
        total, bounding = timed(solution.total_error)
        costs.append(bounding / solving)
    error = np.sqrt(solution.flux("top") / exact - 1)
    return total | {"exact": exact, "error": error, "cost": median(costs[1:])}


def steps(name: str, cells: int, count: int) -> dict[str, Any]:
    """The steps' error; for each space, the estimate over it, and its time over the run's."""
    problem = problems.transient(name, cells)
    assert problem.time is not None
    time = replace(problem.time, steps=count)
    fine = cem.FineSpace(problem)
    runs = (fine.steps(each, estimate=False) for each in (time, time.with_steps(SHORTER * count)))
    figures: dict[str, Any] = {"error": cem.run_error(*runs)["l2"]}
    for key, build in (("fine", cem.FineSpace), ("multiscale", cem.MultiscaleSpace)):
        last, running = timed(lambda build=build: build(problem).solve(time, estimate=False))
        estimate, estimating = timed(lambda last=last: last.step_error_estimate)
        figures[key] = estimate / figures["error"], estimating / running
    return figures
