"""From the blocks of cells and facets in a mesh file to a distributed, named domain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import basix
import numpy as np
from dolfinx import graph, io
from dolfinx import mesh as dmesh
from dolfinx.io.utils import cell_perm_vtk
from mpi4py import MPI

from cem_dolfinx.errors import InputError
from cem_dolfinx.mesh.named_mesh import new_mesh
from cem_dolfinx.parallel import Floats, Gather, Indices, collective, offset, route, total
from cem_dolfinx.problem.domain import Domain

#: The number of nodes of each shape, with first- and second-order geometry.
_NODES = {
    "triangle": (3, 6),
    "quadrilateral": (4, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 27),
}
_DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2}
_SYNONYMS = {
    **dict.fromkeys(("vertex", "polyvertex"), "point"),
    **dict.fromkeys(("line", "polyline", "edge"), "interval"),
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
}
_GMSH_HINT = "Gmsh saves only physical groups, so give the whole domain one"
#: What is wrong with tagged entities of some dimension that the mesh lacks, and the remedy.
LOOSE = {1: "lines are not edges of cells", 2: "surface elements are not faces of cells"}
EMBED = "Make the mesh follow them, in Gmsh by embedding or by BooleanFragments"
_FLAT = 1e-9  #: A coordinate across a 2-D mesh may vary by this share of its extent, for rounding.


@dataclass
class Block:
    """Cells or facets of one shape, as a mesh file lists them.

    Attributes:
        shape: The name of the shape in meshio, XDMF or DOLFINx.
        nodes: For each entity the numbers of its points, in the order of VTK.
        tags: For each set of tags, by its name, one tag an entity.
    """

    shape: str
    nodes: Indices
    tags: Mapping[str, Indices] = field(default_factory=dict)

    def __post_init__(self) -> None:
        name = self.shape.lower().rstrip("_0123456789")
        self.shape = _SYNONYMS.get(name, name)
        self.nodes = np.asarray(self.nodes, np.int64)

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return _DIMENSIONS.get(self.shape, 3)


@dataclass
class Share:
    """What one rank has read of a mesh. An entity may be listed many times, on any ranks.

    Attributes:
        points: Rows of three coordinates, numbered on from those of the rank before.
        blocks: The cells and facets.
        names: The names of tags, by dimension and tag.
    """

    points: Floats = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    names: Mapping[tuple[int, int], str] = field(default_factory=dict)


def build_domain(comm: MPI.Comm, share: Share, warn: Callable[[str], None]) -> Domain:
    """Check the ranks' shares of a mesh, partition it, and find its tagged cells and facets."""
    shape, width, dim = _cell_type(comm, share.blocks)
    count = comm.allreduce(len(share.points))
    blocks = [block for block in share.blocks if block.dim >= dim - 1]
    with collective(comm):
        if any(((block.nodes < 0) | (block.nodes >= count)).any() for block in blocks):
            raise InputError(f"a cell or facet names a point that is not among its {count}")
    curves = (t for b in share.blocks if (b.dim, dim) == (1, 3) for t in b.tags.values())
    tags = {share.names.get((1, t), str(t)) for each in curves for t in np.unique(each) if t}
    if tags := set().union(*comm.allgather(tags)):
        warn(f"its tagged curves are left out, as they are no faces: {', '.join(sorted(tags))}.")
    corners = _NODES[shape][0]
    cells = _stacked([block.nodes for block in blocks if block.dim == dim], width)
    cells = route(comm, cells, cells[:, :corners].min(axis=1) * comm.size // count)
    vertices, first = np.unique(np.sort(cells[:, :corners]), axis=0, return_index=True)
    cells = cells[np.sort(first)]
    if comm.allreduce(bool((np.diff(vertices) == 0).any()), MPI.LOR):
        raise InputError(f"a {shape} has the same vertex twice")

    nodes = Gather(comm, len(share.points), cells.ravel())
    used = nodes.add(np.ones(cells.size)) > 0
    start = offset(comm, int(used.sum()))
    numbers = np.where(used, start + np.cumsum(used) - 1, -1)
    cells = nodes.read(numbers).reshape(-1, width)[:, cell_perm_vtk(dmesh.to_type(shape), width)]
    x, degree = _coordinates(comm, share.points[used], dim, warn), _NODES[shape].index(width) + 1
    mesh = new_mesh(comm, cells.astype(np.int64), x, cell=shape, degree=degree)
    boundaries, materials = (_groups(mesh, d, share, numbers, warn) for d in (dim - 1, dim))
    return Domain(mesh, boundaries=boundaries, materials=materials)


def _cell_type(comm: MPI.Comm, blocks: Sequence[Block]) -> tuple[str, int, int]:
    """The shape, the number of nodes and the dimension that all cells have."""
    local = {(b.shape, b.nodes.shape[1], b.dim) for b in blocks if len(b.nodes)}
    kinds = sorted(set().union(*comm.allgather(local)))
    dim = max((kind[2] for kind in kinds), default=0)
    if dim < 2:
        raise InputError(f"it has no 2-D or 3-D cells; {_GMSH_HINT}")
    kinds = [kind for kind in kinds if kind[2] == dim]
    listed = " and ".join(f"{shape} ({width} nodes)" for shape, width, _ in kinds)
    if len(kinds) > 1:
        raise InputError(f"it mixes the cell types {listed}; mesh it with one type")
    if kinds[0][1] not in _NODES.get(kinds[0][0], ()):
        known = ", ".join(f"{shape} ({a} or {b})" for shape, (a, b) in _NODES.items())
        raise InputError(f"the cell type {listed} is not supported; use one of: {known}")
    return kinds[0]


def _coordinates(comm: MPI.Comm, points: Floats, dim: int, warn: Callable[[str], None]) -> Floats:
    if not comm.allreduce(bool(np.isfinite(points).all()), MPI.LAND):
        raise InputError("a point has a coordinate that is NaN or infinite")
    upper = total(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
    extent = upper - total(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    if dim == 3 or (flat := extent <= _FLAT * extent.max())[2]:
        return points[:, :dim]
    if not flat.any():
        raise InputError(
            "its cells are 2-D but do not lie in a plane z = constant, nor in one of constant x or "
            f"y; if it is meant as a volume: {_GMSH_HINT}"
        )
    first = "x" if flat[1] else "y"
    warn(f"it is a section in the {first}–z plane, so its {first} and z are read as x and y.")
    return points[:, ["xy".index(first), 2]]


def _groups(
    mesh: dmesh.Mesh, dim: int, share: Share, numbers: Indices, warn: Callable[[str], None]
) -> dict[str, Indices]:
    """The local entities of each tag and name. Several sets of tags add keys ``set:tag``."""
    comm = mesh.comm
    blocks = [block for block in share.blocks if block.dim == dim]
    labels = sorted(set().union(*comm.allgather({name for b in blocks for name in b.tags})))
    corners = len(basix.topology(mesh.basix_cell())[dim][0])
    names, sets = comm.bcast(share.names), {}
    for label in labels:
        tagged = [_tagged(block, label, corners) for block in blocks if label in block.tags]
        rows = _stacked(tagged, corners + 1)
        rows = np.unique(route(comm, rows, rows[:, 1:].max(axis=1) % comm.size), axis=0)
        vertices = Gather(comm, len(numbers), rows[:, 1:].clip(0).ravel()).read(numbers)
        vertices = np.where(rows[:, 1:] < 0, -1, vertices.reshape(-1, corners))
        sets[label] = _locate(mesh, dim, vertices, rows[:, 0])
        owned = mesh.topology.index_map(dim).size_local
        counts = [((rows[:, 0] == t).sum(), (e < owned).sum()) for t, e in sets[label].items()]
        for tag, (listed, located) in zip(sets[label], total(comm, counts), strict=True):
            if located < listed:
                warn(
                    f"in the group {names.get((dim, tag), str(tag))!r}, {listed - located} of the "
                    f"{listed} {LOOSE[dim]}, and are left out. {EMBED}."
                )

    groups = {}
    for label, found in sets.items():
        for tag, entities in found.items():
            if len(sets) > 1:
                groups[f"{label}:{tag}"] = entities
            if sum(tag in other for other in sets.values()) == 1:
                groups[str(tag)] = entities
    named: dict[str, Indices] = {}
    none = np.empty(0, np.int32)
    for (tag_dim, tag), name in names.items():
        if tag_dim == dim:
            named[name] = np.union1d(named.get(name, none), groups.setdefault(str(tag), none))
    return named | {key: entities for key, entities in groups.items() if key not in named}


def _tagged(block: Block, label: str, corners: int) -> Indices:
    """The tag and the vertices of each entity. One of another shape starts with the vertex -1."""
    own = _NODES.get(block.shape, (2,))[0]
    vertices = np.resize(block.nodes.T[:own], (corners, len(block.nodes)))
    if own != corners:
        vertices[0] = -1 - vertices[0]
    return np.column_stack([block.tags[label], np.sort(vertices.T)])


def _locate(mesh: dmesh.Mesh, dim: int, vertices: Indices, tags: Indices) -> dict[int, Indices]:
    """Send tagged entities to the ranks that hold them. An entity may have several tags."""
    every_tag = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags))))
    on_mesh = (vertices >= 0).all(axis=1)
    vertices, codes = vertices[on_mesh], every_tag.searchsorted(tags[on_mesh]).astype(np.int32)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local, codes = io.distribute_entity_data(mesh, dim, vertices.astype(np.int64), codes)
    distinct, which = np.unique(np.sort(local), axis=0, return_inverse=True)
    rows = np.arange(len(distinct), dtype=np.int32)
    found = dmesh.meshtags_from_entities(mesh, dim, graph.adjacencylist(distinct), rows)
    entities = np.full(len(distinct), -1, np.int32)
    entities[found.values] = found.indices
    order = np.argsort(codes)
    parts = np.split(entities[which[order]], codes[order].searchsorted(range(1, len(every_tag))))
    return {int(tag): np.unique(p[p >= 0]) for tag, p in zip(every_tag, parts, strict=False)}


def _stacked(arrays: Sequence[Indices], width: int) -> Indices:
    return np.concatenate([np.empty((0, width), np.int64), *(a for a in arrays if len(a))])
