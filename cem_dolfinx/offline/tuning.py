"""The automatic choices of layers and patch groups, and the memory that a space will take."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from cem_dolfinx.memory import require_memory
from cem_dolfinx.offline.cover import Cover
from cem_dolfinx.offline.partition import Partition
from cem_dolfinx.offline.patches import KEPT_MEMORY, Patches
from cem_dolfinx.offline.settings import Settings
from cem_dolfinx.parallel import Floats, collective, total

#: The energy error that the automatic choices aim to stay under.
TARGET = 1e-3
#: The factor by which a basis with enough modes usually falls from one layer to the next.
USUAL_DECAY = 0.05
#: A coarse matrix is dense up to the first size, and up to the second if it is half full.
DENSE_SIZES = 2500, 12_000

TOO_LARGE = "multiscale: the space does not fit in memory; use fewer modes, layers or elements"


def decay_probes(partition: Partition, concerns: Floats) -> Cover:
    """Patches around the few elements where slow decay would do the most harm."""
    flat = partition.grid.dim == 2
    worst = np.argsort(-np.float32(concerns), kind="stable")[: 8 if flat else 2]
    return Cover(partition, list(worst[:, None]), layers=3 if flat else 2)


def measure_decay(probes: Patches, levels: dict[int, Floats]) -> tuple[float, float]:
    """How the basis function of a constant decays from the probes' elements.

    Args:
        probes: The patches of `decay_probes`.
        levels: For each element of this rank, the unit coefficients c of the constant.

    Returns:
        The norm of the function in the first layer, and its factor from layer to layer.
    """
    cover = probes.cover
    loads = {e.index: e.mode_loads @ levels[e.index][:, None] for e in probes.elements}
    energies = np.zeros(cover.layers + 1)
    solutions = probes.solutions(loads, summed=1)
    with collective(cover.partition.comm):
        for group, unknown, values in solutions:
            u, layer = np.zeros(len(unknown)), cover.layer_of(group)
            u[unknown] = values[:, 0]
            for element in cover.patch(group).tolist():
                block = probes.blocks[element]
                energies[layer[element]] += abs(u[block.nodes] @ block.schur @ u[block.nodes])
    norms = np.sqrt(total(cover.partition.comm, energies[1:]) / len(cover.groups))
    norms = norms[norms > 0]
    if len(norms) < 2:
        return 1.0, USUAL_DECAY
    return float(norms[0]), float(
        np.clip((norms[-1] / norms[0]) ** (1 / (len(norms) - 1)), 0.02, 0.7)
    )


def layers_to_gain(error: float, decay: float) -> int:
    """The number of layers that takes an error to a third of the target."""
    return max(1, int(np.ceil(np.log(TARGET / 3 / max(error, 1e-300)) / np.log(decay))))


@dataclass(frozen=True)
class Model:
    """The work and the memory of a space, from a box of equal elements that resembles it.

    Attributes:
        boxes: The number of elements along each axis.
        nodes: The number of fine nodes.
        modes: The mean number of modes of an element.
        layers: The layers of a patch.
    """

    boxes: tuple[int, ...]
    nodes: int
    modes: float
    layers: int

    @staticmethod
    def of(partition: Partition, modes: float, layers: int) -> "Model":
        """The model of a partition."""
        extent = np.ptp(partition.lattice, axis=0) + 1
        boxes = np.rint(extent * (partition.count / extent.prod()) ** (1 / len(extent))).clip(min=1)
        return Model(
            tuple(boxes.astype(int).tolist()), partition.grid.nodes.size_global, modes, layers
        )

    @property
    def elements(self) -> float:
        """The number of elements."""
        return float(np.prod(self.boxes, dtype=float))

    @property
    def interface(self) -> float:
        """The number of nodes on an element's interface."""
        dim = len(self.boxes)
        side = max(1.0, (self.nodes / self.elements) ** (1 / dim))
        return (side + 1) ** dim - (side - 1) ** dim

    def best_group(self) -> int:
        """The width of a group that costs least.

        There are two groups or more along some axis, for the ranks to share, unless those patches
        are so large and so alike that one for the whole domain saves much time.
        """
        whole = max(self.boxes)
        best = min(range(1, min(2 * self.layers, -(-whole // 2)) + 1), key=self.seconds)
        return whole if self.seconds(best) > max(20, 1.5 * self.seconds(whole)) else best

    def seconds(self, width: int) -> float:
        """The rough time of the patches and the coarse matrix, at 30 Gflop/s."""
        counts, members, sizes, separators = self._patches(width)
        top = (40 if len(self.boxes) == 2 else 14) * separators**3
        entries = self._factor_entries(sizes)
        patches = (top + 2 * entries * members * self.modes) / 3e10 + 8e-9 * entries + 3e-5 * sizes
        columns, b = self._columns(width), self.interface
        products = self.elements * columns * (2 * b**2 + 1.5 * b * columns) / 3e10
        return float(counts @ patches + products)

    def fill(self, width: int) -> float:
        """The share of the coarse matrix that is not zero."""
        reach = width * ((2 * self.layers - 1) // width + 1.5)
        return float(np.prod([1 - max(0, 1 - reach / n) ** 2 for n in self.boxes]))

    def is_dense(self, width: int) -> bool:
        """Whether the coarse matrix is best held and factorised as a dense one."""
        size = self.elements * self.modes
        return size <= DENSE_SIZES[0] or (size <= DENSE_SIZES[1] and self.fill(width) > 0.5)

    def factors(self, width: int) -> float:
        """The bytes of all factorised patches. The more they overlap, the more they share."""
        counts, _, sizes, _ = self._patches(width)
        return float(
            8 * counts @ self._factor_entries(sizes) / (1 + (self.layers / width) ** 2 / 4)
        )

    def memory(self, width: int, ranks: int) -> float:
        """The rough peak memory of a rank, in bytes."""
        _, members, sizes, separators = self._patches(width)
        b, size = self.interface, self.elements * self.modes
        fine = self.nodes * (1100 if len(self.boxes) == 2 else 3000)
        elements = 8 * (self.nodes * b + self.elements * b * (b + 0.7 * self._columns(width)))
        factors = 8 * self._factor_entries(sizes)
        patch = np.max(factors + 32 * separators**2 + 4 * sizes * b * members * self.modes)
        coarse = 24 * size**2 if self.is_dense(width) else 60 * size**2 * self.fill(width) / ranks
        kept = self.factors(width) / ranks
        kept = kept if kept <= KEPT_MEMORY else 0
        return float(3e8 + (fine + elements) / ranks + max(patch, coarse) + kept)

    def _factor_entries(self, sizes: Floats) -> Floats:
        if len(self.boxes) == 2:
            return sizes * self.interface**2 * np.log2(2 * sizes) / 4
        return 0.3 * sizes ** (4 / 3) * self.interface**2

    def _columns(self, width: int) -> float:
        """The mean number of basis functions that are not zero on an element."""
        counts, members, sizes, _ = self._patches(width)
        return float(counts @ (members * sizes) * self.modes / self.elements)

    def _patches(self, width: int) -> tuple[Floats, Floats, Floats, Floats]:
        """For each shape of patch: its number, its group's elements, its own, its widest cut."""
        axes = []
        for n in self.boxes:
            start = np.arange(0, n, width)
            stop = np.minimum(start + width, n)
            grown = np.minimum(stop + self.layers, n) - np.maximum(start - self.layers, 0)
            kinds, counts = np.unique(
                np.column_stack([stop - start, grown]), axis=0, return_counts=True
            )
            axes.append(np.column_stack([counts, kinds]))
        shapes = np.array(list(product(*axes)), dtype=float)
        counts, members, sizes = shapes.prod(axis=1).T
        faces = sizes / shapes[:, :, 2].max(axis=1)
        return counts, members, sizes, faces * self.interface / (2 * len(self.boxes))


def plan(partition: Partition, settings: Settings) -> dict[str, int]:
    """The sizes and the memory of a space, refused if too large. ``"auto"`` counts as is usual."""
    dim, comm = partition.grid.dim, partition.comm
    model = Model.of(partition, settings.modes or dim + 2, settings.layers or 6 - dim)
    memory = model.memory(settings.patch_group or model.best_group(), comm.size)
    require_memory(comm, memory, TOO_LARGE)
    return {
        "elements": partition.count,
        "coarse": int(partition.count * model.modes),
        "memory_mb": round(memory / 1e6),
    }
