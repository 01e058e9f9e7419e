"""The coarse elements as sets of cells, with their sizes, neighbours and ranks."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.mesh.point_location import locate
from cem_dolfinx.parallel import Floats, Indices, route, total
from cem_dolfinx.solvers import row_of

#: Ratios of lengths are rounded to these digits, so that the order of a sum cannot tip a choice.
DIGITS = 6
#: The lattice of elements that are not boxes is spaced by this quantile of H, to part small ones.
SPACING_QUANTILE = 0.25
#: Added to `unit_midpoints`, so that one on a cut falls above the cut whatever its rounding.
NUDGE = 1e-9
#: An element spans the domain along an axis if it has more than this share of its extent.
SPANNING = 0.9


class Partition:
    """The coarse elements. Every rank holds each attribute for all of them, but for ``labels``.

    Args:
        grid: The fine grid.
        labels: Any integer for each owned cell; the cells of one label form an element.
        boxes: The number of boxes along each axis, if the labels number them with x fastest.

    Attributes:
        labels: The element of each owned cell.
        tags: The label that each element was given.
        cells: The number of cells of each element.
        sizes: H, the d-th root of each element's volume.
        lattice: Integer coordinates of each element, about one apart for neighbours.
        neighbours: The pattern of the elements that share a vertex, diagonal included.
        owners: The rank of each element.
    """

    def __init__(self, grid: Grid, labels: Indices, boxes: list[int] | None = None) -> None:
        self.grid, self.comm, self.boxes = grid, grid.comm, boxes
        self.tags, self.labels = renumber(grid.comm, labels)
        self.count = len(self.tags)
        self.cells = self._sum(None).astype(int)
        volumes = self._sum(grid.domain.volumes)
        self.sizes = volumes ** (1 / grid.dim)
        if boxes:
            self.lattice = np.column_stack(np.unravel_index(self.tags, boxes, order="F"))
        else:
            midpoints = grid.domain.midpoints[: len(labels), : grid.dim] - grid.domain.lower
            centres = np.column_stack([self._sum(x) for x in midpoints.T]) / self.cells[:, None]
            spacing = np.quantile(self.sizes, SPACING_QUANTILE)
            self.lattice = np.floor(np.round(centres / spacing, DIGITS)).astype(int)
        self.neighbours = contacts(grid, self.labels, self.count).astype(bool)
        self.owners = bisect(self.lattice, self.cells, grid.comm.size)

    def on(self, grid: Grid) -> "Partition":
        """A copy of the partition for another grid with the same cells."""
        other = copy(self)
        other.grid = grid
        return other

    def thickened(self, reach: Floats) -> "Partition":
        """A copy in which an element that spans the domain along an axis does not count as thin.

        No function need decay along that axis, so the element can do with fewer modes. Lengths are
        compared in units of the ``reach`` of diffusion along each axis.
        """
        domain, other = self.grid.domain, copy(self)
        sides = self.proportions * self.sizes[:, None]
        spans = sides > SPANNING * (domain.upper - domain.lower)
        least = np.where(spans, np.inf, sides / reach).min(axis=1, keepdims=True) * reach
        sides = np.where(spans & (least < np.inf), np.maximum(sides, least), sides)
        other.sizes = sides.prod(axis=1) ** (1 / self.grid.dim)
        other.proportions = sides / other.sizes[:, None]
        return other

    @cached_property
    def proportions(self) -> Floats:
        """Each element's standard deviation along each axis, over the geometric mean of those."""
        domain, variances = self.grid.domain, []
        volumes = self._sum(domain.volumes)
        for x, span in zip(domain.midpoints[: len(self.labels)].T, domain.spans.T, strict=False):
            offsets = x - (self._sum(domain.volumes * x) / volumes)[self.labels]
            variances.append(self._sum(domain.volumes * (offsets**2 + span**2 / 12)))
        extents = np.sqrt(variances).T
        return extents / extents.prod(axis=1, keepdims=True) ** (1 / self.grid.dim)

    @cached_property
    def colours(self) -> Indices:
        """A greedy colouring: a small number for each element, which none of its neighbours has."""
        colours = np.full(self.count, -1)
        for element in range(self.count):
            taken = set(colours[self.around(element)].tolist())
            colours[element] = min(set(range(len(taken) + 1)) - taken)
        return colours

    def around(self, element: int) -> Indices:
        """An element and its neighbours."""
        return row_of(self.neighbours, element)

    def groups(self, width: int) -> list[Indices]:
        """The elements, in compact groups of about ``width`` along each axis."""
        if self.boxes:
            labels = np.unique(self.lattice[:, ::-1] // width, axis=0, return_inverse=True)[1]
        else:
            parts = -(-self.count // width**self.grid.dim)
            labels = bisect(self.lattice, np.ones(self.count), parts)
        order = np.argsort(labels, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)

    def element_at(self, point: Any) -> int:
        """The element that holds a point."""
        _, cells, _ = locate(self.grid.domain, [point])
        return int(total(self.comm, self.labels[cells].sum()))

    def _sum(self, values: Floats | None) -> Floats:
        """The sum over each element of a value for each owned cell; of ones, for None."""
        return total(self.comm, np.bincount(self.labels, values, self.count).astype(float))


def bisect(points: Any, weights: Any, parts: int) -> Indices:
    """Split weighted points into compact parts of similar weight, by recursive bisection."""
    labels = np.zeros(len(points), int)
    if parts > 1 and len(points) > 1:
        order = np.lexsort(points.T[np.argsort(np.ptp(points, axis=0), kind="stable")])
        share = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        cut = np.clip(np.searchsorted(share, parts // 2 / parts), 1, len(points) - 1)
        low, high = order[:cut], order[cut:]
        labels[low] = bisect(points[low], weights[low], parts // 2)
        labels[high] = parts // 2 + bisect(points[high], weights[high], parts - parts // 2)
    return labels


def renumber(comm: MPI.Comm, labels: Indices) -> tuple[Indices, Indices]:
    """The distinct labels of all ranks, and the place of each label among them."""
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
    return distinct, np.searchsorted(distinct, labels)


def contacts(grid: Grid, labels: Indices, size: int) -> sp.csr_array:
    """The number of nodes that each two of ``size`` sets share, for the set of each owned cell."""
    nodes, owned = grid.space.dofmap.list[: len(labels)], grid.nodes.size_local
    count = len(labels)
    pattern = np.ones(nodes.size, bool), nodes.ravel(), np.arange(count + 1) * nodes.shape[1]
    cells = sp.csr_array(pattern, (count, len(grid.numbers)))
    sets = sp.csr_array((np.ones(count, bool), (labels, np.arange(count))), (size, count))
    label, node = (sets @ cells).nonzero()
    ranks = np.concatenate([np.full(owned, grid.comm.rank), grid.nodes.owners])[node]
    label, node = route(grid.comm, np.column_stack([label, grid.numbers[node]]), ranks).T
    entries = np.ones(len(node), bool), (label, node - grid.nodes.local_range[0])
    incidence = sp.csr_array(entries, (size, owned)).astype(int)
    shared = sp.csr_array(grid.comm.allreduce(incidence @ incidence.T))
    shared.sort_indices()
    return shared


def unit_midpoints(grid: Grid) -> Floats:
    """The midpoints of the owned cells, with the domain's bounding box scaled to [0, 1]ᵈ."""
    domain = grid.domain
    midpoints = domain.midpoints[: domain.owned_cells, : grid.dim]
    return (midpoints - domain.lower) / (domain.upper - domain.lower)
