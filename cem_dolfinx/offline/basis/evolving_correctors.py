"""The paper's evolving correctors, stepped in time on patches that keep their interior nodes."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx.discrete.operators import Operator
from cem_dolfinx.offline.basis.global_correctors import bordered
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.parallel import Floats, Gather, Indices, collective
from cem_dolfinx.progress import Progress, tracked
from cem_dolfinx.solvers import (
    MUMPS,
    Options,
    Solver,
    multiply,
    scaled,
    serial_matrix,
)

#: Patches with more unknowns than this go to MUMPS, whose overhead smaller ones do not repay.
LARGE = 20_000
#: Options for the smaller patches: PETSc's own LU, in the order that `_dissection_order` gives.
ORDERED = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "natural"}
#: `_steady` iterates to this relative change, while each step cuts the change by this factor.
STEADY_TOLERANCE, LEAST_GAIN = 1e-12, 10


class EvolvingCorrectors:
    """The parabolic correctors (23) and (24): (M/τ + B) zⁿ⁺¹ = M zⁿ/τ + loadⁿ⁺¹ on each patch.

    They start from B z⁰ = load⁰. Each call steps one patch after another through several time
    levels, so only the patches' states stay in memory, and no factorisation.

    Args:
        auxiliary: The modes.
        cover: The patches.
        operator: The form in B: 𝒜, or a for the D-approach.
        storage: M/τ, the mass over the time step.
        options: PETSc's options; the patches' KSP reads those under the prefix ``patch``.
        progress: Told of each patch.
    """

    def __init__(
        self,
        auxiliary: AuxiliarySpace,
        cover: Cover,
        operator: Operator,
        storage: Operator,
        options: Options,
        progress: Progress,
    ) -> None:
        self._broken = broken = auxiliary.broken
        self._cover, self._options, self._progress = cover, options, progress
        local, mass, counts = bordered(auxiliary, operator), storage.matrix.copy(), auxiliary.counts
        mass.resize(local.shape)
        modes = counts[broken.owned]
        first_mode = broken.grid.nodes.size_global + np.cumsum(counts) - counts
        starts = broken.size + np.cumsum(modes) - modes

        outgoing = {}
        for index, bounds, start in zip(broken.owned, broken.bounds, starts, strict=True):
            free, count = np.arange(bounds[0], bounds[2]), counts[index]
            rows = np.append(free, start + np.arange(count))
            outgoing[int(index)] = (
                np.append(broken.numbers[free], first_mode[index] + np.arange(count)),
                np.append(broken.multiplicity[free], np.ones(count, int)),
                broken.start + free,
                *(part[rows][:, rows] for part in (local, mass)),
            )
        self._merge(cover.fetch(outgoing))
        self._states: dict[int, Floats] = {}

    def advance(self, loads: Floats, *, first: bool) -> Floats:
        """The summed correctors at the next time levels, for a broken load at each.

        With ``first``, the first level is the initial one.
        """
        broken, cover = self._broken, self._cover
        shares = self._shares.read(loads)
        sums = np.zeros((len(self._scale), loads.shape[1]))
        with collective(broken.comm):
            for group in tracked(cover.owned.tolist(), "evolving correctors", self._progress):
                held = np.concatenate([self._nodes[e] for e in cover.patch(group).tolist()])
                holders = np.bincount(held, minlength=len(sums))
                unknowns = np.flatnonzero(holders == self._multiplicity)
                sides = np.zeros((len(unknowns), loads.shape[1]), order="F")
                for member in cover.groups[group].tolist():
                    share = shares[self._share_rows[member]]
                    nodes = self._nodes[member][: len(share)]
                    sides[np.searchsorted(unknowns, nodes)] += share * self._scale[nodes, None]
                if sides.any() or group in self._states:
                    sums[unknowns] += self._evolve(group, unknowns, sides, first)
        sums *= self._scale[:, None]
        return broken.read(self._sums.add(sums[self._is_fine]))

    def _evolve(self, group: int, unknowns: Indices, sides: Floats, first: bool) -> Floats:
        """Step one patch, and overwrite each level's load with its corrector."""
        rows = PETSc.IS().createGeneral(unknowns.astype(PETSc.IntType), PETSc.COMM_SELF)
        stepping, mass = (matrix.createSubMatrix(rows, rows) for matrix in self._matrices)
        rows.destroy()
        options = self._options.scope("patch", MUMPS if len(unknowns) > LARGE else ORDERED)
        with Solver(stepping, options) as solver:
            for level, side in enumerate(sides.T):
                if first and level == 0:
                    state = _steady(solver, mass, side)
                else:
                    state = solver.solve(side + multiply(mass, self._states[group]))
                side[:] = self._states[group] = state
        mass.destroy()
        return sides

    def _merge(self, halo: dict[int, tuple]) -> None:
        """Sum the halo's elements into one matrix, of which each patch's is a submatrix."""
        broken, lattice = self._broken, self._cover.partition.lattice
        empty = *[np.zeros(0, int)] * 3, *[sp.csr_array((0, 0))] * 2
        listed, multiplicity, copies, operators, masses = zip(empty, *halo.values(), strict=True)
        sizes = [len(numbers) for numbers in listed[1:]]
        numbers, nodes = np.unique(np.concatenate(listed), return_inverse=True)
        order = _dissection_order(nodes, np.repeat(lattice[list(halo)], sizes, axis=0))
        numbers, nodes = numbers[order], np.argsort(order)[nodes]
        self._nodes = dict(zip(halo, np.split(nodes, np.cumsum(sizes, dtype=int)), strict=False))
        self._multiplicity = np.zeros(len(numbers), int)
        self._multiplicity[nodes] = np.concatenate(multiplicity)

        entries = np.ones(len(nodes)), (np.arange(len(nodes)), nodes)
        merge = sp.csr_array(entries, (len(nodes), len(numbers)))
        operator, mass = (
            sp.csr_array(merge.T @ sp.block_diag(parts, format="csr") @ merge)
            for parts in (operators, masses)
        )
        # A unit diagonal keeps PETSc's pivot tolerance free of the contrast and the units.
        self._scale = np.abs((operator + mass).diagonal()) ** -0.5
        self._matrices = [serial_matrix(scaled(m, self._scale)) for m in (operator + mass, mass)]

        ends = np.cumsum([len(c) for c in copies]).tolist()
        self._share_rows = {e: slice(*rows) for e, rows in zip(halo, pairwise(ends), strict=True)}
        self._shares = Gather(broken.comm, broken.size, np.concatenate(copies))
        self._is_fine = numbers < broken.grid.nodes.size_global
        self._sums = Gather(broken.comm, broken.grid.nodes.size_local, numbers[self._is_fine])


def _steady(solver: Solver, mass: PETSc.Mat, load: Floats) -> Floats:
    """Solve B z = load with the factors of B + M/τ, which is usually very close to B."""
    z = solver.solve(load)
    change, before = z, np.inf
    while (size := float(np.linalg.norm(change))) > STEADY_TOLERANCE * np.linalg.norm(z):
        if size > before / LEAST_GAIN:  # a short step: B needs its own factors
            operator = solver.matrix.copy()
            operator.axpy(-1.0, mass)
            with Solver(operator, solver.options) as own:
                return own.solve(load)
        change, before = solver.solve(multiply(mass, change)), size
        z = z + change
    return z


def _dissection_order(nodes: Indices, points: Indices) -> Indices:
    """Order nodes for elimination, given the lattice point of each element that holds one.

    The order is a nested dissection that cuts the lattice at multiples of powers of 2: a cut's
    nodes follow those of the two halves that it parts.
    """
    dim, count = points.shape[1], nodes.max(initial=-1) + 1
    bits = range(62 // dim)  # interleaved in an int64, they are a point's Morton code
    codes = sum(((points >> bit) & 1) @ (1 << dim * bit + np.arange(dim)) for bit in bits)
    lowest, highest = np.full(count, 2**62), np.zeros(count, int)
    np.minimum.at(lowest, nodes, codes)
    np.maximum.at(highest, nodes, codes)
    level = np.frexp((lowest ^ highest).astype(float))[1].astype(int)
    return np.lexsort((np.bincount(nodes), lowest, level, highest | (1 << level) - 1))
