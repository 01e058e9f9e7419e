"""The layout of a space: its groups, and what stays in memory, as the `CostModel` chooses them."""

from dataclasses import dataclass

from cem_dolfinx.memory import require_memory
from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.offline.partition.elements import Partition
from cem_dolfinx.offline.patches.cost_model import CostModel
from cem_dolfinx.offline.patches.cover import Cover
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Indices
from cem_dolfinx.problem.problem import Problem

#: The layers assumed before any are measured: of a stable basis, and a truncated one by dimension.
STABLE_LAYERS, TRUNCATED_LAYERS = 2, {2: 4, 3: 3}

TOO_LARGE = "multiscale: the space does not fit in memory; use fewer modes, layers or elements"


@dataclass(frozen=True)
class Layout:
    """The patches of a space, and how its coarse matrices and its factors are held.

    Attributes:
        cover: The groups and their patches.
        group: The number of elements across a group.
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
    """Choose the `Layout`, or raise if memory is too small. A saved space gives its ``groups``."""
    partition, ranks = auxiliary.partition, auxiliary.partition.comm.size
    model, width, _ = _planned(partition, settings, float(auxiliary.counts.mean()), layers)
    groups, period = groups or partition.groups(width), width if partition.boxes else 1
    cover = Cover(partition, groups, layers, period, is_stable=settings.is_stable)
    return Layout(cover, width, model.is_dense(width), model.keeps_factors(width, ranks))


def expected_size(
    problem: Problem, partition: Partition, settings: Settings, modes: float
) -> dict[str, int]:
    """The elements, coarse unknowns and MB a rank, for ``modes`` an element. Raise if too large."""
    usual = STABLE_LAYERS if settings.is_stable else TRUNCATED_LAYERS[partition.grid.dim]
    *_, memory = _planned(partition, settings, modes, settings.known_layers(problem) or usual)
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
