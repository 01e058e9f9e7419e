"""The correctors (8) and (9) without localisation: one solve with B on the whole domain."""

from contextlib import AbstractContextManager

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.parallel import Floats, offset
from cem_dolfinx.solvers import (
    MUMPS,
    Options,
    Solver,
    distributed_matrix,
)


def bordered(auxiliary: AuxiliarySpace, operator: Operator) -> sp.csr_array:
    """[[A, P], [Pᵀ, −I]] on this rank's elements: a sparse matrix that stands for B = A + P Pᵀ.

    The rows of a broken array come first, then one for each mode, scaled to the size of A.
    """
    matrix, loads = operator.matrix, [modes.loads for modes in auxiliary.modes.values()]
    border = sp.block_diag([*map(sp.coo_array, loads)], "csr") if loads else sp.csr_array((0, 0))
    scales = np.sqrt(border.power(2).sum(axis=0))
    border = border * scales
    corner = sp.diags_array(-(scales**2))
    return sp.block_array([[matrix, border], [border.T, corner]], format="csr")


class GlobalCorrectors(AbstractContextManager):
    """Solves (8) and (9), B(z, v) = load(v) on the whole domain, with MUMPS across the ranks."""

    def __init__(self, auxiliary: AuxiliarySpace, operator: Operator, options: Options) -> None:
        self._broken = broken = auxiliary.broken
        local, nodes = bordered(auxiliary, operator), len(broken.fixed_nodes)
        self._modes = modes = local.shape[0] - broken.size
        start = offset(broken.comm, nodes + modes)
        numbers = np.where(broken.fixed, -1, broken.read(start + np.arange(nodes)))
        numbers = np.append(numbers, start + nodes + np.arange(modes))
        unit = np.append(broken.fixed_nodes, np.zeros(modes, bool))
        whole = distributed_matrix(broken.comm, local, numbers, unit)
        self._solver = Solver(whole, options.scope("fine", MUMPS))

    def solve(self, loads: Floats) -> Floats:
        """The z with B(z, v) = load(v) for each column of broken loads, as broken functions."""
        nodal = self._broken.summed(loads)
        return self._broken.read(self._solver.solve(np.pad(nodal, [(0, self._modes), (0, 0)])))

    def __exit__(self, *exception: object) -> None:
        self._solver.destroy()
