"""The third stage: each element's interior is eliminated, once for all patches."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.offline.auxiliary import AuxiliarySpace
from cem_dolfinx.offline.banded import BandedSolver
from cem_dolfinx.parallel import Floats, Indices, collective
from cem_dolfinx.problem.broken import BrokenSpace
from cem_dolfinx.problem.operators import Operator
from cem_dolfinx.progress import Progress, tracked
from cem_dolfinx.solvers import inverse, subtract_product


@dataclass(frozen=True, eq=False)
class Element:
    """The operator B = A + P Pᵀ of one element, without its interior. See `condensed_element`.

    A function with B u = P c in the interior is fixed by its *coordinates*: its values on the
    interface, and then c.

    Attributes:
        index: The element's number.
        interior: The rows of the interior in a broken array.
        interface: Those of the interface.
        schur: The Schur complement of B on the interface.
        mode_loads: The load on the interface that each mode stands for.
        extension: From coordinates to the values in the interior.
        mismatch: From coordinates to c − Pᵀu.
        solver: Solves with A in the interior.
        coupling: The block of A from the interior to the interface.
        inner_loads: P in the interior.
    """

    index: int
    interior: slice
    interface: slice
    schur: Floats
    mode_loads: Floats
    extension: Floats
    mismatch: Floats
    solver: BandedSolver
    coupling: sp.csr_array
    inner_loads: Floats

    @property
    def free(self) -> slice:
        """The rows of all nodes but the Dirichlet ones."""
        return slice(self.interior.start, self.interface.stop)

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
        rest = loads[self.interface] - self.coupling @ solved - self.mode_loads @ moments
        return solved - self.extension[:, len(self.schur) :] @ moments, rest

    def reduced(self) -> Floats:
        """A in the coordinates. As A u = P (c − Pᵀu) in the interior, it needs no long products."""
        outer, size = len(self.schur), self.extension.shape[1]
        projection = np.eye(size)[outer:] - self.mismatch  # Pᵀu
        reduced = projection.T @ self.mismatch
        reduced[:outer] += np.hstack([self.schur, -self.mode_loads])
        return reduced


@dataclass(frozen=True, eq=False)
class CondensedElements:
    """This rank's elements, condensed with ``operator`` + s(π·, π·)."""

    broken: BrokenSpace
    operator: Operator
    elements: list[Element]


def condense(
    operator: Operator, auxiliary: AuxiliarySpace, progress: Progress
) -> CondensedElements:
    """Condense B(u, v) = operator(u, v) + s(πu, πv), the left side of (5), on every element."""
    broken, matrix = auxiliary.broken, operator.matrix
    work = list(zip(broken.owned.tolist(), broken.bounds, strict=True))
    with collective(broken.comm):
        elements = [
            condensed_element(index, matrix, bounds, auxiliary.modes[index].loads)
            for index, bounds in tracked(work, "condensation", progress)
        ]
    return CondensedElements(broken, operator, elements)


def condensed_element(index: int, matrix: sp.csr_array, bounds: Indices, loads: Floats) -> Element:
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
    solver, sides = _interior_system(matrix, interior, interface, inner_loads)
    coupling = matrix[interface, interior]

    # The first row gives u_I = solved · (u_Γ, m), with solved = A_II⁻¹ [−A_IΓ, P_I].
    solved = solver.solve(sides)
    # In m = c − P_Iᵀu_I − P_Γᵀu_Γ, that gives m = mismatch · (u_Γ, c).
    moments = inner_loads.T @ solved
    mismatch = inverse(np.eye(modes) + moments[:, outer:]) @ np.hstack(
        [-outer_loads.T - moments[:, :outer], np.eye(modes)]
    )
    # The second row is r = A_ΓΓ u_Γ + reactions · (u_Γ, m) − P_Γ m.
    reactions = coupling @ solved
    through_modes = (outer_loads - reactions[:, outer:]) @ mismatch
    schur = matrix[interface, interface].toarray()
    schur += reactions[:, :outer] - through_modes[:, :outer]
    mode_loads = through_modes[:, outer:].copy()
    # With m put in, u_I = extension · (u_Γ, c).
    extension, bubbles = solved, solved[:, outer:].copy()
    extension[:, outer:] = 0
    subtract_product(extension, bubbles, -mismatch)
    blocks = schur, mode_loads, extension, mismatch
    return Element(index, interior, interface, *blocks, solver, coupling, inner_loads)


def _interior_system(
    matrix: sp.csr_array, interior: slice, interface: slice, loads: Floats
) -> tuple[BandedSolver, Floats]:
    """A_II, factorised, and the right-hand sides [−A_IΓ, P_I]."""
    inner, outer = interior.stop - interior.start, interface.stop - interface.start
    pointers = matrix.indptr[interior.start : interior.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    rows = np.repeat(np.arange(inner, dtype=np.int32), np.diff(pointers))
    columns, values = matrix.indices[entries] - interior.start, matrix.data[entries]
    within = columns < inner
    across = ~within & (columns < inner + outer)
    sides = np.zeros((inner, outer + loads.shape[1]))
    sides[rows[across], columns[across] - inner] = -values[across]
    sides[:, outer:] = loads
    return BandedSolver(inner, rows[within], columns[within], values[within]), sides
