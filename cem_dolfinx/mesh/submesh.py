"""A mesh of some cells of another, in which cells are joined through their facets alone."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI

from cem_dolfinx import parallel
from cem_dolfinx.mesh.named_mesh import NamedMesh, facets_of_cells, geometry_element, new_mesh
from cem_dolfinx.mesh.pieces import components
from cem_dolfinx.parallel import Floats, Gather, Indices, Mask


def submesh[M: NamedMesh](kind: type[M], whole: NamedMesh, kept: Mask) -> M:
    """Some cells of a mesh with its names, dealt evenly to the ranks. See `Domain.restricted`.

    Args:
        kind: The class of the result.
        whole: The mesh that the cells are taken from.
        kept: Whether each owned cell of ``whole`` stays.
    """
    cells = np.flatnonzero(kept)
    mesh = _cut_out(whole, cells)
    origins = Gather(whole.comm, len(cells), mesh.topology.original_cell_index)
    before, after = facets_of_cells(whole.mesh)[cells], facets_of_cells(mesh)

    def facets(named: Indices) -> Indices:
        marked = parallel.shared_sum(whole.mesh.topology.index_map(whole.dim - 1), named) > 0
        return np.unique(after[origins.read(marked[before])])

    def material(named: Indices) -> Indices:
        return np.flatnonzero(origins.read(np.isin(cells, named)))

    boundaries = {name: facets(named) for name, named in whole.boundaries.items()}
    boundaries["all"] = outside = facets(whole.facets("all"))
    mesh.topology.create_connectivity(whole.dim - 1, whole.dim)
    boundaries["inactive"] = np.setdiff1d(dmesh.exterior_facet_indices(mesh.topology), outside)
    materials = {name: material(named) for name, named in whole.materials.items()}
    part = kind(mesh, boundaries=boundaries, materials=materials)
    part.lower, part.upper, part.is_restricted = whole.lower, whole.upper, True
    return part


def _cut_out(domain: NamedMesh, cells: Indices) -> dmesh.Mesh:
    """Some owned cells as a mesh. A node has a copy for each fan of cells around it."""
    comm, shape, element = domain.comm, domain.mesh.geometry, geometry_element(domain.mesh)
    nodes, corners = shape.index_map(), shape.dofmaps[0][cells]
    # A node of a curved cell between vertices has a copy for each combination of theirs.
    fans, copies = _fans(domain, cells), np.zeros(corners.shape, np.int64)
    for entities, dofs in zip(basix.topology(element.cell_type), element.entity_dofs, strict=True):
        for vertices, inside in zip(entities, dofs, strict=True):
            copies[:, inside] = fans[:, vertices].sum(axis=1, keepdims=True)

    pairs, places = _distinct_rows(np.column_stack([corners.ravel(), copies.ravel()]))
    held: list[Floats] = []

    def number(asked: Indices) -> Indices:
        distinct, places = _distinct_rows(asked)
        held.append(shape.x[distinct[:, 0] - nodes.local_range[0], : domain.dim])
        return parallel.offset(comm, len(distinct)) + places

    numbers = _ask_owners(comm, nodes, pairs, number)[places].reshape(corners.shape)
    kind = {"degree": element.degree, "lagrange_variant": element.lagrange_variant}
    return new_mesh(comm, numbers, held[0], cell=element.cell_type, **kind)


def _fans(domain: NamedMesh, cells: Indices) -> Indices:
    """A mark for each vertex of some cells, ``[cell, vertex]``, that tells its fans apart.

    A fan is a set of the cells around a vertex that their facets connect. The mark is 0 at a
    vertex that no dropped cell touches.
    """
    mesh, topology = domain.mesh, basix.topology(domain.mesh.basix_cell())
    nodes, all_corners = mesh.geometry.index_map(), mesh.geometry.dofmaps[0][:, : len(topology[0])]
    dropped = np.setdiff1d(domain.cells[: domain.owned_cells], cells, assume_unique=True)
    corners = all_corners[cells]
    cell, vertex = np.nonzero(parallel.shared_sum(nodes, all_corners[dropped].ravel())[corners])
    sides = np.array([[i for i, on in enumerate(topology[-2]) if v in on] for [v] in topology[0]])
    facets = facets_of_cells(mesh)[cells[cell, None], sides[vertex]]
    facets = mesh.topology.index_map(domain.dim - 1).local_to_global(facets.ravel())

    def connect(asked: Indices) -> Indices:
        """Number the fan of each row: a vertex, and the facets of one cell that meet there."""
        links = np.column_stack([np.repeat(asked[:, 0], domain.dim), asked[:, 1:].ravel()])
        distinct, places = _distinct_rows(links)
        firsts = places[:: domain.dim]
        count, labels = components(np.repeat(firsts, domain.dim), places, len(distinct))
        return parallel.offset(domain.comm, count) + labels[firsts].astype(np.int64)

    rows = np.column_stack([corners[cell, vertex], facets.reshape(-1, domain.dim)])
    fans = np.zeros(corners.shape, np.int64)
    labels = _ask_owners(domain.comm, nodes, rows, connect)
    fans[cell, vertex] = parallel.scrambled(labels) * 2**53  # all the bits of a float64
    return fans


def _ask_owners(
    comm: MPI.Comm, nodes: Any, rows: Indices, answer: Callable[[Indices], Indices]
) -> Indices:
    """Get a number for each row from the owner of the local node that it starts with.

    Each rank calls ``answer`` once, with the rows of all ranks, whose nodes are then global.
    """
    local, rows = rows[:, 0].astype(np.int32), rows.copy()
    rows[:, 0] = nodes.local_to_global(local)
    ranks = np.concatenate([np.full(nodes.size_local, comm.rank), nodes.owners])[local]
    parcels = {int(r): (comm.rank, rows[ranks == r]) for r in np.unique(ranks)}
    requests = parallel.deliver(comm, parcels)
    answers = answer(np.concatenate([rows[:0], *(asked for _, asked in requests)]))
    parts = np.split(answers, np.cumsum([len(asked) for _, asked in requests], dtype=int))
    replies = {rank: part for (rank, _), part in zip(requests, parts, strict=False)}
    numbers, arrived = np.empty(len(rows), np.int64), parallel.deliver(comm, replies)
    numbers[np.argsort(ranks, kind="stable")] = np.concatenate([numbers[:0], *arrived])
    return numbers


def _distinct_rows(rows: Indices) -> tuple[Indices, Indices]:
    """The distinct rows, and the place of each row among them. `np.unique` is far slower."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.diff(rows[order], axis=0, prepend=-1).any(axis=1)
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], places
