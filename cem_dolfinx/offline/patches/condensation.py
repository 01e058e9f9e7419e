"""Static condensation: each element's interior is eliminated from B, once for all patches."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.kernels.banded import BandedSolver
from cem_dolfinx.kernels.dense import invert
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.parallel import Floats, Indices, collective
from cem_dolfinx.progress import Progress, tracked


@dataclass(frozen=True, eq=False)
class CondensedElement:
    """The operator B = A + P Pᵀ of one element, without its interior. See `condensed_element`.

    A function with B u = P c in the interior is fixed by its *coordinates*: its values on the
    interface, and then c.

    Attributes:
        index: The element's number.
        interior: The rows of the interior in a broken array.
        interface: The rows of the interface in a broken array.
        schur: The Schur complement of B on the interface.
        mode_loads: The load on the interface that each mode stands for.
        mismatch: The matrix that takes the coordinates to m = c − Pᵀu.
        bubbles: The values in the interior for each unit c, with zero on the interface.
        solver: Solves with A in the interior.
        inward: A_IΓ, the block of A from the interface Γ to the interior I.
        outward: A_ΓI, the block of A from the interior to the interface.
        inner_loads: P_I, the interior rows of the modes' loads P = SΦ.
    """

    index: int
    interior: slice
    interface: slice
    schur: Floats
    mode_loads: Floats
    mismatch: Floats
    bubbles: Floats
    solver: BandedSolver
    inward: sp.csc_array
    outward: sp.csr_array
    inner_loads: Floats

    @property
    def free(self) -> slice:
        """The rows of the element's nodes in a broken array, without the Dirichlet ones."""
        return slice(self.interior.start, self.interface.stop)

    def extend(self, coordinates: Floats) -> Floats:
        """The interior values A_II⁻¹ (P_I m − A_IΓ u_Γ). Given u_Γ alone, c counts as zero."""
        sides = self.inner_loads @ (self.mismatch[:, : len(coordinates)] @ coordinates)
        sides -= self.inward @ coordinates[: len(self.schur)]
        return self.solver.overwrite(sides)

    def moments(self, loads: Floats) -> Floats:
        """Eᵀ of broken loads, where E takes coordinates to the values at the free nodes."""
        solved = self.solver.solve(loads[self.interior], transposed=True)
        moments = self.mismatch.T @ (self.inner_loads.T @ solved)
        moments[: len(self.schur)] += loads[self.interface] - self._inward_transposed @ solved
        return moments

    def condense(self, loads: Floats) -> tuple[Floats, Floats]:
        """Eliminate the interior from broken loads.

        Returns:
            The solution in the interior for zero on the interface, and the interface's load.
        """
        inside = loads[self.interior]
        if not inside.any():
            return inside, loads[self.interface]
        # This solves with A, so B has the further load P · moments, which c = −moments undoes.
        solved = self.solver.solve(inside)
        moments = self.inner_loads.T @ solved
        rest = loads[self.interface] - self.outward @ solved - self.mode_loads @ moments
        return solved - self.bubbles @ moments, rest

    def reduced(self) -> Floats:
        """EᵀAE, where E takes coordinates to the values at the free nodes.

        As A u = P (c − Pᵀu) in the interior, no product over the interior nodes is needed.
        """
        outer, (modes, size) = len(self.schur), self.mismatch.shape
        projection = np.eye(modes, size, outer) - self.mismatch  # Pᵀu
        reduced = projection.T @ self.mismatch
        reduced[:outer, :outer] += self.schur
        reduced[:outer, outer:] -= self.mode_loads
        return reduced

    @cached_property
    def _inward_transposed(self) -> sp.csr_array:
        return self.inward.T


@dataclass(frozen=True, eq=False)
class CondensedElements:
    """This rank's elements, condensed with ``operator`` + s(π·, π·)."""

    broken: BrokenSpace
    operator: Operator
    elements: list[CondensedElement]


def condense(
    operator: Operator,
    auxiliary: AuxiliarySpace,
    progress: Progress,
    unchanged: Mapping[int, CondensedElement] | None = None,
) -> CondensedElements:
    """Condense B(u, v) = operator(u, v) + s(πu, πv), the left side of (5), on every element.

    An update passes the elements that are ``unchanged``, by number, and those are reused.
    """
    broken, matrix, elements = auxiliary.broken, operator.matrix, dict(unchanged or {})
    bounds = dict(zip(broken.owned.tolist(), broken.bounds, strict=True))
    with collective(broken.comm):
        for index in tracked([i for i in bounds if i not in elements], "condensation", progress):
            loads = auxiliary.modes[index].loads
            elements[index] = condensed_element(index, matrix, bounds[index], loads)
    return CondensedElements(broken, operator, [elements[index] for index in bounds])


def condensed_element(
    index: int, matrix: sp.csr_array, bounds: Indices, loads: Floats
) -> CondensedElement:
    """Eliminate the interior I of an element from (A + P Pᵀ) u = P c + r, where r is on Γ alone.

    P Pᵀ is dense, and never formed. With the mismatch m = c − Pᵀu, the system is

        ⎡ A_II  A_IΓ ⎤ ⎡ u_I ⎤   ⎡ P_I ⎤       ⎡ 0 ⎤
        ⎣ A_ΓI  A_ΓΓ ⎦ ⎣ u_Γ ⎦ = ⎣ P_Γ ⎦ m  +  ⎣ r ⎦,

    and what is left of it is r = schur · u_Γ − mode_loads · c.

    Args:
        index: The element's number.
        matrix: The block-diagonal matrix of the form A.
        bounds: Where the element's interior, interface and Dirichlet nodes start, and their end.
        loads: P, on all the element's nodes.
    """
    start, middle, stop, _ = bounds.tolist()
    interior, interface = slice(start, middle), slice(middle, stop)
    inner, outer, modes = middle - start, stop - middle, loads.shape[1]
    inner_loads, outer_loads = loads[:inner], loads[inner : inner + outer]
    solver = BandedSolver(matrix, np.arange(start, middle))
    inward, outward = matrix[interior, interface].tocsc(), matrix[interface, interior]

    # The first row gives u_I = solved · (u_Γ, m), with solved = A_II⁻¹ [−A_IΓ, P_I].
    solved = np.zeros((inner, outer + modes))
    solved[inward.indices, np.repeat(np.arange(outer), np.diff(inward.indptr))] = -inward.data
    solved[:, outer:] = inner_loads
    solver.overwrite(solved)
    # In m = c − P_Iᵀu_I − P_Γᵀu_Γ, that gives m = mismatch · (u_Γ, c).
    moments = inner_loads.T @ solved
    mismatch = invert(np.eye(modes) + moments[:, outer:]) @ np.hstack(
        [-outer_loads.T - moments[:, :outer], np.eye(modes)]
    )
    # The second row is r = A_ΓΓ u_Γ + reactions · (u_Γ, m) − P_Γ m.
    reactions = outward @ solved
    through_modes = (outer_loads - reactions[:, outer:]) @ mismatch
    schur = matrix[interface, interface].toarray()
    schur += reactions[:, :outer]
    schur -= through_modes[:, :outer]
    mode_loads, bubbles = through_modes[:, outer:].copy(), solved[:, outer:] @ mismatch[:, outer:]
    blocks = schur, mode_loads, mismatch, bubbles
    return CondensedElement(
        index, interior, interface, *blocks, solver, inward, outward, inner_loads
    )
