"""What a run is expected to cost: by single steps, or in the space of its responses.

The seconds are those of one rank of the machine in the manual. They are a model and not a clock, so
that a run takes the same way each time, and on any number of ranks.
"""

from dataclasses import dataclass

import numpy as np

from cem_dolfinx.online.systems.fine import REPEATED
from cem_dolfinx.online.systems.fine_cost import FactorCost, Price
from cem_dolfinx.online.systems.system import KEPT_SOLVERS
from cem_dolfinx.parallel import total
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.problem.time import Time

#: Seconds of a two-level iteration: whatever the mesh, and per node in 2-D and 3-D.
OVERHEAD, ITERATION = 3e-3, {2: 3e-7, 3: 2.5e-6}
#: A flow carries u far above this Péclet number of the whole domain.
CARRYING = 100
#: Without such a flow, and with one: the responses that a run needs for each shape, and what an
#: iterated stage and a response cost in two-level iterations.
USUAL_RESPONSES, STAGE_ITERATIONS, RESPONSE_ITERATIONS = (15, 100), (6, 3), (3, 7)
#: As further runs reuse them, a multiscale space may spend so many times the cost of iterated
#: stages on responses, and always so many seconds.
REUSED, FREE_SECONDS = 2.0, 3.0
#: Seconds to add the k-th response to its space, per node: a constant, and a part for each of k.
JOINING = 2e-7, 4e-9
#: Seconds of the two reduced runs that follow it: for each of their stages, a constant and a part
#: for each of k²; and for each length of step, a part for each of k³.
REDUCED_STAGE, REDUCED_LENGTH = (2e-5, 1e-9), 6e-10
#: Of more equal steps than this, only some are looked at while the responses grow.
MOST_MARKED = 2048


@dataclass(frozen=True)
class Prices:
    """The seconds of one run, in two ways.

    Attributes:
        steps: Those of single steps.
        responses: Those of the solver of the responses: its set-up, and each solve.
        problem: The problem.
        time: The run's interval.
        allowance: What responses may cost: a multiple of the steps, or else some seconds.
    """

    steps: float
    responses: Price
    problem: Problem
    time: Time
    allowance: tuple[float, float] = 1.0, 0.0

    @staticmethod
    def direct(problem: Problem, time: Time) -> "Prices":
        """The prices with the fine system's own solvers."""
        cost, solves = FactorCost.of(problem), time.solves_per_length
        steps = cost.cheapest(solves)[1].of(solves) * len(np.unique(time.lengths))
        setup, solve = cost.cheapest(REPEATED)[1]
        return Prices(steps, Price(KEPT_SOLVERS * setup, solve), problem, time)

    @staticmethod
    def two_level(problem: Problem, time: Time) -> "Prices":
        """The prices with iterations whose coarse level is a multiscale space."""
        nodes, carries = problem.grid.nodes.size_global, _carries(problem)
        iteration = OVERHEAD + nodes * ITERATION[problem.grid.dim]
        steps = STAGE_ITERATIONS[carries] * iteration * time.steps * time.tableau.stages
        response = Price(0.0, RESPONSE_ITERATIONS[carries] * iteration)
        return Prices(steps, response, problem, time, (REUSED, FREE_SECONDS))

    def expected_responses(self, shapes: int) -> int:
        """About the number of responses that a run with so many shapes needs."""
        return shapes * USUAL_RESPONSES[_carries(self.problem)]

    def affords(self, count: int, runs: int = 1) -> bool:
        """Whether so many responses are worth growing in place of some runs of single steps."""
        multiple, free = self.allowance
        return self.growing(count) <= max(multiple * runs * self.steps, free)

    def growing(self, count: int) -> float:
        """The seconds to grow so many responses, one after another."""
        time, k = self.time, np.arange(count, dtype=float)
        stages = time.tableau.stages * (
            min(time.steps, MOST_MARKED) if time.is_uniform else time.steps
        )
        joining = self.problem.grid.nodes.size_global * (JOINING[0] + JOINING[1] * k)
        reduced = stages * (REDUCED_STAGE[0] + REDUCED_STAGE[1] * k**2)
        solving = len(np.unique(time.lengths)) * REDUCED_LENGTH * k**3
        return self.responses.of(count) + float(np.sum(joining + reduced + solving))


def _carries(problem: Problem) -> bool:
    """Whether the flow carries u far before it has spread. All ranks must make the call."""
    domain = problem.domain
    cells = np.array([problem.velocity.speed, problem.diffusion.mean.at_cells()])
    speed, diffusion = total(problem.comm, cells[:, : domain.owned_cells] @ domain.volumes)
    return bool(speed / diffusion * np.max(domain.upper - domain.lower) > CARRYING)
