"""The coarse elements of a problem, chosen automatically unless the settings name them."""

import numpy as np
from scipy.spatial import KDTree

from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.offline.partition.anisotropy import best_sides
from cem_dolfinx.offline.partition.elements import DIGITS, Partition
from cem_dolfinx.offline.partition.explicit import absorb_slivers, box_labels, partition
from cem_dolfinx.offline.partition.graded_boxes import graded_lines, halved_boxes
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Floats, Mask, total
from cem_dolfinx.problem.problem import Problem

#: Of n nodes, an element gets this times √n, so that the elements' size and number grow alike.
ROOT_FACTOR = 1.3
#: The fewest and the most nodes of an element, by dimension.
NODE_LIMITS = {2: (6**2, 1024), 3: (6**3, 600)}
#: Galerkin steps in time aim for this many elements or more. So many give a dense coarse system.
GALERKIN_ELEMENTS = 600
#: A steady 2-D problem is built faster with only so many elements, until they have so many nodes.
STEADY_ELEMENTS, STEADY_NODES = 400, 1600
#: A grid may have this many times the boxes that are wanted; the second, if its boxes are equal.
EXCESS, EQUAL_EXCESS = 1.05, 1.15
#: Boxes are filled evenly if the fullest has at most these multiples of the mean's and of the
#: emptiest's cells.
OVER_MEAN, OVER_EMPTIEST = 3, 4


def coarse_elements(problem: Problem, settings: Settings, nodes: float | None = None) -> Partition:
    """The elements that ``settings.coarse`` asks for, or else some of about so many nodes each."""
    grid, coarse = problem.grid, settings.coarse
    if coarse is None:
        reach = best_sides(problem) if settings.is_stable else 1.0
        size = nodes or _usual_nodes(problem, settings)
        coarse = default_coarse(grid, size, reach, prefers_equal=settings.is_stable)
        if isinstance(coarse, int) and (lines := graded_lines(grid.domain)):
            coarse = absorb_slivers(grid, halved_boxes(grid.domain, lines, coarse, reach))
    return _without_fixed(partition(grid, coarse), problem.conditions.holder < 0)


def _usual_nodes(problem: Problem, settings: Settings) -> float:
    """The number of nodes that suits an element.

    No corrector accounts for ∂u/∂t, so the error of Galerkin steps in time falls with H, and they
    get as many elements as still give a dense coarse system. A large steady problem in 2-D is built
    faster with larger elements, which would only slow down the iterations of a run or a tolerance.
    """
    nodes, dim = problem.grid.nodes.size_global, problem.grid.dim
    usual, (fewest, most) = ROOT_FACTOR * np.sqrt(nodes), NODE_LIMITS[dim]
    if problem.time and not settings.is_accurate:
        usual = min(usual, nodes / GALERKIN_ELEMENTS)
    elif dim == 2 and settings.is_stable and not (problem.time or settings.tolerance):
        usual, most = max(usual, nodes / STEADY_ELEMENTS), STEADY_NODES
    return float(np.clip(usual, fewest, most))


def default_coarse(
    grid: Grid, size: float, reach: Floats | float = 1.0, *, prefers_equal: bool = False
) -> list[int] | int:
    """The numbers of near-cubic boxes along the axes, or of METIS parts if boxes fill unevenly.

    Lengths count in units of the ``reach`` of diffusion, so an anisotropic medium gets long boxes.
    A box has about ``size`` nodes. Equal boxes share their solvers' set-up, so with
    ``prefers_equal`` there may be a few more if those divide the mesh.
    """
    nodes, extent = grid.nodes.size_global, grid.domain.upper - grid.domain.lower
    wanted, spans = max(1, nodes / size), grid.domain.spans
    cells = int(total(grid.comm, len(spans)))
    across = np.round(extent * cells / total(grid.comm, spans.sum(axis=0)), DIGITS)
    most, sides = np.maximum(1, across // 2), extent / reach / np.max(extent / reach)

    def is_few(boxes: Floats) -> bool:
        is_equal = prefers_equal and not (across % boxes).any()
        return bool(boxes.prod() <= (EQUAL_EXCESS if is_equal else EXCESS) * wanted)

    # Widen the boxes until they are few enough, with at least two cells across each.
    grids = (np.clip(np.rint(sides * n), 1, most) for n in range(int(most.sum()), 0, -1))
    boxes = next(filter(is_few, grids)).astype(int).tolist()
    filling = total(grid.comm, np.bincount(box_labels(grid, boxes), minlength=np.prod(boxes)))
    even = filling.max() <= min(OVER_MEAN * cells / len(filling), OVER_EMPTIEST * filling.min())
    return boxes if even else round(wanted)


def _without_fixed(elements: Partition, free: Mask) -> Partition:
    """Join each element with only Dirichlet nodes, and so no basis, to the nearest other one."""
    grid, labels = elements.grid, elements.labels
    movable = free[grid.space.dofmap.list[: len(labels)]].any(axis=1)
    kept = np.flatnonzero(total(grid.comm, np.bincount(labels[movable], minlength=elements.count)))
    if len(kept) in (0, elements.count):
        return elements
    nearest = kept[KDTree(elements.lattice[kept]).query(elements.lattice)[1]]
    nearest[kept] = kept
    return Partition(grid, elements.tags[nearest[labels]], elements.boxes)
