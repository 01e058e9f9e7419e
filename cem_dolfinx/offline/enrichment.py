"""Enrichment: further basis functions, which the residual of a solution drives."""

from dataclasses import replace

import numpy as np

from cem_dolfinx.offline.basis.basis import blank_basis
from cem_dolfinx.offline.basis.correctors import Correction
from cem_dolfinx.offline.patches.patch_solver import Columns
from cem_dolfinx.offline.result import Offline
from cem_dolfinx.parallel import Floats
from cem_dolfinx.progress import Progress

#: The groups need hold only 1 − this of their share, so that rounding cannot ask for one too many.
ROUNDING = 1e-12


def enriched(
    offline: Offline, residual: Floats, energies: Floats, fraction: float, progress: Progress
) -> Offline:
    """Give some groups the function ψ with B(ψ, v) = their share of a residual, on their patch.

    Args:
        offline: The space so far.
        residual: The fine residual of a solution, as a broken load.
        energies: The squared error on every element.
        fraction: The enriched groups are the fewest that hold this share of the energies.
        progress: Told of each patch.
    """
    basis, patches, cover = offline.basis, offline.patches, offline.cover
    sums = np.array([energies[group].sum() for group in cover.groups])
    order = np.argsort(-sums)
    needed = np.searchsorted(np.cumsum(sums[order]), fraction * sums.sum() * (1 - ROUNDING)) + 1
    groups = np.sort(order[:needed])
    columns, factors = np.full(len(sums), -1), np.zeros(len(sums))
    columns[groups] = basis.size + np.arange(needed)
    # Scale each new function as those of the modes are, to an energy near 1.
    factors[groups] = 1 / np.sqrt(sums[groups]).clip(min=1e-300)
    columns, factors, shares = cover.spread(columns), cover.spread(factors), residual.copy()
    for index, rows in patches.broken.subdomains():
        shares[rows] *= factors[index]

    correction = Correction(patches, shares[:, None])
    bubbles = {member.element.index: member.bubbles for _, member in basis.members()}
    loads = {}
    for index, load in correction.interface_loads.items():
        loads[index] = Columns(load.numbers + columns[index], load.values)
        if columns[index] >= 0:
            bubbles[index] = np.hstack([bubbles[index], correction.bubbles[index]])
    added = np.append(basis.enriched, groups)
    wider = blank_basis(basis.condensed, cover, offline.auxiliary.counts, added, bubbles)
    for old, new in zip(basis.tiles, wider.tiles, strict=True):
        new.values[: len(old.nodes), : len(old.columns)] = old.values[: len(old.nodes)]
    patches.sweep(loads, wider.add, progress)
    return replace(offline, basis=wider, patch_solutions=None)
