"""Local updates: the offline stage of a problem that differs in places from an earlier one.

A change travels only so far. It alters the modes and the Schur complements of its elements, the
solutions on the patches that hold those, and the tiles that those patches reach. Each of these is
computed again from its inputs, and never by subtracting what it was. So rounding cannot build up.
"""

from dataclasses import replace

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.offline.basis.basis import Basis, blank_basis, fill_basis
from cem_dolfinx.offline.modes.auxiliary_space import (
    AuxiliarySpace,
    check_settings,
    element_modes,
    spectral_pencil,
)
from cem_dolfinx.offline.patches.condensation import condense
from cem_dolfinx.offline.patches.patch_solver import Columns
from cem_dolfinx.offline.result import Offline
from cem_dolfinx.parallel import Floats, Indices, Mask, total
from cem_dolfinx.progress import Progress
from cem_dolfinx.solvers import Options


def updated_modes(
    old: Offline, discrete: DiscreteProblem, options: Options, progress: Progress
) -> tuple[AuxiliarySpace, Mask]:
    """The auxiliary space of a new problem, and a mask of the elements whose form B changed.

    The matrices themselves are compared, so no way in which a coefficient acts can be overlooked.
    """
    broken, settings, partition = discrete.broken, old.settings, old.partition.on(discrete.grid)
    check_settings(discrete, settings)
    before = old.auxiliary.pencil or spectral_pencil(old.discrete, old.partition, settings)
    pencil = spectral_pencil(discrete, partition, settings)
    changed = broken.differing(before[0], pencil[0]) | broken.differing(before[1], pencil[1])
    settings = replace(settings, layers=old.cover.layers)  # the automatic modes depend on them
    modes = element_modes(discrete, pencil, changed, settings, options, progress)
    changed |= broken.differing(old.discrete.operator.matrix, discrete.operator.matrix)
    changed |= broken.differing(old.discrete.diffusion.matrix, discrete.diffusion.matrix)
    return AuxiliarySpace.of(broken, partition, {**old.auxiliary.modes, **modes}, pencil), changed


def updated_offline(
    old: Offline,
    discrete: DiscreteProblem,
    auxiliary: AuxiliarySpace,
    changed: Mask,
    loads: Floats,
    progress: Progress,
) -> Offline:
    """Redo the condensation and the basis of ``old`` for a new problem, as far as changes reach.

    ``changed`` marks the elements with another form B, and ``loads`` are the broken loads whose
    correctors are wanted. A tile that no change reaches shares its values with the old one.
    """
    cover, kept = old.cover, old.patch_solutions
    unchanged = {e.index: e for e in old.basis.condensed.elements if not changed[e.index]}
    condensed = condense(discrete.operator, auxiliary, progress, unchanged)
    stale = cover.patches @ changed
    patches = old.patches.updated(condensed, stale)
    reloaded = _reloaded(old, loads)
    stale |= np.array([reloaded[members].any() for members in cover.groups])

    # A blank basis of only those tiles that the patches of the stale groups reach.
    elements, touched = {e.index: e for e in condensed.elements}, cover.patches.T @ stale
    members = [[elements[m.element.index] for m in tile.members] for tile in old.basis.tiles]
    redone = [place for place, m in enumerate(members) if any(touched[e.index] for e in m)]
    part = blank_basis(condensed, cover, auxiliary.counts, parts=[members[p] for p in redone])
    columns = _new_columns(old, part, loads.shape[1])
    known = {
        group: (nodes, Columns(columns[solutions.numbers], solutions.values))
        for group, (nodes, solutions) in (kept.parts if kept else {}).items()
        if not stale[group]
    }

    # These tiles need the solutions of other patches too, and not all may have been kept.
    missing = np.isin(np.arange(len(stale)), [g for g in part.reached if g not in known])
    solved = stale | (total(discrete.comm, missing.astype(int)) > 0)
    new = fill_basis(part, discrete, auxiliary, patches, loads, solved, known, progress)

    # Everywhere else, the old correctors and tiles still hold.
    broken = discrete.broken
    if kept and (is_old := ~part.holds(broken.owned)).any():
        rows = np.repeat(is_old, broken.bounds[:, 3] - broken.bounds[:, 0])
        np.copyto(new.correctors.values, kept.correctors.values, where=rows[:, None])
    tiles = [replace(tile, columns=columns[tile.columns]) for tile in old.basis.tiles]
    for place, tile in zip(redone, part.tiles, strict=True):
        tiles[place] = tile
    basis = replace(part, tiles=tiles, reached=old.basis.reached)
    stages = auxiliary.partition, discrete, auxiliary, old.layout, patches, basis, new
    return Offline(old.settings, *stages)


def _reloaded(old: Offline, loads: Floats) -> Mask:
    """A mask of the elements on which ``loads`` differ from those of the old correctors."""
    if old.patch_solutions is None or old.patch_solutions.correctors.loads.shape != loads.shape:
        return np.ones(old.partition.count, bool)
    return old.discrete.broken.holding(np.nonzero(old.patch_solutions.correctors.loads != loads)[0])


def _new_columns(old: Offline, new: Basis, loads: int) -> Indices:
    """The new number of each old column: of the basis, and then of so many ``loads``.

    A number is meaningful only where the column's element has as many modes as before.
    """
    order = np.argsort(old.basis.first)
    shifts = np.repeat((new.first - old.basis.first)[order], old.auxiliary.counts[order])
    return np.append(np.arange(old.basis.size) + shifts, new.size + np.arange(loads))
