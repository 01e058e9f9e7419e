"""Correctors that keep their interior nodes: the paper's evolving ones, and the global ones."""

from collections.abc import Iterator
from typing import Self

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.offline.stage import Offline
from cem_dolfinx.parallel import Floats, Gather, Indices, collective, deliver
from cem_dolfinx.progress import tracked
from cem_dolfinx.solvers import MUMPS, Solver, distributed_matrix, scaled, serial_matrix

#: Patches with more unknowns than this go to MUMPS, whose overhead smaller ones do not repay.
LARGE_PATCH = 20_000


def bordered(offline: Offline, matrix: sp.csr_array) -> sp.csr_array:
    """[[A, P], [Pᵀ, −I]] on this rank's elements: A + P Pᵀ, but sparse.

    The copies come first, then the modes. The modes are scaled to the size of A's entries.
    """
    loads = [offline.modes[index].loads for index in offline.broken.owned.tolist()]
    border = sp.block_diag([*map(sp.coo_array, loads)], "csr") if loads else sp.csr_array((0, 0))
    scales = np.sqrt(border.power(2).sum(axis=0))
    border = border * scales
    return sp.block_array(
        [[matrix, border], [border.T, sp.diags_array(-(scales**2))]], format="csr"
    )


class GlobalCorrectors:
    """Solves (A + P Pᵀ) u = load on the whole domain, with MUMPS across the ranks."""

    def __init__(self, offline: Offline, matrix: sp.csr_array) -> None:
        self._broken = broken = offline.broken
        local, nodes = bordered(offline, matrix), broken.grid.nodes.size_local
        self._modes = modes = local.shape[0] - broken.size
        start = broken.comm.exscan(nodes + modes) or 0
        numbers = np.where(broken.fixed, -1, broken.read(start + np.arange(nodes)))
        numbers = np.append(numbers, start + nodes + np.arange(modes))
        unit = np.append(offline.problem.conditions.holder[:nodes] >= 0, np.zeros(modes, bool))
        whole = distributed_matrix(broken.comm, local, numbers, unit)
        self._solver = Solver(whole, offline.options.scope("fine", MUMPS))

    def solve(self, loads: Floats) -> Floats:
        """The solutions for broken loads, as broken functions."""
        nodal = self._broken.gather.add(loads * ~self._broken.fixed[:, None])
        return self._broken.read(self._solver.solve(np.pad(nodal, [(0, self._modes), (0, 0)])))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._solver.destroy()


class EvolvingCorrectors:
    """The paper's parabolic correctors: (M/τ + B) zⁿ⁺¹ = M zⁿ/τ + loadⁿ⁺¹ on each patch.

    They start from B z⁰ = load⁰. Each call steps one patch after another through several time
    levels, so only the patches' states stay in memory, and no factorisation.

    Args:
        offline: The patches and the modes.
        matrix: The form in B: 𝒜, or a for the D-approach.
        step: τ.
    """

    def __init__(self, offline: Offline, matrix: sp.csr_array, step: float) -> None:
        self._offline, broken = offline, offline.broken
        local = bordered(offline, matrix)
        mass = offline.assembly.mass / step
        mass.resize(local.shape)
        modes = offline.counts[broken.owned]
        first_mode = broken.grid.nodes.size_global + np.cumsum(offline.counts) - offline.counts
        starts = broken.size + np.cumsum(modes) - modes

        outgoing = {}
        for index, bounds, start, count in zip(
            broken.owned, broken.bounds, starts, modes, strict=True
        ):
            free = np.arange(bounds[0], bounds[2])
            rows = np.append(free, start + np.arange(count))
            outgoing[int(index)] = (
                np.append(broken.numbers[free], first_mode[index] + np.arange(count)),
                np.append(broken.multiplicity[free], np.ones(count, int)),
                broken.start + free,
                *(part[rows][:, rows] for part in (local, mass)),
            )
        needs = offline.cover.needs().items()
        parcels = {rank: {e: outgoing[e] for e in elements.tolist()} for rank, elements in needs}
        halo = {e: item for parcel in deliver(broken.comm, parcels) for e, item in parcel.items()}
        self._merge(halo)
        self._states: dict[int, Floats] = {}

    def advance(self, loads: Floats, *, first: bool) -> Floats:
        """The summed correctors at the next time levels, for a broken load at each.

        With ``first``, the first level is the initial one.
        """
        offline, broken = self._offline, self._offline.broken
        shares, sums = self._shares.read(loads), np.zeros((self._operator.shape[0], loads.shape[1]))
        with collective(broken.comm):
            for group in tracked(
                offline.cover.owned.tolist(), "evolving correctors", offline.progress
            ):
                held = np.concatenate([self._nodes[e] for e in offline.cover.patch(group).tolist()])
                unknowns = np.flatnonzero(
                    np.bincount(held, minlength=len(sums)) == self._multiplicity
                )
                sides = np.zeros((len(unknowns), loads.shape[1]))
                for member in offline.cover.groups[group].tolist():
                    share = shares[self._share_rows[member]]
                    sides[np.searchsorted(unknowns, self._nodes[member][: len(share)])] += share
                if sides.any() or group in self._states:
                    sums[unknowns] += np.column_stack(
                        list(self._evolve(group, unknowns, sides, first))
                    )
        return broken.read(self._sums.add(sums[: self._fine_nodes]))

    def _evolve(
        self, group: int, unknowns: Indices, sides: Floats, first: bool
    ) -> Iterator[Floats]:
        operator, mass = (part[unknowns][:, unknowns] for part in (self._operator, self._mass))
        # A unit diagonal keeps PETSc's pivot tolerance free of the contrast and the units.
        scale = np.abs(operator.diagonal()) ** -0.5
        state = self._states.get(group, np.zeros(len(unknowns)))
        defaults = (
            MUMPS if len(unknowns) > LARGE_PATCH else {"ksp_type": "preonly", "pc_type": "lu"}
        )
        options = self._offline.options.scope("patch", defaults)
        with Solver(
            serial_matrix(scaled(operator if first else operator + mass, scale)), options
        ) as solver:
            for level, side in enumerate(sides.T):
                if first and level == 1:
                    solver.refill(serial_matrix(scaled(operator + mass, scale)))
                state = scale * solver.solve(scale * (side + mass @ state))
                yield state
        self._states[group] = state

    def _merge(self, halo: dict[int, tuple]) -> None:
        """Sum the halo's elements into one matrix, of which each patch's is a submatrix."""
        broken = self._offline.broken
        empty = np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), *[sp.csr_array((0, 0))] * 2
        listed, multiplicity, copies, operators, masses = zip(empty, *halo.values(), strict=True)
        numbers, nodes = np.unique(np.concatenate(listed), return_inverse=True)
        self._nodes = dict(
            zip(halo, np.split(nodes, np.cumsum([len(n) for n in listed]))[1:], strict=False)
        )
        self._multiplicity = np.zeros(len(numbers), int)
        self._multiplicity[nodes] = np.concatenate(multiplicity)
        merge = sp.csr_array(
            (np.ones(len(nodes)), (np.arange(len(nodes)), nodes)), (len(nodes), len(numbers))
        )
        self._operator, self._mass = (
            sp.csr_array(merge.T @ sp.block_diag(parts, format="csr") @ merge)
            for parts in (operators, masses)
        )
        ends = np.cumsum([len(c) for c in copies]).tolist()
        self._share_rows = {e: slice(a, b) for e, a, b in zip(halo, ends, ends[1:], strict=False)}
        self._shares = Gather(broken.comm, broken.size, np.concatenate(copies))
        self._fine_nodes = int(np.searchsorted(numbers, broken.grid.nodes.size_global))
        self._sums = Gather(broken.comm, broken.grid.nodes.size_local, numbers[: self._fine_nodes])
