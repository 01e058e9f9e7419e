"""A mesh of a rectangle or a box, of which no rank ever holds more than its share."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import graph
from dolfinx import mesh as dmesh
from mpi4py import MPI
from numpy.typing import ArrayLike

from cem_dolfinx.errors import InputError, choice, count, positive
from cem_dolfinx.memory import require_memory
from cem_dolfinx.mesh.named_mesh import new_mesh
from cem_dolfinx.parallel import Floats, Indices, distinct, offset

#: The corners of the cells that DOLFINx cuts a box into, by dimension and cell type. The first type
#: is the default. Bit i of a corner is its side along axis i.
CUTS = {
    2: {"quadrilateral": [[0, 1, 2, 3]], "triangle": [[0, 1, 3], [0, 2, 3]]},
    3: {
        "hexahedron": [[0, 1, 2, 3, 4, 5, 6, 7]],
        "tetrahedron": [
            *([0, 1, 3, 7], [0, 1, 7, 5], [0, 5, 7, 4]),
            *([0, 3, 2, 7], [0, 6, 4, 7], [0, 2, 6, 7]),
        ],
    },
}
#: The bytes that a mesh and its matrices take for each box, at the least.
_BYTES = {2: 1000, 3: 2500}
_LEAST_WIDTH = 1e-12  #: A cell's least width over its coordinate, or rounding would distort it.
_MOST_CELLS = 10**30  #: A count is capped here, so that the estimate of memory stays a float.

type _Axes = Sequence[float] | None  #: A number for each axis, if the user has given them.


def box_mesh(
    comm: MPI.Comm,
    cells: Sequence[int] | None = None,
    *,
    size: Sequence[float] | None = None,
    origin: Sequence[float] | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    z: ArrayLike | None = None,
    cell_type: str | None = None,
) -> dmesh.Mesh:
    """The mesh that DOLFINx's ``create_rectangle`` or ``create_box`` gives, made on all ranks.

    Args:
        comm: The ranks.
        cells: The number of boxes along x, y and perhaps z.
        size: The lengths of the sides; 1 by default.
        origin: The lowest corner; 0 by default.
        x: The rising coordinates of the grid lines along x. Grid lines take the place of
            ``cells``, ``size`` and ``origin``.
        y: The rising coordinates of the grid lines along y.
        z: The rising coordinates of the grid lines along z, in 3-D.
        cell_type: ``"quadrilateral"`` or ``"triangle"``, ``"hexahedron"`` or ``"tetrahedron"``.
    """
    if x is None and y is None and z is None:
        lines = _even_lines(comm, cells, size, origin)
    elif cells is not None or size is not None or origin is not None:
        raise InputError("mesh: x, y and z take the place of cells, size and origin; give one set")
    else:
        given = [x, y] if z is None else [x, y, z]
        lines = [grid_lines(f"mesh.{axis}", at) for axis, at in zip("xyz", given, strict=False)]
        _require_room(comm, "mesh.x", [len(at) - 1 for at in lines])
    dim, points, boxes = len(lines), [len(at) for at in lines], [len(at) - 1 for at in lines]
    shape = choice("mesh.cell_type", cell_type or next(iter(CUTS[dim])), CUTS[dim])

    strides = np.cumprod([1, *points[:-1]])
    offsets = (np.array(CUTS[dim][shape])[..., None] >> np.arange(dim) & 1) @ strides
    vertices = (_share(comm, boxes) @ strides)[:, None, None] + offsets
    places = _share(comm, points).T
    deal = partial(_destinations, boxes, len(offsets))
    own = np.column_stack([at[place] for at, place in zip(lines, places, strict=True)])
    return new_mesh(comm, vertices.reshape(-1, offsets.shape[1]), own, deal, cell=shape, degree=1)


def grid_lines(key: str, given: ArrayLike | None) -> Floats:
    """Return the coordinates of grid lines along one axis, which must rise."""
    try:
        lines = np.array(given, dtype=float)
    except (TypeError, ValueError):
        lines = np.empty(0)
    if lines.ndim != 1 or len(lines) < 2 or not np.isfinite(lines).all():
        raise InputError(f"{key}: must be a list of at least 2 finite numbers, the grid lines")
    if not (rises := np.diff(lines) > _LEAST_WIDTH * np.abs(lines[1:])).all():
        before, after = lines[rises.argmin() :][:2]
        raise InputError(f"{key}: the grid lines must rise, but {after} follows {before}")
    return lines


def _even_lines(comm: MPI.Comm, cells: _Axes, size: _Axes, origin: _Axes) -> list[Floats]:
    if cells is None:
        raise InputError("mesh: needs the number of cells, or the grid lines x and y")
    if (dim := len(cells)) not in CUTS:
        raise InputError(f"mesh.cells: needs 2 or 3 numbers, not {dim}")
    counts = [count("mesh.cells", number) for number in cells]
    sides = np.array([positive("mesh.size", side) for side in _axes("size", size, dim, 1)])
    corner = np.array(_axes("origin", origin, dim, 0), float)
    _require_room(comm, "mesh.cells", counts)
    if not (sides / counts > _LEAST_WIDTH * np.abs(corner)).all():
        raise InputError("mesh.origin: must be finite, and near enough to 0 to tell cells apart")
    return [corner[i] + sides[i] * (np.arange(n + 1) / n) for i, n in enumerate(counts)]


def _require_room(comm: MPI.Comm, key: str, cells: Sequence[int]) -> None:
    needed = _BYTES[len(cells)] * math.prod(float(min(number, _MOST_CELLS)) for number in cells)
    remedy = f"{key}: the mesh does not fit in memory; use fewer cells"
    require_memory(comm, needed / comm.size, remedy)


def _axes(key: str, values: _Axes, dim: int, default: float) -> Sequence[float]:
    if values is not None and len(values) != dim:
        raise InputError(f"mesh.{key}: needs {dim} numbers, as mesh.cells has, not {len(values)}")
    return [default] * dim if values is None else values


def _destinations(
    shape: Sequence[int], cuts: int, comm: MPI.Comm, ranks: int, neighbours: Any, ghosting: bool
) -> Any:
    """DOLFINx's partitioner: each cell's owner, then the ranks that have the cell as a ghost.

    The mesh has ``shape`` boxes, of ``cuts`` cells each.
    """
    cells = np.arange(neighbours.num_nodes)
    own = _ranks((offset(comm, len(cells)) + cells) // cuts, shape, ranks)
    linked = np.repeat(cells, np.diff(neighbours.offsets))
    theirs = _ranks(neighbours.array // cuts, shape, ranks)
    ghosts = distinct([(linked * ranks + theirs)[theirs != own[linked]]])
    listed, destinations = np.append(cells, ghosts // ranks), np.append(own, ghosts % ranks)
    order = np.argsort(listed, kind="stable")
    starts = np.searchsorted(listed[order], np.arange(len(cells) + 1))
    arrays = (each.astype(np.int32) for each in (destinations[order], starts))
    return graph.adjacencylist(*arrays)._cpp_object


def _ranks(boxes: Indices, shape: Sequence[int], ranks: int) -> Indices:
    """The rank of each box, by halving the longest side in turn.

    The coarse elements are dealt in the same way, so few cells must move to their owners.
    """
    if ranks == 1 or not len(boxes):
        return np.zeros(len(boxes), int)
    axis = max(range(len(shape)), key=lambda axis: (shape[axis], axis))
    places = np.array(np.unravel_index(boxes, tuple(shape), order="F"))
    cut, result = round(shape[axis] * (ranks // 2) / ranks), np.empty(len(boxes), int)
    sides = (0, cut, 0, ranks // 2), (cut, shape[axis], ranks // 2, ranks)
    for start, stop, first, last in sides:
        if (inside := (start <= places[axis]) & (places[axis] < stop)).any():
            part, moved = [*shape[:axis], stop - start, *shape[axis + 1 :]], places[:, inside]
            moved[axis] -= start
            numbers = np.ravel_multi_index(tuple(moved), part, order="F")
            result[inside] = first + _ranks(np.asarray(numbers), part, last - first)
    return result


def _share(comm: MPI.Comm, shape: Sequence[int]) -> Indices:
    """The integer coordinates of this rank's part of a lattice that is numbered with x fastest."""
    start, stop = (math.prod(shape) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    return np.column_stack(np.unravel_index(np.arange(start, stop), tuple(shape), order="F"))
