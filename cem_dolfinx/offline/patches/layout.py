"""The layout of the patches: a model of their work and memory, and the groups that it chooses."""

from dataclasses import dataclass

from cem_dolfinx.memory import require_memory
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.offline.partition.elements import Partition
from cem_dolfinx.offline.patches.cost_model import CostModel
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Indices
from cem_dolfinx.problem.problem import Problem

TOO_LARGE = "multiscale: the space does not fit in memory; use fewer modes, layers or elements"


@dataclass(frozen=True)
class Layout:
    """How a space is laid out.

    Attributes:
        cover: The groups and their patches.
        group: The width of a group.
        is_dense: Whether the coarse matrices are dense.
        keeps_factors: Whether the factorised patches stay in memory for later loads.
    """

    cover: Cover
    group: int
    is_dense: bool
    keeps_factors: bool


def lay_out(
    auxiliary: AuxiliarySpace, settings: Settings, layers: int, groups: list[Indices] | None = None
) -> Layout:
    """The layout with so many layers, refused if too large. A saved space gives its ``groups``."""
    partition, ranks = auxiliary.partition, auxiliary.partition.comm.size
    model, width, _ = _planned(partition, settings, float(auxiliary.counts.mean()), layers)
    groups, period = groups or partition.groups(width), width if partition.boxes else 1
    cover = Cover(partition, groups, layers, period, is_stable=settings.is_stable)
    return Layout(cover, width, model.is_dense(width), model.keeps_factors(width, ranks))


def expected_size(
    problem: Problem, partition: Partition, settings: Settings, modes: float
) -> dict[str, int]:
    """The sizes and the memory of a space with so many modes an element, refused if too large."""
    layers = settings.known_layers(problem) or (2 if settings.is_stable else 6 - problem.grid.dim)
    *_, memory = _planned(partition, settings, modes, layers)
    size = int(partition.count * modes)
    return {"elements": partition.count, "coarse": size, "memory_mb": round(memory / 1e6)}


def _planned(
    partition: Partition, settings: Settings, modes: float, layers: int
) -> tuple[CostModel, int, float]:
    """A space's cost model, group width and bytes on a rank. Raise if it does not fit in memory."""
    model = CostModel(partition, modes, layers, settings.is_stable)
    width = settings.patch_group or model.best_group()
    memory = model.memory(width, partition.comm.size)
    require_memory(partition.comm, memory, TOO_LARGE)
    return model, width, memory
