"""All that the offline stage has made of a problem."""

from dataclasses import dataclass
from typing import Any

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.offline.basis.basis import Basis, PatchSolutions
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.offline.partition.elements import Partition
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.offline.patches.layout import Layout
from cem_dolfinx.offline.patches.patch_solver import PatchSolver
from cem_dolfinx.offline.settings import Settings


@dataclass(frozen=True, eq=False)
class Offline:
    """The products of the offline steps, each made from those listed before it.

    ``patch_solutions`` is None in a space that was loaded from a file or enriched.
    """

    settings: Settings
    partition: Partition
    discrete: DiscreteProblem
    auxiliary: AuxiliarySpace
    layout: Layout
    patches: PatchSolver
    basis: Basis
    patch_solutions: PatchSolutions | None = None

    @property
    def cover(self) -> Cover:
        """The groups and their patches."""
        return self.layout.cover

    def resolved(self) -> dict[str, Any]:
        """The settings by name, with the values that were chosen for ``"auto"``."""
        counts = self.auxiliary.counts
        spread = {"min": int(counts.min()), "mean": float(counts.mean()), "max": int(counts.max())}
        return vars(self.settings) | {
            "coarse": self.partition.boxes or self.partition.count,
            "elements": self.partition.count,
            "modes": self.settings.modes or spread,
            "layers": self.cover.layers,
            "patch_group": self.layout.group,
        }
