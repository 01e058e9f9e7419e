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
    model = CostModel.of(partition, float(auxiliary.counts.mean()), layers, settings.is_stable)
    width = settings.patch_group or model.best_group()
    require_memory(partition.comm, model.memory(width, ranks), TOO_LARGE)
    groups, period = groups or partition.groups(width), width if partition.boxes else 1
    cover = Cover(partition, groups, layers, period, is_stable=settings.is_stable)
    return Layout(cover, width, model.is_dense(width), model.keeps_factors(width, ranks))


def expected_size(
    problem: Problem, partition: Partition, settings: Settings, modes: float
) -> dict[str, int]:
    """The sizes and the memory of a space with so many modes an element, refused if too large."""
    dim, comm = partition.grid.dim, partition.comm
    layers = settings.known_layers(problem) or (2 if settings.is_stable else 6 - dim)
    model = CostModel.of(partition, modes, layers, settings.is_stable)
    memory = model.memory(settings.patch_group or model.best_group(), comm.size)
    require_memory(comm, memory, TOO_LARGE)
    return {
        "elements": partition.count,
        "coarse": int(partition.count * model.modes),
        "memory_mb": round(memory / 1e6),
    }
