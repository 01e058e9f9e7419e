"""Integers that order points by position, and name them whichever rank holds them."""

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from cem_dolfinx.mesh.named_mesh import NamedMesh, geometry_functions
from cem_dolfinx.parallel import Floats, Indices, Mask, route, scrambled, shared_sum

_KEY_BITS = 62  #: The bits that the axes share in a key, which stays a positive int64.
#: Rounding may part two keys of one point by so many lattice steps, plus so many ulps of position.
_SLACK, _ULPS = 1.5, 16
_INWARD = 0.25  #: Nodes at one place count as moved this share of the way to their cells' middle.
_DECIMALS = 13  #: The geometry's basis is rounded so, which makes its zeros and ones exact.


class Keys:
    """Gives a point its key: the number, x fastest, of the nearest point of a very fine lattice.

    The lattice spans the bounding box of the mesh.
    """

    def __init__(self, domain: NamedMesh) -> None:
        self._domain, self._bits = domain, _KEY_BITS // domain.dim
        self._shifts = self._bits * np.arange(domain.dim)

    def __call__(self, points: Floats) -> Indices:
        """The keys of some points."""
        return self._packed(self._scaled(points))

    def of_nodes(self, space: fem.FunctionSpace) -> Indices:
        """The keys of the owned nodes of a space, to the last bit the same on any ranks.

        Nodes that lie at one place, as on a cut, count as moved a little into their own cells.
        """
        domain, nodes, index_map = self._domain, space.dofmap.list, space.dofmap.index_map
        owned, digits = index_map.size_local, self._node_digits(space)
        outer = fem.locate_dofs_topological(space, domain.dim - 1, domain.exterior)
        outer = np.flatnonzero(shared_sum(index_map, outer)[:owned])
        twins = outer[self.repeated(self._packed(digits[outer]))]
        if domain.comm.allreduce(len(twins)):
            nodes = nodes[: domain.owned_cells]
            middles = np.rint(self._scaled(domain.midpoints[: len(nodes)]))
            count = shared_sum(index_map, nodes.ravel())[twins]
            for x, middle in zip(digits.T, middles.T, strict=True):
                sums = shared_sum(index_map, nodes.ravel(), middle.repeat(nodes.shape[1]))
                x[twins] += _INWARD * (sums[twins] / count - x[twins])
        return self._packed(digits)

    def repeated(self, keys: Indices) -> Mask:
        """Which of some keys occur more than once, on this rank or others."""
        comm = self._domain.comm
        held = np.sort(route(comm, keys, (scrambled(keys) * comm.size).astype(int)))
        return np.isin(keys, np.concatenate(comm.allgather(held[1:][np.diff(held) == 0])))

    def find(self, keys: Indices, among: Indices, *, exactly: bool = False) -> Indices:
        """The index of each key in ``among``, or -1. Unless ``exactly``, allow for rounding."""
        if not len(among):
            return np.full(len(keys), -1)
        order = np.argsort(among)
        places = order[np.searchsorted(among[order], keys).clip(max=len(among) - 1)]
        places[missing := among[places] != keys] = -1
        if missing.any() and not exactly:
            domain = self._domain
            noise = _ULPS * np.spacing(np.maximum(np.abs(domain.lower), np.abs(domain.upper)))
            reach = _SLACK + np.max(noise / (domain.upper - domain.lower)) * 2 ** (self._bits - 1)
            tree = KDTree(self._digits(among), balanced_tree=False)
            _, near = tree.query(self._digits(keys[missing]), p=np.inf, distance_upper_bound=reach)
            places[missing] = np.where(near < len(among), near, -1)
        return places

    def banded_order(self, keys: Indices) -> Indices:
        """Order some points plane by plane, across the axis that has the most planes."""
        digits = self._digits(keys).T
        planes = np.count_nonzero(np.diff(np.sort(digits)), axis=1)
        return np.lexsort(digits[np.argsort(planes, kind="stable")])

    def _node_digits(self, space: fem.FunctionSpace) -> Floats:
        """The lattice coordinates of the owned nodes, the same from whichever cell holds a node.

        DOLFINx's own coordinates of a node depend on the cell, by rounding.
        """
        mesh, nodes, index_map = space.mesh, space.dofmap.list, space.dofmap.index_map
        corner = np.empty(index_map.size_local + index_map.num_ghosts, int)
        corner[nodes.ravel()] = np.arange(nodes.size)
        cells, places = np.divmod(corner[: index_map.size_local], nodes.shape[1])
        table = geometry_functions(mesh, space.element.interpolation_points)[0].round(_DECIMALS)
        x, digits = self._scaled(mesh.geometry.x), np.empty((len(cells), self._domain.dim))
        for place, weights in enumerate(table):
            rows, used = np.flatnonzero(places == place), np.flatnonzero(weights)
            terms = x[mesh.geometry.dofmaps[0][cells[rows, None], used]] * weights[used, None]
            digits[rows] = (np.sort(terms, axis=1) if len(used) > 1 else terms).sum(axis=1)
        return np.rint(digits)

    def _scaled(self, points: Floats) -> Floats:
        domain = self._domain
        unit = (points[:, : domain.dim] - domain.lower) / (domain.upper - domain.lower)
        return unit * 2 ** (self._bits - 1)

    def _packed(self, digits: Floats) -> Indices:
        return np.rint(digits).astype(np.int64) @ (1 << self._shifts)

    def _digits(self, keys: Indices) -> Indices:
        return keys[:, None] >> self._shifts & (1 << self._bits) - 1
