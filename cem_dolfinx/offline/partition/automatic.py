"""The coarse elements of a problem, chosen automatically unless the settings name them."""

import numpy as np
from scipy.spatial import KDTree

from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.offline.partition.anisotropy import best_sides
from cem_dolfinx.offline.partition.elements import Partition
from cem_dolfinx.offline.partition.explicit import absorb_slivers, box_labels, partition
from cem_dolfinx.offline.partition.graded_boxes import graded_lines, halved_boxes
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Floats, Mask, total
from cem_dolfinx.problem.problem import Problem


def coarse_elements(problem: Problem, settings: Settings) -> Partition:
    """The elements that some settings ask for, or else those that suit the problem."""
    grid, coarse = problem.grid, settings.coarse
    if coarse is None:
        reach = best_sides(problem) if settings.is_stable else 1.0
        size = _usual_nodes(problem, settings)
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
    filling = total(grid.comm, np.bincount(box_labels(grid, boxes), minlength=np.prod(boxes)))
    even = filling.max() <= 3 * cells / len(filling) and filling.min() >= filling.max() / 4
    return boxes if even else round(wanted)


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
