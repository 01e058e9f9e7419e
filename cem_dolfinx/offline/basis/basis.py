"""The multiscale basis Ψ, and the correctors that share its patch solves."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.operators import Term
from cem_dolfinx.offline.basis.conforming_modes import conforming_modes
from cem_dolfinx.offline.basis.correctors import Correction, Correctors
from cem_dolfinx.offline.basis.tiles import Tile, TileElement, tiling
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.offline.patches.condensation import CondensedElement, CondensedElements
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.offline.patches.patch_solver import Columns, PatchSolver
from cem_dolfinx.parallel import Floats, Indices, Mask, distinct, total
from cem_dolfinx.progress import Progress
from cem_dolfinx.solvers import one_thread

#: The memory in which a rank keeps the solutions of its patches for updates, in bytes.
SOLUTION_MEMORY = 300 * 2**20
#: `Basis.matrix` is formed if it has at most so many entries for each element, and so many in all.
SMALL_ELEMENT, MOST_ENTRIES = 30_000, 10**7

#: For each group, the global numbers of this rank's nodes in its patch, and the solutions there.
type SolutionsByGroup = Mapping[int, tuple[Indices, Columns]]


@dataclass(frozen=True, eq=False)
class PatchSolutions:
    """The patches' solutions, kept so that an update can sum them again without solving.

    Attributes:
        parts: The solutions by group: the columns of the basis, then those of the correctors.
            Empty if they exceed `SOLUTION_MEMORY`, as an update would gain little from a few.
        correctors: The correctors that were summed from the solutions.
    """

    parts: SolutionsByGroup
    correctors: Correctors


@dataclass(frozen=True, eq=False)
class Basis:
    """The basis functions on this rank's elements. Coarse vectors are whole on every rank.

    Columns run through the groups, and within a group through the modes of its elements.

    Attributes:
        condensed: This rank's elements, which extend coordinates to their interiors.
        size: The number of basis functions.
        first: The column of every element's first mode.
        enriched: The group of each function that enrichment added, in the last columns.
        tiles: The coordinates of the functions.
        reached: For each group, the places in ``tiles`` of the tiles that its patch reaches.
    """

    condensed: CondensedElements
    size: int
    first: Indices
    enriched: Indices
    tiles: list[Tile]
    reached: Mapping[int, list[int]]

    def members(self) -> Iterator[tuple[Tile, TileElement]]:
        """Each element of this rank, with its tile."""
        return ((tile, member) for tile in self.tiles for member in tile.members)

    def holds(self, elements: Indices) -> Mask:
        """Whether each of some elements lies in one of this rank's tiles."""
        return np.isin(elements, [member.element.index for _, member in self.members()])

    def add(self, group: int, nodes: Indices, solutions: Columns) -> None:
        """While the basis is built, add the solutions on a group's patch to their functions."""
        for place in self.reached[group]:
            self.tiles[place].add(nodes, solutions)

    @one_thread()
    def prolong(self, coarse: Floats) -> Floats:
        """Ψc, as a broken function."""
        fine = np.zeros((self.condensed.broken.size, *coarse.shape[1:]))
        for tile in self.tiles:
            values = tile.values @ coarse[tile.columns]
            for member in tile.members:
                element, coordinates = member.element, values[member.rows]
                fine[element.interior] = member.extend(coordinates)
                fine[element.interface] = coordinates[: len(element.schur)]
        return fine

    @one_thread()
    def restrict(self, loads: Floats) -> Floats:
        """Ψᵀ of broken loads."""
        coarse = np.zeros((self.size, *loads.shape[1:]))
        for tile in self.tiles:
            values = np.zeros((len(tile.values), *loads.shape[1:]))
            for member in tile.members:
                if loads[member.element.free].any():  # probes are zero on most
                    values[member.rows] += member.moments(loads)
            if values.any():
                coarse[tile.columns] += tile.values.T @ values
        return total(self.condensed.broken.comm, coarse)

    @cached_property
    def matrix(self) -> sp.csr_array | None:
        """Ψ on this rank's rows of a broken array, if products with it beat `prolong`; else None.

        They do for small elements, where the loop over those costs more than its arithmetic.
        """
        size, members = self.condensed.broken.size, list(self.members())
        used = [tile.values[member.rows].any(axis=0) for tile, member in members]
        lengths = [member.element.free.stop - member.element.free.start for _, member in members]
        entries = sum(n * int(columns.sum()) for n, columns in zip(lengths, used, strict=True))
        if not 0 < entries <= min(SMALL_ELEMENT * len(members), MOST_ENTRIES):
            return None
        parts = []
        for (tile, member), columns in zip(members, used, strict=True):
            element, coordinates = member.element, tile.values[member.rows][:, columns]
            values = np.vstack([member.extend(coordinates), coordinates[: len(element.schur)]])
            rows, numbers = np.meshgrid(np.r_[element.free], tile.columns[columns], indexing="ij")
            parts.append((values.ravel(), rows.ravel(), numbers.ravel()))
        values, rows, numbers = map(np.concatenate, zip(*parts, strict=True))
        places = rows.astype(np.int32), numbers.astype(np.int32)
        return sp.csr_array((values, places), (size, self.size))

    def blocks(self, term: Term, known: Mapping[int, Floats]) -> Iterator[tuple[Indices, Floats]]:
        """Each tile's summand of ΨᵀAΨ, as its columns and a dense block, for the term's matrix A.

        Blocks that are ``known``, by the place of their tile, are not computed again.
        """
        condensed = self.condensed.operator.terms == ((term, 1.0),)
        matrix = term.matrix  # may assemble, which a rank without tiles must join in
        for index, tile in enumerate(self.tiles):
            block = known[index] if index in known else tile.block(matrix, condensed=condensed)
            yield tile.columns, block


def basis_and_correctors(
    discrete: DiscreteProblem,
    auxiliary: AuxiliarySpace,
    patches: PatchSolver,
    loads: Floats,
    progress: Progress,
) -> tuple[Basis, PatchSolutions]:
    """Solve (5) for every mode φ, and with the same factorisations `correct` some broken loads.

        B(ψ, v) := 𝒜(ψ, v) + s(πψ, πv) = s(φ, πv)   for all v on the patch of φ's element.

    For a stable cover, ψ is φ made conforming plus such solutions: see `conforming_modes`.
    """
    basis = blank_basis(patches.condensed, patches.cover, auxiliary.counts)
    every = np.ones(len(patches.cover.groups), bool)
    return basis, fill_basis(basis, discrete, auxiliary, patches, loads, every, {}, progress)


def fill_basis(
    basis: Basis,
    discrete: DiscreteProblem,
    auxiliary: AuxiliarySpace,
    patches: PatchSolver,
    loads: Floats,
    solved: Mask,
    known: SolutionsByGroup,
    progress: Progress,
) -> PatchSolutions:
    """Sum the patches' solutions into the tiles of a blank basis, and into correctors of ``loads``.

    The patches of the ``solved`` groups are solved here. The solutions of all other patches that
    reach the tiles must be ``known``. The correctors are valid only on the elements of the tiles.
    """
    broken, loaded = patches.broken, patches.cover.spread(solved)
    chosen = loaded | (broken.of_all(basis.holds(broken.owned)) > 0)
    sides = mode_sides(discrete, auxiliary, patches, basis.first, basis.tiles, chosen)
    correction = Correction(patches, loads, basis.size, chosen)
    kept, room = {}, SOLUTION_MEMORY

    def receive(group: int, nodes: Indices, solutions: Columns) -> None:
        nonlocal room
        if group in basis.reached:
            functions, correctors = solutions.split(basis.size)
            basis.add(group, nodes, functions)
            correction.add(group, nodes, correctors)
        kept[group], room = (nodes, solutions), room - solutions.values.nbytes
        if room < 0:
            kept.clear()

    sides = {i: sides.pop(i) + load for i, load in correction.interface_loads.items() if loaded[i]}
    patches.sweep(sides, receive, progress)
    for group, (nodes, solutions) in known.items():
        if not solved[group]:
            receive(group, nodes, solutions)
    return PatchSolutions(kept, correction.result())


def mode_sides(
    discrete: DiscreteProblem,
    auxiliary: AuxiliarySpace,
    patches: PatchSolver,
    first: Indices,
    tiles: Iterable[Tile],
    chosen: Mask,
) -> dict[int, Columns]:
    """The right sides of (5), s(φ, πv), on the interfaces of this rank's ``chosen`` elements.

    ``first`` is the column of every element's first mode. For a stable cover, the sides lose
    B_K(v_j, v) of the conforming modes v_j, and the v_j are written into the blank ``tiles``, whose
    elements must all be chosen.
    """
    elements = [element for element in patches.elements if chosen[element.index]]
    sides = {
        e.index: Columns(first[e.index] + np.arange(e.mode_loads.shape[1]), e.mode_loads)
        for e in elements
    }
    if patches.cover.is_stable:
        diagonal = discrete.diffusion.diagonal
        conforming = conforming_modes(auxiliary, diagonal, first, chosen)
        for tile in tiles:
            for member in tile.members:
                tile.put(member, conforming[member.element.index])
        for element in elements:
            v = conforming.pop(element.index)
            sides[element.index] += Columns(v.numbers, element.schur @ -v.values)
    return sides


def blank_basis(
    condensed: CondensedElements,
    cover: Cover,
    counts: Indices,
    enriched: Indices | None = None,
    bubbles: Mapping[int, Floats] | None = None,
    parts: Sequence[Sequence[CondensedElement]] | None = None,
) -> Basis:
    """A basis whose interface values are still zero.

    Args:
        condensed: This rank's elements.
        cover: The patches.
        counts: The number of modes of every element.
        enriched: The group of each function that enrichment added.
        bubbles: The interior parts of the added functions, on each element of this rank.
        parts: The elements of each tile, for a basis of only some tiles.
    """
    enriched = np.zeros(0, int) if enriched is None else enriched
    members, first = np.concatenate(cover.groups), np.empty(len(counts), int)
    first[members] = np.cumsum(counts[members]) - counts[members]
    size, group_of = int(counts.sum()), cover.spread(np.arange(len(cover.groups)))

    def functions(elements: Indices, groups: Indices) -> Indices:
        """The columns of some elements' modes, and of the functions added to some groups."""
        lengths = counts[elements]
        modes = np.repeat(first[elements] - np.cumsum(lengths) + lengths, lengths)
        added = size + np.flatnonzero((enriched[:, None] == groups).any(axis=1))
        return np.sort(np.append(modes + np.arange(len(modes)), added))

    tiles, reached = [], defaultdict(list)
    for elements in tiling(cover, condensed.elements) if parts is None else parts:
        own = {
            e.index: Columns(
                functions(np.array([e.index]), group_of[[e.index]]),
                bubbles[e.index] if bubbles else e.inner_loads[:, :0],
            )
            for e in elements
        }
        groups = distinct(cover.covering(element.index) for element in elements)
        columns = functions(cover.sources(groups), groups)
        tiles.append(Tile.blank(elements, condensed.broken.numbers, columns, own))
        for group in groups.tolist():
            reached[group].append(len(tiles) - 1)
    return Basis(condensed, size + len(enriched), first, enriched, tiles, reached)
