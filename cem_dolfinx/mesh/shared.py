"""What all problems on one mesh share, because each new one would hold MPI communicators."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import common, fem, la
from dolfinx import mesh as dmesh

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.parallel import Indices, require_communicators, total

#: A mesh keeps so many vectors and index maps: the package's four or so, and some of the user's.
_KEPT = 8


@dataclass
class _Shared:
    """The shared objects of a mesh. None refers to the Python mesh, which would then never go."""

    spaces: dict[Hashable, Any] = field(default_factory=dict)
    vectors: LRUCache = field(default_factory=lambda: LRUCache(_KEPT))
    index_maps: LRUCache = field(default_factory=lambda: LRUCache(_KEPT))
    surface: Any = None


_of_mesh: WeakKeyDictionary[dmesh.Mesh, _Shared] = WeakKeyDictionary()


def _shared(mesh: dmesh.Mesh) -> _Shared:
    return _of_mesh.get(mesh) or _of_mesh.setdefault(mesh, _Shared())


def function_space(mesh: dmesh.Mesh, element: Any) -> fem.FunctionSpace:
    """``fem.functionspace(mesh, element)``, whose dof map is built once for each mesh."""
    spaces = _shared(mesh).spaces
    if element not in spaces:
        require_communicators(mesh.comm)
        space = fem.functionspace(mesh, element)
        spaces[element] = space.ufl_element(), space._cpp_object
    return fem.FunctionSpace(mesh, *spaces[element])


def zero_function(space: fem.FunctionSpace, name: str = "f") -> fem.Function:
    """A new zero function. Its vector copies a shared one, and so needs no communicators."""
    layout = space.dofmap.index_map, space.dofmap.index_map_bs

    def new_vector() -> Any:
        require_communicators(space.mesh.comm)
        return la.vector(*layout)._cpp_object

    zero = _shared(space.mesh).vectors.get(layout, new_vector)
    return fem.Function(space, la.Vector(type(zero)(zero)), name)


def copy_of(function: fem.Function) -> fem.Function:
    """A copy of a function. Unlike ``function.copy()``, it lets the original's communicators go."""
    if function.function_space.component():  # its vector is that of the whole space
        return function.copy()
    copy = zero_function(function.function_space, function.name)
    copy.x.array[:] = function.x.array
    return copy


def index_map(mesh: dmesh.Mesh, size: int, ghosts: Indices, owners: Indices) -> Any:
    """The index map with ``size`` owned entries and some ghosts, on the ranks of a mesh."""

    def new_map() -> Any:
        require_communicators(mesh.comm)
        return common.IndexMap(mesh.comm, size, ghosts, owners, tag=0)

    # The sizes of all ranks decide the owners, so those need no place in the key.
    key = tuple(mesh.comm.allgather((size, sha256(ghosts.tobytes()).digest())))
    return _shared(mesh).index_maps.get(key, new_map)


def boundary_mesh(mesh: dmesh.Mesh, exterior: Indices) -> tuple[dmesh.Mesh, dmesh.EntityMap]:
    """The mesh of all boundary facets and its map to them. It is made anew if the mesh moved."""
    shared = _shared(mesh)
    if shared.surface is not None:
        surface, facets, _, points = shared.surface
        has_moved = not np.array_equal(surface.geometry.x, mesh.geometry.x[points])
        if not total(mesh.comm, int(has_moved)):
            return surface, facets
    require_communicators(mesh.comm)
    shared.surface = dmesh.create_submesh(mesh, mesh.topology.dim - 1, exterior)
    return shared.surface[:2]
