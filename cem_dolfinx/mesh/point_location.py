"""The cells in which points lie, found in each cell's own coordinates, which have no units."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI
from scipy.spatial import KDTree

from cem_dolfinx.errors import InputError
from cem_dolfinx.mesh.named_mesh import NamedMesh, facets_of_cells, geometry_functions, rounding_at
from cem_dolfinx.parallel import Floats, Indices, shared_sum, total

#: A boundary is curved, and has no corner, where its facets turn from their mean by less than this.
SMOOTH = np.radians(23)
#: Newton's method gives up after so many steps, or stops once a step in the reference cell is less.
NEWTON_STEPS, NEWTON_TOLERANCE = 25, 1e-8
MOST_ROUNDING = 0.01  #: Rounding excuses at most this distance outside the reference cell.


@dataclass(frozen=True)
class Candidates:
    """Pairs of a point and an owned cell near it. Every cell that holds a point is among them.

    Attributes:
        points: The index of each pair's point.
        cells: The cell of each pair.
        reference: The point in the coordinates of the reference cell.
        beyond: How far the point is outside each facet of the reference cell, less any rounding.
    """

    points: Indices
    cells: Indices
    reference: Floats
    beyond: Floats

    @staticmethod
    def of(domain: NamedMesh, x: Floats) -> "Candidates":
        """Pair the points x, a row each, with this rank's nearby cells. No communication."""
        points, cells = _near(domain, x)
        shape = domain.mesh.geometry
        nodes = shape.x[shape.dofmaps[0][cells], : domain.dim]
        origins = nodes[:, 0]
        reference, inverses = _pull_back(domain.mesh, nodes - origins[:, None], x[points] - origins)
        noise = rounding_at(domain, x[points])
        rounding = np.einsum("pij,pj->pi", np.abs(inverses), noise).sum(axis=1)
        cell = domain.mesh.basix_cell()
        normals = np.asarray(basix.cell.facet_outward_normals(cell))
        offsets = (basix.geometry(cell) @ normals.T).max(axis=0)
        beyond = reference @ normals.T - offsets - np.minimum(rounding, MOST_ROUNDING)[:, None]
        return Candidates(points, cells, reference, np.nan_to_num(beyond, nan=np.inf))

    @property
    def excess(self) -> Floats:
        """How far each point is outside its cell. At most 0 if it is inside."""
        return self.beyond.max(axis=1)


def as_points(domain: NamedMesh, points: Any) -> Floats:
    """What a user gave as one point or several, as an array with a row for each."""
    try:
        given = np.array(points, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        given = np.empty((0, 0))
    if given.ndim != 2 or given.shape[1] != domain.dim or not np.isfinite(given).all():
        raise InputError(f"probes: each must be a point with {domain.dim} finite coordinates")
    return given


def locate(domain: NamedMesh, points: Any) -> tuple[Indices, Indices, Floats]:
    """Find one cell, on one rank, for each point. Raise if a point lies outside the mesh.

    Returns:
        The indices of the points that this rank answers for, their cells, and their coordinates
        in the reference cell.
    """
    comm, points = domain.comm, as_points(domain, points)
    near = Candidates.of(domain, points)

    def least(excess: Floats) -> Floats:
        lowest = np.full(len(points), np.inf)
        np.minimum.at(lowest, near.points, excess)
        return total(comm, lowest, MPI.MIN)

    if ((lowest := least(excess := near.excess)) > 0).any():
        beyond = (near.beyond - bulges(domain)[near.cells]).max(axis=1)
        lowest = least(excess := np.where(lowest[near.points] > 0, beyond, excess))
    if (lowest > 0).any():
        raise InputError(f"probes: the point {points[lowest > 0][0].tolist()} is outside the mesh")
    best = np.full(len(points), -1)
    pairs = np.flatnonzero(excess == lowest[near.points])
    best[near.points[pairs]] = pairs
    holder = total(comm, np.where(best >= 0, comm.rank, comm.size), MPI.MIN)
    mine = np.flatnonzero(holder == comm.rank)
    return mine, near.cells[best[mine]], near.reference[best[mine]]


def bulges(domain: NamedMesh) -> Floats:
    """How far a curved boundary may lie outside each facet of each cell, in its coordinates.

    A facet is a chord of the curve that it stands for. The normal at its vertex leans from its own
    by an angle θ, and the curve rises by about θ/4 of its length. This allows twice that.
    """
    mesh, facets, dim = domain.mesh, domain.exterior, domain.dim
    count = len(basix.cell.sub_entity_connectivity(mesh.basix_cell())[dim - 1][0][0])
    vertices = dmesh.entities_to_geometry(mesh, dim - 1, facets)[:, :count]
    x, cells = mesh.geometry.x[vertices], domain.cells_behind(facets)
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0] if dim == 3 else [0, 0, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    depths = np.vecdot(normals, x[:, 0] - domain.midpoints[cells])
    normals *= np.sign(depths)[:, None]

    sums = [
        shared_sum(mesh.geometry.index_map(), vertices.ravel(), each.repeat(count))[vertices]
        for each in (np.ones(len(facets)), *normals.T)
    ]
    means = np.stack(sums[1:], axis=2) / sums[0][..., None]
    is_smooth = np.linalg.norm(means, axis=2) > np.cos(SMOOTH)
    rises = np.vecdot(means, x - x.mean(axis=1, keepdims=True)) * is_smooth
    sides = facets_of_cells(mesh)
    allowed = np.zeros(sides.max(initial=0) + 1)
    allowed[facets] = (rises.max(axis=1) / (2 * np.abs(depths))).clip(min=0)
    return allowed[sides]


def _near(domain: NamedMesh, x: Floats) -> tuple[Indices, Indices]:
    """The pairs of a point and an owned cell whose midpoint is within the cell's span of it."""
    cells, midpoints = domain.cells[: domain.owned_cells], domain.midpoints[:, : domain.dim]
    for axis, marks in enumerate(np.sort(x, axis=0).T):  # a tree of all cells would take seconds
        middle, span = midpoints[cells, axis], domain.spans[cells, axis]
        cells = cells[np.searchsorted(marks, middle - span) < np.searchsorted(marks, middle + span)]
    reach = domain.spans[cells].max(axis=1)
    found = KDTree(x).query_ball_point(midpoints[cells], reach, p=np.inf)
    points = np.fromiter(chain.from_iterable(found), int)
    cells = np.repeat(cells, np.fromiter(map(len, found), int))
    close = (np.abs(x[points] - midpoints[cells]) <= domain.spans[cells]).all(axis=1)
    return points[close], cells[close]


def _pull_back(mesh: dmesh.Mesh, nodes: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Newton's method on the map of each cell: the reference points, and the inverse Jacobians.

    Where it fails, as it may outside a cell, the point is NaN. DOLFINx's own takes one cell at a
    time, and raises there.
    """
    reference = np.tile(basix.geometry(mesh.basix_cell()).mean(axis=0), (len(x), 1))
    for _ in range(NEWTON_STEPS):
        values, *slopes = np.einsum("dpn,pnx->dpx", geometry_functions(mesh, reference, 1), nodes)
        inverses = np.linalg.pinv(np.stack(slopes, axis=2))
        steps = np.einsum("pij,pj->pi", inverses, x - values)
        reference = np.clip(reference + steps, -1, 2)
        if (settled := np.abs(steps).max(axis=1) < NEWTON_TOLERANCE).all():
            break
    return np.where(settled[:, None], reference, np.nan), inverses
