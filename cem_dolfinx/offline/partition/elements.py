"""Coarse elements: sets of cells, from a box grid, a graph partitioner or the user's tags."""

from copy import copy
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pymetis
import scipy.sparse as sp
from dolfinx.mesh import MeshTags
from mpi4py import MPI
from scipy.spatial import KDTree

from cem_dolfinx.errors import InputError, count
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.mesh.point_location import locate
from cem_dolfinx.offline.partition.anisotropy import best_sides
from cem_dolfinx.offline.partition.graded_boxes import graded_lines, halved_boxes
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Floats, Indices, Mask, collective, route, scrambled, total
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.solvers import row_of

#: The graph partitioner sees clusters of cells, about this many for each element at the least.
CLUSTERS = 48


class Partition:
    """The coarse elements. Every rank knows these few numbers about all of them.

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
        self.tags, self.labels = _renumber(grid.comm, labels)
        self.count = len(self.tags)
        self.cells = self._sum(None).astype(int)
        volumes = self._sum(grid.domain.volumes)
        self.sizes = volumes ** (1 / grid.dim)
        if boxes:
            self.lattice = np.column_stack(np.unravel_index(self.tags, boxes, order="F"))
        else:
            midpoints = grid.domain.midpoints[: len(labels), : grid.dim] - grid.domain.lower
            centres = np.column_stack([self._sum(x) for x in midpoints.T]) / self.cells[:, None]
            self.lattice = _lattice(centres, np.quantile(self.sizes, 0.25))
        self.neighbours = _contacts(grid, self.labels, self.count).astype(bool)
        self.owners = bisect(self.lattice, self.cells, grid.comm.size)

    def on(self, grid: Grid) -> "Partition":
        """These elements on another grid with the same cells."""
        other = copy(self)
        other.grid = grid
        return other

    @cached_property
    def proportions(self) -> Floats:
        """The extent of each element along each axis, over their geometric mean."""
        domain, variances = self.grid.domain, []
        volumes = self._sum(domain.volumes)
        for x, span in zip(domain.midpoints[: len(self.labels)].T, domain.spans.T, strict=False):
            offsets = x - (self._sum(domain.volumes * x) / volumes)[self.labels]
            variances.append(self._sum(domain.volumes * (offsets**2 + span**2 / 12)))
        extents = np.sqrt(variances).T
        return extents / extents.prod(axis=1, keepdims=True) ** (1 / self.grid.dim)

    @cached_property
    def colours(self) -> Indices:
        """A small number for each element, which none of its neighbours has."""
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
        return total(self.comm, np.bincount(self.labels, values, self.count).astype(float))


def coarse_elements(problem: Problem, settings: Settings) -> Partition:
    """The elements that some settings ask for, or else those that suit the problem."""
    grid, coarse = problem.grid, settings.coarse
    if coarse is None:
        reach = best_sides(problem) if settings.is_stable else 1.0
        size = _usual_nodes(problem, settings)
        coarse = default_coarse(grid, size, reach, prefers_equal=settings.is_stable)
        if isinstance(coarse, int) and (lines := graded_lines(grid.domain)):
            coarse = _absorb_slivers(grid, halved_boxes(grid.domain, lines, coarse, reach))
    return _without_fixed(partition(grid, coarse), problem.conditions.holder < 0)


def partition(grid: Grid, coarse: Any) -> Partition:
    """The elements that a value of ``multiscale.coarse`` other than ``"auto"`` asks for."""
    key, cells = "multiscale.coarse", grid.mesh.topology.index_map(grid.dim).size_global
    if isinstance(coarse, list | tuple):
        if len(coarse) != grid.dim:
            raise InputError(f"{key}: needs {grid.dim} numbers on a {grid.dim}-D mesh")
        boxes = [count(key, number) for number in coarse]
        if np.prod(boxes, dtype=object) > cells:
            raise InputError(f"{key}: {boxes} is more elements than the mesh has cells ({cells})")
        return Partition(grid, _absorb_slivers(grid, _box_labels(grid, boxes)), boxes)
    if isinstance(coarse, Integral):
        if count(key, coarse) > cells:
            raise InputError(f"{key}: {coarse} is more elements than the mesh has cells ({cells})")
        return Partition(grid, _graph_labels(grid, int(coarse), cells))
    return Partition(grid, _tag_labels(grid, coarse))


def _usual_nodes(problem: Problem, settings: Settings) -> float:
    """The number of nodes that suits an element.

    No corrector accounts for ∂u/∂t, so the error of Galerkin steps in time falls with H, and they
    get as many elements as still give a dense coarse system. A large steady problem in 2-D is built
    faster with larger elements, which would only slow down the iterations of a run or a tolerance.
    """
    nodes, dim = problem.grid.nodes.size_global, problem.grid.dim
    usual, most = 1.3 * np.sqrt(nodes), 1024 if dim == 2 else 600
    if problem.time and not settings.is_accurate:
        usual = min(usual, nodes / 600)
    elif dim == 2 and settings.is_stable and not (problem.time or settings.tolerance):
        usual, most = max(usual, nodes / 400), 1600
    return float(np.clip(usual, 6**dim, most))


def default_coarse(
    grid: Grid, size: float, reach: Floats | float = 1.0, *, prefers_equal: bool = False
) -> list[int] | int:
    """Boxes that are close to cubes, or as many graph parts where the mesh fills boxes unevenly.

    Lengths count in units of the ``reach`` of diffusion, so an anisotropic medium gets long boxes.
    Each has about ``size`` nodes. Equal boxes share their solvers' set-up, so with
    ``prefers_equal`` there may be a few more if those divide the mesh.
    """
    nodes, extent = grid.nodes.size_global, grid.domain.upper - grid.domain.lower
    wanted, spans = max(1, nodes / size), grid.domain.spans
    cells = int(total(grid.comm, len(spans)))
    across = np.round(extent * cells / total(grid.comm, spans.sum(axis=0)), 6)
    most, sides = np.maximum(1, across // 2), extent / reach / np.max(extent / reach)

    def is_few(boxes: Floats) -> bool:
        is_equal = prefers_equal and not (across % boxes).any()
        return bool(boxes.prod() <= (1.15 if is_equal else 1.05) * wanted)

    # Widen the boxes until they are few enough, with at least two cells across each.
    grids = (np.clip(np.rint(sides * n), 1, most) for n in range(int(most.sum()), 0, -1))
    boxes = next(filter(is_few, grids)).astype(int).tolist()
    filling = total(grid.comm, np.bincount(_box_labels(grid, boxes), minlength=np.prod(boxes)))
    even = filling.max() <= 3 * cells / len(filling) and filling.min() >= filling.max() / 4
    return boxes if even else round(wanted)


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


def _without_fixed(elements: Partition, free: Mask) -> Partition:
    """Join each element that has Dirichlet nodes alone, and so no basis, to the nearest other."""
    grid, labels = elements.grid, elements.labels
    movable = free[grid.space.dofmap.list[: len(labels)]].any(axis=1)
    kept = np.flatnonzero(total(grid.comm, np.bincount(labels[movable], minlength=elements.count)))
    if len(kept) in (0, elements.count):
        return elements
    nearest = kept[KDTree(elements.lattice[kept]).query(elements.lattice)[1]]
    nearest[kept] = kept
    return Partition(grid, elements.tags[nearest[labels]], elements.boxes)


def _renumber(comm: MPI.Comm, labels: Indices) -> tuple[Indices, Indices]:
    """The distinct labels of all ranks, and the place of each label among them."""
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
    return distinct, np.searchsorted(distinct, labels)


def _lattice(centres: Floats, spacing: float) -> Indices:
    return np.floor(np.round(centres / spacing, 6)).astype(int)


def _contacts(grid: Grid, labels: Indices, size: int) -> sp.csr_array:
    """The number of nodes that each two sets of cells share."""
    nodes, owned = grid.space.dofmap.list[: len(labels)], grid.nodes.size_local
    rows = np.arange(len(labels) + 1) * nodes.shape[1]
    cells = sp.csr_array(
        (np.ones(nodes.size, bool), nodes.ravel(), rows), (len(labels), len(grid.numbers))
    )
    sets = sp.csr_array(
        (np.ones(len(labels), bool), (labels, np.arange(len(labels)))), (size, len(labels))
    )
    label, node = (sets @ cells).nonzero()
    ranks = np.concatenate([np.full(owned, grid.comm.rank), grid.nodes.owners])[node]
    label, node = route(grid.comm, np.column_stack([label, grid.numbers[node]]), ranks).T
    entries = np.ones(len(node), bool), (label, node - grid.nodes.local_range[0])
    incidence = sp.csr_array(entries, (size, owned)).astype(int)
    contacts = sp.csr_array(grid.comm.allreduce(incidence @ incidence.T))
    contacts.sort_indices()
    return contacts


def _unit_midpoints(grid: Grid) -> Floats:
    domain = grid.domain
    midpoints = domain.midpoints[: domain.owned_cells, : grid.dim]
    return (midpoints - domain.lower) / (domain.upper - domain.lower)


def _box_labels(grid: Grid, boxes: list[int]) -> Indices:
    index = (_unit_midpoints(grid) * boxes + 1e-9).astype(int)
    return np.ravel_multi_index(tuple(index.T), boxes, mode="clip", order="F")  # type: ignore[return-value]


def _absorb_slivers(grid: Grid, labels: Indices) -> Indices:
    """Give the few cells of a box that barely meets the mesh to the box that they touch most."""
    tags, elements = _renumber(grid.comm, labels)
    cells = total(grid.comm, np.bincount(elements, minlength=len(tags)))
    sliver = cells < min(np.median(cells) / 4, 4**grid.dim)
    if not sliver.any():
        return labels
    contacts = sp.csr_array(_contacts(grid, elements, len(tags)) * ~sliver)
    moves = sliver & (contacts.sum(axis=1) > 0)
    return np.where(moves, tags[contacts.argmax(axis=1)], tags)[elements]


def _graph_labels(grid: Grid, parts: int, cells: int) -> Indices:
    """Partition with METIS. It sees small clusters, so no rank needs the graph of all cells."""
    clusters, weights = _clusters(grid, max(1, cells // (parts * CLUSTERS)))
    links = _contacts(grid, clusters, len(weights))
    links.setdiag(0)
    links.eliminate_zeros()
    labels = None
    with collective(grid.comm):
        if grid.comm.rank == 0:
            graph = pymetis.CSRAdjacency(links.indptr.tolist(), links.indices.tolist())
            sizes = {"vweights": weights.tolist(), "eweights": links.data.tolist()}
            labels = np.array(pymetis.part_graph(parts, graph, recursive=True, **sizes)[1])
    return grid.comm.bcast(labels)[clusters]


def _clusters(grid: Grid, most: int) -> tuple[Indices, Indices]:
    """Halve boxes until none has more than ``most`` cells. Return each cell's, and their sizes."""
    extent = grid.domain.upper - grid.domain.lower
    unit = _unit_midpoints(grid) + 1e-9
    labels = np.zeros(len(unit), int)
    sizes = total(grid.comm, np.array([len(unit)]))
    halvings = np.zeros(grid.dim, int)
    while sizes.max() > most and halvings.max() < 28:
        axis = np.argmax(extent / 2.0**halvings)
        halvings[axis] += 1
        side = (unit[:, axis] * 2.0 ** halvings[axis]).astype(int) % 2
        labels = 2 * labels + side * (sizes > most)[labels]
        sizes = total(grid.comm, np.bincount(labels, minlength=2 * len(sizes)))
        labels, sizes = (np.cumsum(sizes > 0) - 1)[labels], sizes[sizes > 0]
    return labels, sizes


def _tag_labels(grid: Grid, coarse: Any) -> Indices:
    domain, key = grid.domain, "multiscale.coarse"
    labels, tagged = np.zeros(len(domain.cells), int), np.zeros(len(domain.cells), bool)
    with collective(grid.comm):
        if isinstance(coarse, str) and coarse.strip().lower() == "tags":
            # Where materials overlap, each combination of them is an element.
            marks = scrambled(np.arange(len(domain.materials))) * 2**40
            for mark, cells in zip(marks.astype(int), domain.materials.values(), strict=True):
                labels[cells] += mark
                tagged[cells] = True
        elif isinstance(coarse, MeshTags) and coarse.dim == grid.dim:
            labels[coarse.indices], tagged[coarse.indices] = coarse.values, True
        elif isinstance(coarse, np.ndarray) and coarse.dtype.kind in "iu" and coarse.ndim == 1:
            if len(coarse) not in (domain.owned_cells, len(labels)):
                raise InputError(f"{key}: an array needs a label for each local cell")
            labels[: len(coarse)], tagged[: len(coarse)] = coarse, True
        else:
            raise InputError(
                f'{key}: must be a list of numbers of elements, their number, "auto" or "tags" '
                f"(in Python also cell tags), not {coarse!r}"
            )
        if not tagged[: domain.owned_cells].all():
            raise InputError(f"{key}: some cells have no tag, so they belong to no element")
    return labels[: domain.owned_cells]
