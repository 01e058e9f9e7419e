"""How the basis is stored: dense arrays of its coordinates on sets of neighbouring elements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.kernels.dense import add_block
from cem_dolfinx.offline.partition.elements import bisect
from cem_dolfinx.offline.patches.condensation import CondensedElement
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.offline.patches.patch_solver import Columns
from cem_dolfinx.parallel import Floats, Indices, distinct, places_in

#: On average, a tile's element lies in at least this share of the patches that reach the tile.
DENSITY = 0.85
#: A tile has at most this many elements.
TILE_ELEMENTS = 32


@dataclass(frozen=True, eq=False)
class TileElement:
    """A condensed element, with the place of its coordinates in a tile.

    Attributes:
        element: The element, with the map from its coordinates to its interior.
        rows: The tile's rows for the element's coordinates: interface nodes, modes, then bubbles.
        bubbles: The interior parts of the functions that enrichment gave the element's group.
    """

    element: CondensedElement
    rows: Indices
    bubbles: Floats

    @cached_property
    def interface(self) -> Indices:
        """The tile's rows for the element's interface nodes."""
        return self.rows[: len(self.element.schur)]

    def extend(self, coordinates: Floats) -> Floats:
        """The values in the element's interior of the functions with these coordinates."""
        if not (count := self.bubbles.shape[1]):
            return self.element.extend(coordinates)
        return self.element.extend(coordinates[:-count]) + self.bubbles @ coordinates[-count:]

    def moments(self, loads: Floats) -> Floats:
        """Eᵀ of broken loads, where E takes coordinates to values at the element's free nodes."""
        moments = self.element.moments(loads)
        if not self.bubbles.shape[1]:
            return moments
        return np.concatenate([moments, self.bubbles.T @ loads[self.element.interior]])

    def reduced(self, matrix: sp.csr_array, *, condensed: bool) -> Floats:
        """EᵀAE for a broken matrix A, where E takes coordinates to values at the free nodes.

        ``condensed`` says that the element was condensed with this very A, which is faster.
        """
        element = self.element
        if condensed and not self.bubbles.shape[1]:
            return element.reduced()
        extension, outer = self.extend(np.eye(len(self.rows))), len(element.schur)
        functions = np.vstack([extension, np.eye(outer, extension.shape[1])])
        images = matrix[element.free, element.free] @ functions
        reduced = extension.T @ images[: len(extension)]
        reduced[:outer] += images[len(extension) :]
        return reduced


@dataclass(frozen=True, eq=False)
class Tile:
    """Neighbouring elements that lie in nearly the same patches, with one dense array for all.

    Attributes:
        members: The elements of the tile.
        nodes: The global numbers of the interface nodes, ascending. These have the first rows.
        columns: The numbers of the basis functions that may be nonzero here, ascending.
        values: The coordinates of the basis functions, with a column for each.
    """

    members: list[TileElement]
    nodes: Indices
    columns: Indices
    values: Floats

    @staticmethod
    def blank(
        elements: Sequence[CondensedElement],
        numbers: Indices,
        columns: Indices,
        own: Mapping[int, Columns],
    ) -> "Tile":
        """A tile whose interface values are still zero.

        Args:
            elements: The elements of the tile.
            numbers: The global node of each row of a broken array.
            columns: The numbers of the basis functions that may be nonzero on the tile.
            own: For each element, the functions that its last coordinates stand for, and the
                bubbles of those that are not modes.
        """
        interfaces = [numbers[element.interface] for element in elements]
        nodes, owns = distinct(interfaces), [own[element.index] for element in elements]
        starts = len(nodes) + np.cumsum([0, *(len(each.numbers) for each in owns)])
        values = np.zeros((starts[-1], len(columns)))
        units = np.searchsorted(columns, np.concatenate([each.numbers for each in owns]))
        values[np.arange(len(nodes), starts[-1]), units] = 1
        members = []
        for element, at, each, start in zip(elements, interfaces, owns, starts, strict=False):
            rows = np.append(np.searchsorted(nodes, at), start + np.arange(len(each.numbers)))
            members.append(TileElement(element, rows, each.values))
        return Tile(members, nodes, columns, values)

    def add(self, nodes: Indices, functions: Columns) -> None:
        """Add to the values of some functions at some nodes, which may lie in other tiles too."""
        rows = places_in(nodes, self.nodes)
        columns = np.searchsorted(self.columns, functions.numbers)
        found = np.flatnonzero(rows >= 0)
        add_block(self.values, found, columns, functions.values[rows[found]])

    def block(self, matrix: sp.csr_array, *, condensed: bool) -> Floats:
        """The tile's summand of ΨᵀAΨ. ``condensed`` says if A is the one that was condensed."""
        images, every = np.zeros_like(self.values), np.arange(len(self.columns))
        for member in self.members:
            reduced = member.reduced(matrix, condensed=condensed)
            add_block(images, member.rows, every, reduced @ self.values[member.rows])
        return self.values.T @ images

    def put(self, member: TileElement, functions: Columns) -> None:
        """Set the values of some functions on the interface of one element."""
        columns = np.searchsorted(self.columns, functions.numbers)
        self.values[np.ix_(member.interface, columns)] = functions.values


def tiling(cover: Cover, elements: list[CondensedElement]) -> list[list[CondensedElement]]:
    """Group elements into tiles: halve them until each part meets `DENSITY` and `TILE_ELEMENTS`.

    Where density is lacking, elements that lie in the same patches stay together.
    """
    if len(elements) <= 1:
        return [elements] if elements else []
    covers = [cover.covering(element.index) for element in elements]
    dense = sum(map(len, covers)) >= DENSITY * len(elements) * len(distinct(covers))
    if dense and len(elements) <= TILE_ELEMENTS:
        return [elements]
    points = cover.partition.lattice[[element.index for element in elements]]
    if not dense:
        known: dict[bytes, int] = {}
        kinds = np.array([known.setdefault(groups.tobytes(), len(known)) for groups in covers])
        weights = np.bincount(kinds)
        centres = np.column_stack([np.bincount(kinds, x) / weights for x in points.T])
        sides = bisect(centres, weights, 2)[kinds]
    else:
        sides = bisect(points, np.ones(len(points)), 2)
    halves = ([e for e, s in zip(elements, sides, strict=True) if s == side] for side in (0, 1))
    return [part for half in halves for part in tiling(cover, half)]
