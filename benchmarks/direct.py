"""Our own direct solvers against MUMPS behind a KSP. Each returns both seconds, and their gap."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.clock import in_turns
from cem_dolfinx.kernels.banded import BandedSolver
from cem_dolfinx.offline.basis.basis import mode_sides
from cem_dolfinx.offline.patches.patch_solver import PatchSolver
from cem_dolfinx.offline.result import Offline
from cem_dolfinx.parallel import Floats
from cem_dolfinx.solvers import MUMPS, Options, Solver, serial_matrix


def on_patches(offline: Offline, samples: int) -> list[float]:
    """Factorise some patches from the middle of the domain, and solve for their groups' modes."""
    cover, basis = offline.cover, offline.basis
    middle = np.abs(np.arange(len(cover.groups)) - len(cover.groups) // 2) <= samples // 2
    chosen = cover.spread(middle)
    sides = mode_sides(
        offline.discrete, offline.auxiliary, offline.patches, basis.first, [], chosen
    )

    def solutions(patches: PatchSolver) -> list[Floats]:
        return [solved.values for *_, solved in patches.solutions(sides)]

    mumps = {f"patch_{key}": value for key, value in MUMPS.items()}
    both = (PatchSolver(basis.condensed, cover, Options(given=given)) for given in ({}, mumps))
    return _compared(*(partial(solutions, patches) for patches in both))


def on_interiors(offline: Offline, samples: int = 30) -> list[float]:
    """Factorise the interiors of a few elements, and solve for each node of their interfaces."""
    matrix, elements = offline.discrete.operator.matrix, offline.basis.condensed.elements
    systems = [
        (matrix[e.interior, e.interior], matrix[e.interior, e.interface].toarray())
        for e in elements[len(elements) // 2 :][:samples]
    ]

    def ours() -> list[Floats]:
        return [BandedSolver(a, np.arange(len(sides))).solve(sides) for a, sides in systems]

    def mumps() -> list[Floats]:
        options = Options().scope("interior", MUMPS)
        return [Solver(serial_matrix(a), options).solve(sides) for a, sides in systems]

    return _compared(ours, mumps)


def _compared(ours: Callable[[], list[Floats]], mumps: Callable[[], list[Floats]]) -> list[float]:
    pairs = zip(ours(), mumps(), strict=True)
    gap = max(float(np.abs(x - y).max() / np.abs(y).max()) for x, y in pairs)
    return [*in_turns(ours, mumps), gap]
