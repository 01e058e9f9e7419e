"""What each solver of the fine system is expected to cost, and which one suits a job.

The seconds are those of one rank of the machine in the manual. Only their ratios count.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cem_dolfinx.memory import available_memory
from cem_dolfinx.parallel import total
from cem_dolfinx.problem.problem import Problem

#: Factors count as fitting if they take less than this share of the available memory.
ROOM = 0.5
#: Seconds per node of a factorisation, as a constant and a part per unit of `FactorCost.work`; and
#: of a back-substitution, as a constant and a part per entry of the factors.
MUMPS_SECONDS = (2.5e-6, 1e-9), (1e-7, 1e-9)
PETSC_SECONDS = (1.5e-6, 2e-8), (0.0, 4e-10)
#: Seconds per node of multigrid's set-up and of its solve, in 2-D and 3-D. Channels on square cells
#: take half of that; white noise or thin cells take over twice as long.
MULTIGRID_SECONDS = {2: (3.3e-6, 3.5e-6), 3: (1e-5, 8e-6)}
#: Above this cell Péclet number multigrid may fail, so it counts as so many times dearer.
STEEP_PECLET, RISK = 2.0, 4.0
#: Seconds that a stage costs beside its solve: whatever the mesh, and per node.
STAGE_SECONDS = 1.5e-4, 2e-8


class Price(NamedTuple):
    """The seconds of a solver's set-up for one matrix, and of each solve."""

    setup: float
    solve: float

    def of(self, solves: float) -> float:
        """The seconds of the set-up and some solves."""
        return self.setup + solves * self.solve


@dataclass(frozen=True)
class FactorCost:
    """What nested dissection takes on a block of a × b × c nodes, with a ≥ b ≥ c.

    Attributes:
        dim: The dimension of the mesh.
        nodes: The number of nodes.
        work: b c², to which the operations per node are proportional.
        entries: The entries of the factors per node, about 22 c (1 + log₂(b/c)).
        fits: Whether the factors fit in memory.
        is_symmetric: Whether the problem has no velocity.
        multigrid: The seconds per node of the alternative to factors.
    """

    dim: int
    nodes: int
    work: float
    entries: float
    fits: bool
    is_symmetric: bool
    multigrid: Price

    @staticmethod
    def of(problem: Problem) -> "FactorCost":
        """The cost for a block with a problem's number of nodes and its proportions in cells."""
        grid, domain, comm = problem.grid, problem.domain, problem.comm
        nodes = grid.nodes.size_global
        sides = (domain.upper - domain.lower) / total(comm, domain.spans.sum(axis=0))
        sides *= (nodes / sides.prod()) ** (1 / grid.dim)
        c, b, _ = np.sort(np.append(sides, 1.0)[:3].clip(min=1))
        entries = float(22 * c * (1 + np.log2(b / c)))
        fits = bool(8 * entries * nodes / comm.size < ROOM * available_memory(comm))
        is_symmetric = problem.velocity.expression is None
        risk = RISK if not is_symmetric and problem.cell_peclet > STEEP_PECLET else 1.0
        multigrid = Price(*(risk * seconds for seconds in MULTIGRID_SECONDS[grid.dim]))
        return FactorCost(grid.dim, nodes, float(b * c**2), entries, fits, is_symmetric, multigrid)

    def pays_after(self, solves: int) -> bool:
        """Whether MUMPS would have made so many solves sooner than a ready multigrid."""
        return self.fits and self._direct(MUMPS_SECONDS).of(solves) < solves * self.multigrid.solve

    def cheapest(self, solves: float, ranks: int = 1) -> tuple[str, Price]:
        """The solver for so many solves with one matrix: "petsc", "mumps" or "multigrid".

        PETSc's own factors are slow to make and fast to use, and serve one rank alone.
        """
        prices = {"multigrid": self.multigrid}
        if self.fits:
            prices["mumps"] = self._direct(MUMPS_SECONDS)
            if ranks == 1:
                prices["petsc"] = self._direct(PETSC_SECONDS)
        name = min(prices, key=lambda each: prices[each].of(solves))
        price = prices[name]
        stage = STAGE_SECONDS[0] + self.nodes * (price.solve + STAGE_SECONDS[1])
        return name, Price(self.nodes * price.setup, stage)

    def _direct(self, seconds: tuple[tuple[float, float], tuple[float, float]]) -> Price:
        """The seconds per node of a direct solver."""
        setup, solve = seconds
        return Price(setup[0] + setup[1] * self.work, solve[0] + solve[1] * self.entries)
