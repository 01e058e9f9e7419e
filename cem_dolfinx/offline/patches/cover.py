"""Oversampled patches: which elements each one holds, and which rank solves it."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.offline.partition.elements import Partition, bisect
from cem_dolfinx.parallel import Indices, deliver, distinct
from cem_dolfinx.solvers import row_of

#: Patches are dealt to the ranks by their cost, taken as their cells to this power, by dimension.
COST_EXPONENT = {2: 1.2, 3: 1.8}


class Cover:
    """Groups of elements, each with the patch that grows from it through shared vertices.

    Args:
        partition: The elements.
        groups: The elements of each group.
        layers: The number of layers of elements around a group, the paper's m.
        period: The width of a group on the lattice, which tells where the rims of patches lie.
        is_stable: Whether a patch also solves for the modes of the elements around its group.

    Attributes:
        patches: A row for each group, with the elements of its patch.
        owners: The rank that solves each patch.
        owned: The groups whose patches this rank solves.
    """

    def __init__(
        self,
        partition: Partition,
        groups: Sequence[Indices],
        layers: int,
        period: int = 1,
        *,
        is_stable: bool = False,
    ) -> None:
        self.partition, self.groups, self.layers, self.period = partition, groups, layers, period
        members, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
        shape = len(groups), partition.count
        patches = own = sp.csr_array((np.ones(len(members), bool), members, starts), shape)
        self.is_stable = is_stable
        self._sources = patches @ partition.neighbours if is_stable else patches
        for _ in range(layers):
            patches, before = patches @ partition.neighbours, patches.nnz
            if patches.nnz == before:
                break
        patches.sort_indices()
        self.patches, self._covering = patches, patches.T.tocsr()
        costs = (patches @ partition.cells.astype(float)) ** COST_EXPONENT[partition.grid.dim]
        centres = np.array([partition.lattice[group].mean(axis=0) for group in groups])
        self.owners = bisect(centres, costs, partition.comm.size)
        self.owned = np.flatnonzero(self.owners == partition.comm.rank)
        self._patch_needs, self._group_needs = self._needs(patches), self._needs(own)

    @property
    def is_global(self) -> bool:
        """Whether another layer would add nothing to any patch."""
        return (self.patches @ self.partition.neighbours).nnz == self.patches.nnz

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each element the value of its group."""
        spread = np.empty(self.partition.count, values.dtype)
        spread[np.concatenate(self.groups)] = np.repeat(values, [len(g) for g in self.groups])
        return spread

    def patch(self, group: int) -> Indices:
        """The elements of a group's patch."""
        return row_of(self.patches, group)

    def covering(self, element: int) -> Indices:
        """The groups whose patches hold an element."""
        return row_of(self._covering, element)

    def sources(self, groups: Indices) -> Indices:
        """The elements whose modes the patches of some groups solve for."""
        return distinct(row_of(self._sources, group) for group in groups.tolist())

    def group_of(self, element: int) -> int:
        """The group of an element."""
        return int(self.spread(np.arange(len(self.groups)))[element])

    def layer_of(self, group: int) -> Indices:
        """For each element, its layer in a group's patch: 0 in the group, -1 outside."""
        layer = np.full(self.partition.count, -1)
        layer[self.groups[group]] = 0
        for number in range(1, min(self.layers, len(layer)) + 1):
            layer[(self.partition.neighbours @ (layer >= 0)) & (layer < 0)] = number
        return layer

    def fetch[T](self, items: Mapping[int, T], *, groups_only: bool = False) -> dict[int, T]:
        """Send an item of each of this rank's elements to the ranks whose patches hold it.

        With ``groups_only``, it goes only to the rank of the element's own group. An element may
        lack an item. Returns the items that arrive here, by element.
        """
        parcels = {
            rank: {e: items[e] for e in elements.tolist() if e in items}
            for rank, elements in (self._group_needs if groups_only else self._patch_needs).items()
        }
        arrived = deliver(self.partition.comm, parcels)
        return {element: item for parcel in arrived for element, item in parcel.items()}

    def _needs(self, pattern: sp.csr_array) -> dict[int, Indices]:
        """For each rank, this rank's elements in its rows of a pattern of groups × elements."""
        mine, needs = self.partition.owners == self.partition.comm.rank, {}
        for rank in np.unique(self.owners).tolist():
            elements = distinct([pattern[np.flatnonzero(self.owners == rank)].indices])
            if mine[elements].any():
                needs[rank] = elements[mine[elements]]
        return needs
