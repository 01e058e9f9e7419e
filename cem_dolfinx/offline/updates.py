"""The stages of a problem that differs in places, from those of another.

A change travels only so far. It alters the modes and the Schur complements of its elements, the
solutions on the patches that hold those, and the tiles that those patches reach. Each of these is
computed again from its inputs, and never by subtracting what it was. So rounding cannot build up.
"""

from dataclasses import replace

import numpy as np

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.offline.basis.basis import Basis, Keeper, PatchSolutions, blank_basis, mode_sides
from cem_dolfinx.offline.basis.correctors import Correction, Correctors
from cem_dolfinx.offline.modes.auxiliary_space import (
    AuxiliarySpace,
    check_settings,
    element_modes,
    spectral_pencil,
)
from cem_dolfinx.offline.patches.condensation import CondensedElements, condensed_element
from cem_dolfinx.offline.patches.patch_solver import Columns, PatchSolver
from cem_dolfinx.offline.result import Offline
from cem_dolfinx.parallel import Floats, Indices, Mask, collective, total
from cem_dolfinx.progress import Progress, tracked
from cem_dolfinx.solvers import Options


def updated_modes(
    old: Offline, discrete: DiscreteProblem, options: Options, progress: Progress
) -> tuple[AuxiliarySpace, Mask]:
    """The auxiliary space of another problem, and which elements have another form B.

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
    """The later stages. A tile that nothing has reached shares its values with the old one.

    Args:
        old: The stages of the earlier problem.
        discrete: The new problem.
        auxiliary: Its modes.
        changed: Which elements have another form B.
        loads: The broken loads whose correctors are wanted.
        progress: Told of each element and patch.
    """
    cover = old.cover
    condensed = _condensed(old.basis.condensed, discrete, auxiliary, changed, progress)
    stale = cover.patches @ changed
    patches = old.patches.updated(condensed, stale)
    reloaded = _reloaded(old, loads)
    stale |= np.array([reloaded[members].any() for members in cover.groups])
    basis, patch_solutions = _basis(old, discrete, auxiliary, patches, stale, loads, progress)
    stages = auxiliary.partition, discrete, auxiliary, old.layout, patches, basis, patch_solutions
    return Offline(old.settings, *stages)


def _condensed(
    old: CondensedElements,
    discrete: DiscreteProblem,
    auxiliary: AuxiliarySpace,
    changed: Mask,
    progress: Progress,
) -> CondensedElements:
    broken, matrix, elements = discrete.broken, discrete.operator.matrix, list(old.elements)
    places = np.flatnonzero(changed[broken.owned]).tolist()
    with collective(broken.comm):
        for place in tracked(places, "condensation", progress):
            index, bounds = elements[place].index, broken.bounds[place]
            elements[place] = condensed_element(index, matrix, bounds, auxiliary.modes[index].loads)
    return CondensedElements(broken, discrete.operator, elements)


def _reloaded(old: Offline, loads: Floats) -> Mask:
    """Which elements have other loads than those of the old patch_solutions."""
    if old.patch_solutions is None or old.patch_solutions.correctors.loads.shape != loads.shape:
        return np.ones(old.partition.count, bool)
    return old.discrete.broken.holding(np.nonzero(old.patch_solutions.correctors.loads != loads)[0])


def _basis(
    old: Offline,
    discrete: DiscreteProblem,
    auxiliary: AuxiliarySpace,
    patches: PatchSolver,
    stale: Mask,
    loads: Floats,
    progress: Progress,
) -> tuple[Basis, PatchSolutions]:
    """As `basis_and_correctors`, on the tiles that the patches of some ``stale`` groups reach."""
    cover, broken = patches.cover, patches.broken
    elements, touched = {e.index: e for e in patches.elements}, cover.patches.T @ stale
    members = [[elements[member.element.index] for member in t.members] for t in old.basis.tiles]
    redone = [place for place, m in enumerate(members) if any(touched[e.index] for e in m)]
    part = blank_basis(
        patches.condensed, cover, auxiliary.counts, parts=[members[place] for place in redone]
    )
    columns = _new_columns(old, part, loads.shape[1])
    known = {
        group: (nodes, Columns(columns[solutions.numbers], solutions.values))
        for group, (nodes, solutions) in (
            old.patch_solutions.parts if old.patch_solutions else {}
        ).items()
        if not stale[group]
    }

    # Those tiles need the solutions of other patches too, and not all may have been kept.
    missing = np.isin(np.arange(len(stale)), [g for g in part.reached if g not in known])
    solved = stale | (total(broken.comm, missing.astype(int)) > 0)
    summed = np.isin(broken.owned, [e.index for place in redone for e in members[place]])
    loaded = cover.spread(solved)
    chosen = loaded | (broken.of_all(summed) > 0)
    sides = mode_sides(discrete, auxiliary, patches, part.first, part.tiles, chosen)
    correction = Correction(patches, loads, part.size, [elements[index] for index in sides])
    keeper = Keeper()

    def receive(group: int, nodes: Indices, solutions: Columns) -> None:
        if group in part.reached:
            functions, correctors = solutions.split(part.size)
            part.add(group, nodes, functions)
            correction.add(group, nodes, correctors)
        keeper.add(group, nodes, solutions)

    both = {i: side + correction.interface_loads[i] for i, side in sides.items() if loaded[i]}
    patches.sweep(both, receive, progress)
    for group, (nodes, solutions) in known.items():
        if not solved[group]:
            receive(group, nodes, solutions)

    values = correction.result().values
    if old.patch_solutions and not summed.all():
        is_old = np.repeat(~summed, broken.bounds[:, 3] - broken.bounds[:, 0])
        np.copyto(values, old.patch_solutions.correctors.values, where=is_old[:, None])
    tiles = [replace(tile, columns=columns[tile.columns]) for tile in old.basis.tiles]
    for place, tile in zip(redone, part.tiles, strict=True):
        tiles[place] = tile
    places = {id(tile): place for place, tile in enumerate(old.basis.tiles)}
    reached = {g: [tiles[places[id(t)]] for t in some] for g, some in old.basis.reached.items()}
    basis = replace(part, tiles=tiles, reached=reached)
    return basis, PatchSolutions(keeper.parts, Correctors(loads, values))


def _new_columns(old: Offline, new: Basis, loads: int) -> Indices:
    """Where each old column goes, if its element has as many modes as before; then the loads'."""
    order = np.argsort(old.basis.first)
    shifts = np.repeat((new.first - old.basis.first)[order], old.auxiliary.counts[order])
    return np.append(np.arange(old.basis.size) + shifts, new.size + np.arange(loads))
