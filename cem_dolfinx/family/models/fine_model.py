"""A family's equations on the fine mesh, which give exact sensitivities."""

from typing import Any

import numpy as np

from cem_dolfinx.discrete.checks.well_posed import check_problem
from cem_dolfinx.discrete.discrete_problem import discretize
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.family.members.fine_members import FineMembers
from cem_dolfinx.family.members.problems import Members
from cem_dolfinx.family.models.model import MemberSystem, Model
from cem_dolfinx.family.summands.affine import AffineMatrix
from cem_dolfinx.family.summands.expansion import Expansion, Outputs
from cem_dolfinx.online.systems.fine import REPEATED, FineSystem
from cem_dolfinx.parallel import Floats, offset, scrambled, total
from cem_dolfinx.solvers import Options


class FineModel(Model):
    """Ψ is every nodal function off the Dirichlet boundary, and c is a broken function."""

    def __init__(self, expansion: Expansion) -> None:
        super().__init__(expansion, expansion.equations())

    def system(self, values: Floats) -> MemberSystem:
        return _FineMatrices(self.expansion.fine.system(values))

    def evaluated(self, matrix: AffineMatrix, w: Floats) -> Any:
        return matrix.at(w)

    def summed(self, products: Floats) -> Floats:
        return total(self.expansion.broken.comm, products)

    def _on_space(self, outputs: Outputs) -> Outputs:
        return outputs


class _FineMatrices:
    """The `MemberSystem` of a fine system."""

    def __init__(self, system: FineSystem) -> None:
        self._system, self._discrete = system, system.discrete
        system.solves = max(system.solves, REPEATED)  # a solve for each reading or value

    def solve(self, shift: float, loads: Floats, *, transposed: bool = False) -> Floats:
        discrete, system = self._discrete, self._system
        operator = discrete.operator + shift * discrete.mass if shift else discrete.operator
        if transposed and discrete.problem.velocity.expression is not None:
            operator = operator.T
        return system.projection(operator, loads)

    def mass(self, x: Floats, *, transposed: bool = False) -> Floats:
        return (self._discrete.mass.T if transposed else self._discrete.mass) @ x


def fine_family(members: Members, options: Options, tolerance: float | None) -> FineMembers:
    """The fine solver of a family, on subdomains whose cells all have the same multipliers.

    That gives the fewest `Slots`, and so the cheapest sensitivities.
    """
    base, comm = members.base, members.base.comm
    marks = np.zeros(base.domain.owned_cells)
    for each in members.parameters:
        marks += np.floor(scrambled(each.numbers[:, 0]) * 2**40)
    kinds, labels = np.unique(marks, return_inverse=True)
    owners = np.repeat(np.arange(comm.size), comm.allgather(len(kinds)))
    discrete = discretize(base, offset(comm, len(kinds)) + labels, owners)
    check_problem(discrete)
    SeparatedLoad(discrete, base.load, base.time)  # refuses bad data early
    return FineMembers(members, discrete.broken, options, tolerance)
