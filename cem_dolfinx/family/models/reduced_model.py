"""A family's equations on one multiscale space. A member then never touches the fine mesh."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.family.models.bordered import BorderedFactors, BorderedPencil
from cem_dolfinx.family.models.model import MemberSystem, Model
from cem_dolfinx.family.models.reduction import FamilySpace
from cem_dolfinx.family.summands.affine import AffineMatrix
from cem_dolfinx.family.summands.expansion import TOO_MANY, Equations, Expansion, Outputs
from cem_dolfinx.memory import require_memory, return_freed_memory
from cem_dolfinx.parallel import Floats, Indices
from cem_dolfinx.progress import Progress

#: The bytes that an entry of a summand takes on every rank, at the peak of laying them out.
SUMMAND_BYTES = 60
#: A member keeps its factors for so many lengths of step, which its adjoint run needs again.
KEPT_FACTORS = 64


class ReducedModel(Model):
    """The Galerkin equations on a `FamilySpace`, whole on every rank.

    Args:
        expansion: The fine summands.
        space: The space.
        points: The lattice point of the element of each function of the multiscale basis.
        around: The values of the member that the space was built for.
        progress: Told of each element.
    """

    def __init__(
        self,
        expansion: Expansion,
        space: FamilySpace,
        points: Indices,
        around: Floats,
        progress: Progress,
    ) -> None:
        problem, self.space = expansion.discrete.problem, space
        constant = np.zeros((expansion.broken.count, 1), int)
        tables = [constant, *(slots.table for slots in expansion.slots.values())]
        entries = sum(map(space.expected_entries, tables))
        require_memory(problem.comm, SUMMAND_BYTES * entries, TOO_MANY)
        fine = expansion.equations()
        reduced = space.reduced([fine.operator, fine.mass], [fine.side, fine.stored], progress)
        del fine
        operator, mass, side, stored = reduced
        super().__init__(expansion, Equations(operator, side, mass, stored))
        is_symmetric = problem.velocity.expression is None
        self.pencil = BorderedPencil([operator, mass], points, is_symmetric)
        stiffness, storage = self.pencil.assembled(expansion.coefficients(around))
        self.pencil.drop_dependent(stiffness + max(self.stages.shifts) * storage)
        self._latest = LRUCache(1)
        return_freed_memory()

    def system(self, values: Floats) -> MemberSystem:
        return self._latest.get(values.tobytes(), lambda: _ReducedMatrices(self, values))

    def evaluated(self, matrix: AffineMatrix, w: Floats) -> Floats:
        return matrix.dense(w)

    def summed(self, products: Floats) -> Floats:
        return products

    def table(self, values: Floats, c: Floats, outputs: Outputs) -> Floats:
        """The outputs of a member with the `solved` coefficients c, as ``[step, output]``."""
        w, s = self.expansion.coefficients(values), self.expansion.loads.weights.T
        both = c @ outputs.on_functions.dense(w) + s @ outputs.on_shapes.dense(w)
        return self.stages.states @ both[:, ::2] + self.stages.rates @ both[:, 1::2]

    def field(self, c: Floats, stage: int) -> Floats:
        """The broken function u of one stage, from its coefficients."""
        loads = self.expansion.loads
        u = (
            self.space.prolong(c)
            + loads.lifted.lifting @ loads.weights[: loads.lifted.count, stage]
        )
        return self.expansion.centred(u)

    def _on_space(self, outputs: Outputs) -> Outputs:
        return outputs._replace(on_functions=self.space.reduced([], [outputs.on_functions])[0])


class _ReducedMatrices:
    """The `MemberSystem` of a reduced model."""

    def __init__(self, model: ReducedModel, values: Floats) -> None:
        self._w, self._pencil = model.expansion.coefficients(values), model.pencil
        self._affine_mass, self._factors = model.equations.mass, LRUCache(KEPT_FACTORS)

    def solve(self, shift: float, loads: Floats, *, transposed: bool = False) -> Floats:
        def factorise() -> BorderedFactors:
            if not shift:  # the only matrix of a steady member, which needs no copy
                return BorderedFactors(self._pencil, self._pencil.assembled(self._w)[0])
            return BorderedFactors(self._pencil, self._entries[0] + shift * self._entries[1])

        return self._factors.get(shift, factorise).solve(loads, transposed=transposed)

    def mass(self, x: Floats, *, transposed: bool = False) -> Floats:
        return (self._mass.T if transposed else self._mass) @ x

    @cached_property
    def _entries(self) -> Sequence[Floats]:
        return self._pencil.assembled(self._w)

    @cached_property
    def _mass(self) -> sp.csr_array:
        return self._affine_mass.at(self._w)
