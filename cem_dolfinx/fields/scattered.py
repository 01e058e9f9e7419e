"""A field that is known at scattered points, such as the midpoints of another run's cells."""

from dataclasses import dataclass

from scipy.spatial import KDTree

from cem_dolfinx.mesh.named_mesh import NamedMesh
from cem_dolfinx.parallel import Floats


@dataclass(frozen=True, eq=False)
class Scattered:
    """Some points, a row for each, and the value at each. Every rank holds all."""

    points: Floats
    values: Floats

    def at_cells(self, domain: NamedMesh) -> Floats:
        """For each local cell, the value at the point that is nearest to its midpoint."""
        return self.values[KDTree(self.points).query(domain.midpoints[:, : domain.dim])[1]]
