"""The coarse elements that a user asks for: a grid of boxes, a number of parts, or cell tags."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import MeshTags

from cem_dolfinx.errors import InputError, count
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.offline.partition.elements import (
    NUDGE,
    Partition,
    contacts,
    renumber,
    unit_midpoints,
)
from cem_dolfinx.offline.partition.metis import graph_labels
from cem_dolfinx.parallel import Indices, collective, scrambled, total

#: A box is a sliver, too small to be an element, if it has less than this share of the median
#: box's cells, and fewer cells than a cube of this side.
SLIVER_SHARE, SLIVER_SIDE = 1 / 4, 4


def partition(grid: Grid, coarse: Any) -> Partition:
    """The elements that a value of ``multiscale.coarse`` other than ``"auto"`` asks for."""
    key, cells = "multiscale.coarse", grid.mesh.topology.index_map(grid.dim).size_global
    if isinstance(coarse, list | tuple):
        if len(coarse) != grid.dim:
            raise InputError(f"{key}: needs {grid.dim} numbers on a {grid.dim}-D mesh")
        boxes = [count(key, number) for number in coarse]
        if np.prod(boxes, dtype=object) > cells:
            raise InputError(f"{key}: {boxes} is more elements than the mesh has cells ({cells})")
        return Partition(grid, absorb_slivers(grid, box_labels(grid, boxes)), boxes)
    if isinstance(coarse, Integral):
        if count(key, coarse) > cells:
            raise InputError(f"{key}: {coarse} is more elements than the mesh has cells ({cells})")
        return Partition(grid, graph_labels(grid, int(coarse), cells))
    return Partition(grid, _tag_labels(grid, coarse))


def box_labels(grid: Grid, boxes: list[int]) -> Indices:
    """For each owned cell, the box that holds its midpoint, in a grid numbered with x fastest."""
    index = (unit_midpoints(grid) * boxes + NUDGE).astype(int)
    return np.ravel_multi_index(tuple(index.T), boxes, mode="clip", order="F")  # type: ignore[return-value]


def absorb_slivers(grid: Grid, labels: Indices) -> Indices:
    """Give the few cells of a box that barely meets the mesh to the box that they touch most."""
    tags, elements = renumber(grid.comm, labels)
    cells = total(grid.comm, np.bincount(elements, minlength=len(tags)))
    sliver = cells < min(SLIVER_SHARE * np.median(cells), SLIVER_SIDE**grid.dim)
    if not sliver.any():
        return labels
    shared = sp.csr_array(contacts(grid, elements, len(tags)) * ~sliver)
    moves = sliver & (shared.sum(axis=1) > 0)
    return np.where(moves, tags[shared.argmax(axis=1)], tags)[elements]


def _tag_labels(grid: Grid, coarse: Any) -> Indices:
    """A label for each owned cell, from ``"tags"`` (the materials), `MeshTags` or an array."""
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
