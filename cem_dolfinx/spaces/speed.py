"""Whether the fine or the multiscale run of a case is likely to be faster.

The seconds are those of one rank of the machine in the manual. Only their ratio is told.
"""

import numpy as np

from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.online.responses.inputs import MOST_VARYING
from cem_dolfinx.online.systems.fine_multigrid import FactorCost
from cem_dolfinx.parallel import total
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.problem.time import with_defaults

#: Seconds per node of a factorisation: a constant, and the part per unit of `FactorCost.work`.
FACTORISATION = 6e-6, 5e-10
#: Seconds per node of a fine stage by MUMPS (a constant, and per factor entry), and by multigrid.
STAGE, MULTIGRID = (1e-7, 1e-9), 1e-5
#: Seconds per node, in 2-D and 3-D: the offline stage, and a two-level iteration with its response.
OFFLINE, ITERATION = {2: 2.5e-5, 3: 2e-4}, {2: 5e-7, 3: 4e-6}
#: Seconds that each fine stage and each two-level iteration cost whatever the size of the mesh.
STAGE_OVERHEAD, OVERHEAD = 4e-4, 3e-3
#: The iterations for each shape of the data, without and with a flow that carries u far.
RESPONDING = 75, 250
#: The two-level iterations of an iterated stage and its estimate.
STAGE_ITERATIONS = 6
#: The flow carries u far above this Péclet number of the whole domain.
CARRYING = 100
#: The set-up of multigrid, for each length of step, counts as so many of its solves.
MULTIGRID_SETUP = 3


def faster_run(problem: Problem, data: SeparatedLoad) -> dict[str, str | float]:
    """The ``run`` that is likely to be faster, and the ``factor`` by which."""
    fine, multiscale = _fine(problem), _multiscale(problem, data)
    run = "fine" if fine <= multiscale else "multiscale"
    return {"run": run, "factor": float(f"{max(fine, multiscale) / min(fine, multiscale):.2g}")}


def _fine(problem: Problem) -> float:
    cost, nodes = FactorCost.of(problem), problem.grid.nodes.size_global
    lengths = len(np.unique(problem.time.lengths)) if problem.time else 1
    if cost.favours_multigrid(problem):
        return nodes * MULTIGRID * (MULTIGRID_SETUP * lengths + _stages(problem))
    factorisation = FACTORISATION[0] + FACTORISATION[1] * cost.work
    stage = STAGE_OVERHEAD + nodes * (STAGE[0] + STAGE[1] * cost.entries)
    return nodes * lengths * factorisation + _stages(problem) * stage


def _multiscale(problem: Problem, data: SeparatedLoad) -> float:
    nodes, dim = problem.grid.nodes.size_global, problem.grid.dim
    shapes = len(data.weights(np.zeros(1)))
    is_linear_run = problem.time is not None and not problem.nonlinearity
    if not is_linear_run or data.loose or shapes > 1 + MOST_VARYING:
        iterations = STAGE_ITERATIONS * _stages(problem)
    else:
        iterations = shapes * RESPONDING[_domain_peclet(problem) > CARRYING]
    return nodes * OFFLINE[dim] + iterations * (OVERHEAD + nodes * ITERATION[dim])


def _stages(problem: Problem) -> int:
    """The number of linear solves in a run."""
    if problem.time is None:
        return 1
    time = with_defaults(problem.time, "default", problem.is_upwind)
    return time.steps * (time.tableau.stages + (problem.reaction is not None))


def _domain_peclet(problem: Problem) -> float:
    """The mean speed times the longest side, over the mean diffusion."""
    domain = problem.domain
    cells = np.array([problem.velocity.speed, problem.diffusion.mean.at_cells()])
    speed, diffusion = total(problem.comm, cells[:, : domain.owned_cells] @ domain.volumes)
    return float(speed / diffusion * np.max(domain.upper - domain.lower))
