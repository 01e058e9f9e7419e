"""The domain of a problem: a named mesh, less its inactive cells and its pockets."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cem_dolfinx.cache import LRUCache
from cem_dolfinx.errors import InputError, warn
from cem_dolfinx.fields.scalar import FieldLike
from cem_dolfinx.fields.selection import is_selected
from cem_dolfinx.mesh.grid import Grid
from cem_dolfinx.mesh.named_mesh import NamedMesh
from cem_dolfinx.mesh.submesh import submesh
from cem_dolfinx.parallel import Indices, total
from cem_dolfinx.problem.boundary import Boundary, assigned

KEY = "mesh.active"
_KEPT_TRIMMED = 4  #: A domain keeps so many meshes without pockets: a loop has few sets of those.


class Domain(NamedMesh):
    """A DOLFINx mesh with named boundaries and materials.

    Every domain knows the boundary ``all`` and the sides of its bounding box: ``left``,
    ``right`` (x), ``bottom``, ``top`` (y), ``back``, ``front`` (z). Given names take precedence.

    Args:
        mesh: The fine mesh, spread over the ranks in any way.
        boundaries: Facet tags, or for each name or tag the local numbers of its facets.
        materials: Cell tags, or for each name or tag the local numbers of its cells.

    Example:
        >>> domain = cem.Domain(cem.box_mesh(MPI.COMM_WORLD, (4, 4)))
        >>> half = domain.restricted("x < 0.5")
        >>> round(domain.volume, 6), round(half.volume, 6)
        (1.0, 0.5)
    """

    def restricted(self, active: FieldLike) -> "Domain":
        """The domain without the cells where a field is 0 or has no data.

        It has a mesh of its own, in which cells that touch only at a corner or along an edge are
        cut apart. It keeps the bounding box, the materials and the named boundaries, ``all`` among
        them. The new walls are closed, and have the name ``inactive``.

        Args:
            active: A field in any of the forms that `Problem` takes. A mapping leaves out the
                materials that it does not name.
        """
        kept = is_selected(Grid(self, 1), KEY, active)
        if not total(self.comm, kept.sum()):
            raise InputError(f"{KEY}: is 0, or has no data, in every cell, so nothing is left")
        return submesh(Domain, self, kept)

    def without_pockets(self, boundary: Sequence[Boundary]) -> "Domain":
        """The domain less the pieces that no condition reaches, as a steady `Problem` trims it."""
        return without_pockets(self, boundary)

    @cached_property
    def _trimmed(self) -> LRUCache:
        """This domain without pockets, by the pieces that stay. Problems share such a mesh."""
        return LRUCache(_KEPT_TRIMMED)


def without_pockets(
    domain: Domain, boundary: Sequence[Boundary], cells: Indices | None = None
) -> Domain:
    """The pieces of a domain that a condition reaches; the domain itself if all or none are.

    Args:
        domain: The domain, which may consist of several pieces.
        boundary: The conditions. A ``neumann`` one with the value 0 is a wall, and reaches nothing.
        cells: Local cells whose pieces stay as well.
    """
    if (pieces := domain.pieces).count == 1:
        return domain
    facets, holder = assigned(domain, boundary)
    reaching = [index for index, condition in enumerate(boundary) if not condition.is_wall]
    seeds = domain.cells_behind(facets[np.isin(holder, reaching)])
    reached = pieces.holding(seeds if cells is None else np.append(seeds, cells))
    if reached.all() or not reached.any():
        return domain
    kept = reached[pieces.labels[: domain.owned_cells]]
    lost, volume = total(domain.comm, [np.sum(~kept), domain.volumes[~kept].sum()])
    warn(
        f"{KEY}: pockets that no boundary condition reaches have no steady value, and are left "
        f"out: {np.sum(~reached)} of {pieces.count} pieces, with {lost:.0f} cells and "
        f"{100 * volume / domain.volume:.3g} % of the volume."
    )
    return domain._trimmed.get(reached.tobytes(), lambda: submesh(Domain, domain, kept))
