"""The multiscale basis Ψ, stored as the coordinates of its functions on each element."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.offline.cover import Cover
from cem_dolfinx.offline.element import Element
from cem_dolfinx.offline.partition import bisect
from cem_dolfinx.parallel import Floats, Indices, distinct, total
from cem_dolfinx.problem.broken import BrokenSpace
from cem_dolfinx.solvers import one_thread

#: At least this share of a tile's dense array lies in the patches of its columns.
DENSITY = 0.85
#: A tile has at most this many elements.
TILE_ELEMENTS = 32


@dataclass
class Tile:
    """Neighbouring elements that lie in nearly the same patches, with one dense array for all.

    Attributes:
        elements: The elements.
        numbers: The global numbers of their interface nodes, in order.
        rows: For each element, the rows of its coordinates: interface nodes, then its own.
        columns: The basis functions that may be nonzero here, in order.
        values: Their coordinates.
    """

    elements: list[Element]
    numbers: Indices
    rows: list[Indices]
    columns: Indices
    values: Floats


class Basis:
    """The basis functions on this rank's elements. Coarse vectors are whole on every rank.

    Columns run through the groups, and within a group through its elements' own functions: their
    modes, whose number must be given for all elements.

    Attributes:
        size: The number of basis functions.
        enriched: The group of each function that was added later, in the last columns.
        own: For each element of this rank, the columns that its last coordinates stand for.
    """

    def __init__(
        self, cover: Cover, broken: BrokenSpace, elements: Sequence[Element], modes: Indices
    ) -> None:
        self.cover, self.broken, self.elements = cover, broken, elements
        members = np.concatenate(cover.groups)
        self.first = np.empty(len(modes), int)
        self.first[members] = np.cumsum(modes[members]) - modes[members]
        self.size, self.enriched = int(modes.sum()), np.zeros(0, int)
        self.own = {e.index: self.first[e.index] + np.arange(modes[e.index]) for e in elements}
        #: The columns of each group's patch.
        self.columns = [self.first[g[0]] + np.arange(modes[g].sum()) for g in cover.groups]
        self._within = cover.patches.T.tocsr()
        self.tiles = [self._tile(part) for part in self._split(list(elements))]
        self._tiles_of = defaultdict(list)
        for tile in self.tiles:
            for group in self._groups(tile.elements).tolist():
                self._tiles_of[group].append(tile)

    def insert(self, group: int, numbers: Indices, values: Floats) -> None:
        """Store the interface values of a group's last functions, at nodes given in order."""
        columns = self.columns[group][len(self.columns[group]) - values.shape[1] :]
        if not len(numbers):
            return
        for tile in self._tiles_of[group]:
            rows = np.searchsorted(numbers, tile.numbers).clip(max=len(numbers) - 1)
            found = np.flatnonzero(numbers[rows] == tile.numbers)
            start = np.searchsorted(tile.columns, columns[0])
            tile.values[found, start : start + len(columns)] = values[rows[found]]

    def widen(self, groups: Indices, bubbles: dict[int, Floats]) -> None:
        """Add a function for each listed group, with its bubbles on the group's elements."""
        for group in groups.tolist():
            self.columns[group] = np.append(self.columns[group], self.size)
            for index in self.own.keys() & self.cover.groups[group].tolist():
                self.own[index] = np.append(self.own[index], self.size)
            self.size += 1
        self.enriched = np.append(self.enriched, groups)
        for element in self.elements:
            if len(element.schur) + len(self.own[element.index]) > element.extension.shape[1]:
                element.extension = np.hstack([element.extension, bubbles[element.index]])
        for tile in self.tiles:
            wider, nodes = self._tile(tile.elements), len(tile.numbers)
            wider.values[:nodes, : len(tile.columns)] = tile.values[:nodes]
            tile.rows, tile.columns, tile.values = wider.rows, wider.columns, wider.values

    @one_thread()
    def prolong(self, coarse: Floats) -> Floats:
        """Ψc, as a broken function."""
        fine = np.zeros((self.broken.size, *coarse.shape[1:]))
        for tile in self.tiles:
            values = tile.values @ coarse[tile.columns]
            for element, rows in zip(tile.elements, tile.rows, strict=True):
                coordinates = values[rows]
                fine[element.interior] = element.extension @ coordinates
                fine[element.interface] = coordinates[: len(element.schur)]
        return fine

    @one_thread()
    def restrict(self, loads: Floats) -> Floats:
        """Ψᵀ of broken loads."""
        coarse = np.zeros((self.size, *loads.shape[1:]))
        for tile in self.tiles:
            values = np.zeros((len(tile.values), *loads.shape[1:]))
            for element, rows in zip(tile.elements, tile.rows, strict=True):
                if loads[element.free].any():
                    moments = element.extension.T @ loads[element.interior]
                    moments[: len(element.schur)] += loads[element.interface]
                    values[rows] += moments
            if values.any():
                coarse[tile.columns] += tile.values.T @ values
        return total(self.broken.comm, coarse)

    def blocks(self, matrix: sp.csr_array, *, condensed: bool) -> Iterator[tuple[Indices, Floats]]:
        """This rank's terms of ΨᵀAΨ, as columns and dense blocks.

        Args:
            matrix: A, block diagonal.
            condensed: Whether it is the matrix that the elements were condensed with.
        """
        for tile in self.tiles:
            images = np.zeros_like(tile.values)
            for element, rows in zip(tile.elements, tile.rows, strict=True):
                plain = condensed and len(rows) == sum(element.mode_loads.shape)
                images[rows] += element.reduce(None if plain else matrix) @ tile.values[rows]
            yield tile.columns, tile.values.T @ images

    def _groups(self, elements: Sequence[Element]) -> Indices:
        """The groups whose patches hold any of some elements."""
        return distinct(self._covering(element) for element in elements)

    def _covering(self, element: Element) -> Indices:
        start, stop = self._within.indptr[element.index : element.index + 2]
        return self._within.indices[start:stop]

    def _split(self, elements: list[Element]) -> list[list[Element]]:
        """Halve a set of elements until its parts are dense, keeping alike elements together."""
        if len(elements) <= 1:
            return [elements] if elements else []
        covers = [self._covering(element) for element in elements]
        dense = sum(map(len, covers)) >= DENSITY * len(elements) * len(self._groups(elements))
        if dense and len(elements) <= TILE_ELEMENTS:
            return [elements]
        points = self.cover.partition.lattice[[element.index for element in elements]]
        if not dense:
            kinds = np.unique([hash(cover.tobytes()) for cover in covers], return_inverse=True)[1]
            weights = np.bincount(kinds)
            centres = np.column_stack([np.bincount(kinds, x) / weights for x in points.T])
            sides = bisect(centres, weights, 2)[kinds]
        else:
            sides = bisect(points, np.ones(len(points)), 2)
        halves = ([e for e, s in zip(elements, sides, strict=True) if s == side] for side in (0, 1))
        return [part for half in halves for part in self._split(half)]

    def _tile(self, elements: list[Element]) -> Tile:
        """A tile whose interface values are still zero."""
        interfaces = [self.broken.numbers[element.interface] for element in elements]
        numbers = distinct(interfaces)
        columns = np.sort(np.concatenate([self.columns[g] for g in self._groups(elements)]))
        owns = [self.own[element.index] for element in elements]
        starts = len(numbers) + np.cumsum([0, *map(len, owns)])
        values = np.zeros((starts[-1], len(columns)))
        values[
            np.arange(len(numbers), starts[-1]), np.searchsorted(columns, np.concatenate(owns))
        ] = 1
        rows = [
            np.append(np.searchsorted(numbers, interface), np.arange(start, stop))
            for interface, start, stop in zip(interfaces, starts, starts[1:], strict=False)
        ]
        return Tile(elements, numbers, rows, columns, values)
