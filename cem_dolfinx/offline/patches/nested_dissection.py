"""Nested dissection of a patch with dense fronts: a direct solver for the condensed system."""

from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from petsc4py import PETSc

from cem_dolfinx.kernels.dense import add_block, invert, subtract_product
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.parallel import Floats, Indices, Mask

#: A set of elements is merged in one front if it has no more elements and nodes than these.
LEAF_ELEMENTS, LEAF_NODES = 16, 520
#: A front of at most this many nodes is summed as one matrix, and a larger one in its quarters.
SMALL_FRONT = 300
#: A block that several patches hold is made once for all, if it has no more open nodes than this.
COMMON_NODES = 800
#: The memory for blocks that the next patches may share, in bytes.
SHARED_MEMORY = 160 * 2**20
#: A block of a deep patch is kept for sharing only up to these bytes, so that many find room.
LARGEST_SHARED = SHARED_MEMORY // 32


@dataclass(frozen=True, slots=True)
class Front:
    """One step of block LU on [[A, B], [C, D]]: it eliminates A, and leaves D − C A⁻¹B.

    Attributes:
        done: The nodes of A, which are eliminated.
        open: The nodes of D, which later fronts eliminate.
    """

    done: Indices
    open: Indices
    inverse: Floats  # A⁻¹
    upper: Floats  # A⁻¹B
    lower: Floats  # C

    @property
    def nbytes(self) -> int:
        """The bytes of the front's three matrices."""
        return self.inverse.nbytes + self.upper.nbytes + self.lower.nbytes


@dataclass(frozen=True, slots=True)
class Block:
    """A set of elements, condensed to the nodes that it shares with others.

    Attributes:
        nodes: The shared (open) nodes, by their numbers in the halo.
        seen: How many of the set's elements hold each open node.
        schur: The Schur complement on the open nodes.
        fronts: The steps that eliminated the set's other nodes, in order.
        nbytes: The bytes of the fronts.
    """

    nodes: Indices
    seen: np.ndarray
    schur: Floats
    fronts: tuple[Front, ...] = ()
    nbytes: int = 0

    @property
    def all_bytes(self) -> int:
        """The bytes of the fronts and the Schur complement."""
        return self.nbytes + self.schur.nbytes


def is_deep(layers: int, width: int) -> bool:
    """Whether patches are over two groups across, for groups that are ``width`` elements wide."""
    return 2 * layers > width


class Dissection:
    """Factorises patches, and reuses the blocks of elements that neighbouring patches share.

    Elements that all lie in the same patches make a *common* block. Its whole outline stays open,
    so it serves each of those patches, wherever their rims are. In *deep* patches, over two groups
    across, such sets are small. There any block is reused if the rim meets it as before.

    Args:
        cover: The patches.
        elements: The block of each element that the patches hold.
        multiplicity: For each node, the number of elements of the whole mesh that hold it.
    """

    def __init__(self, cover: Cover, elements: Mapping[int, Block], multiplicity: Indices) -> None:
        self._cover, self._elements, self._multiplicity = cover, elements, multiplicity
        self._shared: OrderedDict[bytes, Block] = OrderedDict()
        self._shared_bytes = 0
        self._everywhere = np.ones(len(multiplicity), bool)
        self._is_deep = is_deep(cover.layers, cover.period)

    def factorise(self, patch: Indices, unknown: Mask) -> tuple[Front, ...]:
        """The fronts of a patch, whose unknowns are marked among all nodes."""
        return self._block(patch, unknown).fronts

    def _block(self, elements: Indices, unknown: Mask) -> Block:
        """The `Block` of some elements: one that an earlier patch left, or else a new one."""
        if unknown is self._everywhere:  # within a common block, which is remembered as a whole
            return self._dissect(elements, unknown)
        nodes = np.concatenate([self._elements[element].nodes for element in elements.tolist()])
        if is_common := not self._is_deep and self._is_common(elements, nodes):
            unknown = self._everywhere
        key = elements.tobytes() + np.packbits(unknown[nodes]).tobytes()
        if key in self._shared:
            self._shared.move_to_end(key)
            return self._shared[key]
        block = self._dissect(elements, unknown)
        if is_common or (self._is_deep and block.all_bytes <= LARGEST_SHARED):
            self._remember(key, block)
        return block

    def _is_common(self, elements: Indices, nodes: Indices) -> bool:
        """Whether elements all lie in the same two or more patches, and have few open nodes."""
        coverings = map(self._cover.covering, elements.tolist())
        groups = next(coverings)
        if len(groups) < 2 or any(other.tobytes() != groups.tobytes() for other in coverings):
            return False
        nodes, seen = np.unique(nodes, return_counts=True)
        return bool(np.sum(seen < self._multiplicity[nodes]) <= COMMON_NODES)

    def _dissect(self, elements: Indices, unknown: Mask) -> Block:
        """Merge the blocks of two halves of some elements, or of each if they are few."""
        parts = [self._elements[element] for element in elements.tolist()]
        nodes = sum(len(part.nodes) for part in parts)
        if len(parts) > 2 and (len(parts) > LEAF_ELEMENTS or nodes > LEAF_NODES):
            low = self._low_side(elements)
            parts = [
                self._block(half, unknown) if len(half) > 1 else self._elements[int(half[0])]
                for half in (elements[low], elements[~low])
            ]
        return self._merge(elements, parts, unknown)

    def _merge(self, elements: Indices, parts: list[Block], unknown: Mask) -> Block:
        """Sum the blocks of some elements, and eliminate the nodes that no other element holds."""
        listed = np.concatenate([part.nodes for part in parts])
        nodes, first, position = np.unique(listed, return_index=True, return_inverse=True)
        seen = np.bincount(position, np.concatenate([part.seen for part in parts]), len(nodes))
        # A node is done, open, or held at zero. The open ones go side by side of the elements'
        # box, so that the next merges move long runs.
        status = np.where(unknown[nodes], seen < self._multiplicity[nodes], 2)
        points = self._cover.partition.lattice[elements]
        beyond = self._reach[nodes] > np.concatenate([points.max(axis=0), -points.min(axis=0)])
        order = np.lexsort((first, np.packbits(beyond, axis=1)[:, 0], status))
        done, size = np.searchsorted(status[order], [1, 2]).tolist()
        place = np.full(len(nodes), -1)
        place[order[:size]] = np.arange(size)

        pivot, upper, lower, schur = _summed(parts, place[position], done, size)
        upper = invert(pivot) @ upper
        subtract_product(schur, lower, upper)
        kept = order[done:size]
        front = Front(nodes[order[:done]], nodes[kept], pivot, upper, lower)
        fronts = (*(earlier for part in parts for earlier in part.fronts), front)
        nbytes = front.nbytes + sum(part.nbytes for part in parts)
        return Block(nodes[kept], seen[kept], schur, fronts, nbytes)

    @cached_property
    def _reach(self) -> Indices:
        """For each node, the highest lattice coordinates of its elements, and minus the lowest."""
        lattice = self._cover.partition.lattice
        reach = np.full((len(self._multiplicity), 2 * lattice.shape[1]), -lattice.max())
        for element, block in self._elements.items():
            signed = np.concatenate([lattice[element], -lattice[element]])
            reach[block.nodes] = np.maximum(reach[block.nodes], signed)
        return reach

    def _low_side(self, elements: Indices) -> Mask:
        """Which elements lie below a cut near the middle of their longest side.

        Of such cuts it prefers one that other patches make too, so that they can share blocks.
        """
        points = self._cover.partition.lattice[elements]
        along = points[:, np.argmax(points.max(axis=0) - points.min(axis=0))]
        ranked = np.sort(along).tolist()
        third = len(ranked) // 3
        middle = range(ranked[third], ranked[-third - 1] + 2)
        cuts = [c for c in middle if ranked[0] < c <= ranked[-1]]
        if not cuts:
            return np.arange(len(elements)) < len(elements) // 2
        cuts.sort(key=lambda c: abs(2 * bisect_left(ranked, c) - len(ranked)))
        if points.shape[1] == 3 and len(elements) > LEAF_ELEMENTS:  # too large to be shared
            return along < cuts[0]
        return along < max(cuts, key=self._merit)

    def _merit(self, cut: int) -> tuple[bool, int]:
        """A sort key for cuts of the lattice, larger for those that more patches would make.

        The best cuts follow the rims of patches. In deep patches they follow the borders of groups,
        and among those the multiples of high powers of 2.
        """
        period, layers = self._cover.period, self._cover.layers
        if not self._is_deep:
            return (cut - layers) % period == 0, (cut + layers) % period == 0
        group, rest = divmod(cut, period)
        number = rest or group
        return rest == 0, number & -number  # the largest power of 2 that divides it; 0 for 0

    def _remember(self, key: bytes, block: Block) -> None:
        """Keep a block for later patches, and drop the least recently used beyond the memory."""
        self._shared[key] = block
        self._shared_bytes += block.all_bytes
        while self._shared_bytes > SHARED_MEMORY:
            _, oldest = self._shared.popitem(last=False)
            self._shared_bytes -= oldest.all_bytes


class FrontalSolver:
    """The fronts of a patch as the context of a Python PC: an exact solve."""

    def __init__(self, fronts: tuple[Front, ...], unknown: Mask) -> None:
        # A common block can have open nodes on the rim. They get a last row, which stays zero.
        self._fronts, self._row = fronts, np.where(unknown, np.cumsum(unknown) - 1, -1)

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        """Solve for a vector."""
        result.array_w[:] = self._solve(load.array_r[:, None])[:, 0]

    def matApply(self, pc: PETSc.PC, loads: PETSc.Mat, results: PETSc.Mat) -> None:
        """Solve for the columns of a matrix."""
        results.getDenseArray()[:] = self._solve(loads.getDenseArray(readonly=True))

    def _solve(self, loads: Floats) -> Floats:
        x = np.empty((len(loads) + 1, loads.shape[1]))
        x[:-1], x[-1] = loads, 0
        steps = [(f, self._row[f.done], self._row[f.open]) for f in self._fronts]
        for front, done, open_ in steps:
            load = x[done]
            loaded = np.flatnonzero(load.any(axis=0))  # each load lives on a few elements
            if len(loaded):
                load[:, loaded] = solved = front.inverse @ load.take(loaded, axis=1)
                x[done] = load
                add_block(x, open_, loaded, front.lower @ -solved)
        for front, done, open_ in reversed(steps):
            solved = x[done]
            subtract_product(solved, front.upper, x[open_])
            x[done] = solved
        return x[:-1]


def _summed(parts: list[Block], places: Indices, done: int, size: int) -> list[Floats]:
    """The sum of some blocks, as the quarters A, B, C and D of a `Front`."""
    each = np.split(places, np.cumsum([len(part.nodes) for part in parts[:-1]], dtype=int))
    if size <= SMALL_FRONT:
        matrix = np.zeros((size, size))
        for part, where in zip(parts, each, strict=True):
            add_block(matrix, where, where, part.schur)
        return [matrix[span].copy() for span in product((slice(done), slice(done, size)), repeat=2)]
    quarters = [np.zeros(shape) for shape in product((done, size - done), repeat=2)]
    for part, where in zip(parts, each, strict=True):
        halves = np.where(where < done, where, -1), where - done
        for quarter, (rows, columns) in zip(quarters, product(halves, repeat=2), strict=True):
            add_block(quarter, rows, columns, part.schur)
    return quarters
