"""A rough model of the time and the memory that a multiscale space takes."""

from itertools import product

import numpy as np

from cem_dolfinx.offline.partition.elements import Partition
from cem_dolfinx.offline.patches.patch_solver import kept_memory
from cem_dolfinx.parallel import Floats

#: A coarse matrix is dense up to the first size, and up to the second if it is half full.
DENSE_SIZES = 2500, 12_000


class CostModel:
    """The work and the memory of a space, from a box of equal elements that resembles it.

    In every method, ``width`` is the number of elements across a group.

    Args:
        partition: The coarse elements.
        modes: The mean number of modes of an element.
        layers: The layers of a patch.
        is_stable: Whether a patch also solves for the modes of the elements around its group.

    Attributes:
        boxes: The number of the box's elements along each axis.
        elements: The product of ``boxes``.
        nodes: The number of fine nodes.
        side: The number of nodes along an element, the d-th root of nodes / elements.
        interface: The number of nodes on an element's boundary, (side + 1)ᵈ − (side − 1)ᵈ.
    """

    def __init__(self, partition: Partition, modes: float, layers: int, is_stable: bool) -> None:
        self.modes, self.layers, self.is_stable = modes, layers, is_stable
        extent = np.ptp(partition.lattice, axis=0) + 1
        self.dim = dim = len(extent)
        boxes = np.rint(extent * (partition.count / extent.prod()) ** (1 / dim)).clip(min=1)
        self.boxes: list[int] = boxes.astype(int).tolist()
        self.elements, self.nodes = float(boxes.prod()), partition.grid.nodes.size_global
        self.side = max(1.0, (self.nodes / self.elements) ** (1 / dim))
        self.interface = (self.side + 1) ** dim - (self.side - 1) ** dim

    def best_group(self) -> int:
        """The width of a group that costs least.

        There are two groups or more along some axis, for the ranks to share, unless those patches
        are so large and so alike that one for the whole domain saves much time.
        """
        whole, reach = max(self.boxes), self.layers + self.is_stable
        best = min(range(1, min(2 * reach, -(-whole // 2)) + 1), key=self.seconds)
        return whole if self.seconds(best) > max(20, 1.5 * self.seconds(whole)) else best

    def seconds(self, width: int) -> float:
        """The rough time of the patches and the coarse matrix, at 30 Gflop/s."""
        counts, sources, sizes, separators = self._patches(width)
        top = (40 if self.dim == 2 else 14) * separators**3
        entries = self._factor_entries(sizes)
        patches = (top + 2 * entries * sources * self.modes) / 3e10 + 8e-9 * entries + 3e-5 * sizes
        columns, b = self._columns(width), self.interface
        products = self.elements * columns * (2 * b**2 + 1.5 * b * columns) / 3e10
        return float(counts @ patches + products)

    def fill(self, width: int) -> float:
        """The share of the coarse matrix that is not zero."""
        reach = width * ((2 * self.layers - 1) // width + 1.5) + 2 * self.is_stable
        return float(np.prod([1 - max(0, 1 - reach / n) ** 2 for n in self.boxes]))

    def is_dense(self, width: int) -> bool:
        """Whether the coarse matrix is best held and factorised as a dense one."""
        size = self.elements * self.modes
        return size <= DENSE_SIZES[0] or (size <= DENSE_SIZES[1] and self.fill(width) > 0.5)

    def factors(self, width: int) -> float:
        """The bytes of all factorised patches. The more they overlap, the more they share."""
        counts, _, sizes, _ = self._patches(width)
        has_common = self.dim == 2 and 2 * self.layers <= width < max(self.boxes)
        sharing = 1.5 if has_common else 1 + (self.layers / width) ** 2 / 4
        return float(8 * counts @ self._factor_entries(sizes) / sharing)

    def keeps_factors(self, width: int, ranks: int) -> bool:
        """Whether the factorised patches are few enough to stay in memory."""
        return self.factors(width) / ranks <= kept_memory(self.nodes / ranks)

    def memory(self, width: int, ranks: int) -> float:
        """The rough peak memory of a rank, in bytes."""
        _, sources, sizes, separators = self._patches(width)
        b, size = self.interface, self.elements * self.modes
        dim, kept = self.dim, self.factors(width) / ranks
        fine = self.nodes * (1500 if dim == 2 else 2800)  # the mesh, the matrices, the interiors
        elements = 8 * self.elements * b * (b + 0.7 * self._columns(width))
        factors = 8 * self._factor_entries(sizes)
        patch = np.max(factors + 32 * separators**2 + 4 * sizes * b * sources * self.modes)
        coarse = 16 * size**2 if self.is_dense(width) else 60 * size**2 * self.fill(width) / ranks
        schwarz = self.elements * (self.side + 3) ** dim * (8 * (self.side + 3) ** (dim - 1) + 400)
        estimate = kept if self.keeps_factors(width, ranks) else schwarz / ranks
        return float(3e8 + (fine + elements) / ranks + max(patch, coarse + estimate))

    def _factor_entries(self, sizes: Floats) -> Floats:
        if self.dim == 2:
            return sizes * self.interface**2 * np.log2(2 * sizes) / 4
        return 0.3 * sizes ** (4 / 3) * self.interface**2

    def _columns(self, width: int) -> float:
        """The mean number of basis functions that are not zero on an element."""
        columns = self.modes
        for n in self.boxes:
            # Along this axis, the first and the last group whose patch holds each element.
            first, last = (
                np.clip(np.arange(n) + side * self.layers, 0, n - 1) // width for side in (-1, 1)
            )
            start, stop = first * width - self.is_stable, (last + 1) * width + self.is_stable
            columns *= float(np.mean(stop.clip(max=n) - start.clip(min=0)))
        return columns

    def _patches(self, width: int) -> tuple[Floats, Floats, Floats, Floats]:
        """For each shape of patch: its number, its sources, its own elements, its widest cut."""
        axes = []
        for n in self.boxes:
            start = np.arange(0, n, width)
            stop = np.minimum(start + width, n)
            sources, grown = (
                np.minimum(stop + reach, n) - np.maximum(start - reach, 0)
                for reach in (self.is_stable, self.layers)
            )
            kinds, counts = np.unique(np.column_stack([sources, grown]), axis=0, return_counts=True)
            axes.append(np.column_stack([counts, kinds]))
        shapes = np.array(list(product(*axes)), dtype=float)
        counts, sources, sizes = shapes.prod(axis=1).T
        faces = sizes / shapes[:, :, 2].max(axis=1)
        return counts, sources, sizes, faces * self.interface / (2 * self.dim)
