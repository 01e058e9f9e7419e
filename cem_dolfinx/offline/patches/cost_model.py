"""A rough model of the time and the memory that a multiscale space takes."""

from itertools import product

import numpy as np

from cem_dolfinx.offline.partition.elements import Partition
from cem_dolfinx.offline.patches.nested_dissection import is_deep
from cem_dolfinx.offline.patches.patch_solver import kept_memory
from cem_dolfinx.parallel import Floats

#: A coarse matrix is dense up to the first size, and up to the second if over `DENSE_FILL` full.
DENSE_SIZES, DENSE_FILL = (2500, 12_000), 0.5
#: One patch for the whole domain leaves the ranks nothing to share. It is chosen only if smaller
#: ones would take over so many seconds, and over this multiple of its time.
LONG_SECONDS, WHOLE_GAIN = 20, 1.5

# The coefficients of the model, all rough. A dictionary gives one for each dimension.
#: Flops a second in dense products; and further seconds for a factor's entry, and for an element.
FLOP_RATE, ENTRY_SECONDS, ELEMENT_SECONDS = 3e10, 8e-9, 3e-5
#: The flops of factorising a patch, over the cube of the nodes on its first separator.
SEPARATOR_FLOPS = {2: 40, 3: 14}
#: An element's flops in ΨᵀAΨ, over its interface nodes times the square of its columns.
PRODUCT_FLOPS = 1.5
#: A patch of n elements with b interface nodes has this times b² n log₂ 2n entries in its factors
#: in 2-D, and this times b² n^(4/3) in 3-D.
FACTOR_ENTRIES = {2: 0.25, 3: 0.3}
#: Patches share factors, which divides their bytes by the first number where they have common
#: blocks, and elsewhere by 1 + the second · (layers / width)².
COMMON_SHARING, DEEP_SHARING = 1.5, 0.25
#: The bytes of an idle rank; and of the mesh, the matrices and the interiors, for each fine node.
IDLE_BYTES, NODE_BYTES = 3e8, {2: 1500, 3: 2800}
#: A tile's rows for each interface node of its elements, which share some of those nodes.
TILE_ROWS = 0.7
#: A patch's workspace in bytes: over its separator's nodes squared, and for each entry of a load.
FRONT_BYTES, LOAD_BYTES = 32, 4
#: The bytes for each entry of a dense and of a sparse coarse matrix, with its factors.
DENSE_BYTES, SPARSE_BYTES = 16, 60
#: The nodes that overlap adds to a Schwarz subdomain's side, and a node's bytes beside its band.
SCHWARZ_OVERLAP, SCHWARZ_BYTES = 3, 400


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
        limit = max(LONG_SECONDS, WHOLE_GAIN * self.seconds(whole))
        return whole if self.seconds(best) > limit else best

    def seconds(self, width: int) -> float:
        """The rough time, on one rank, of solving all patches and of summing the coarse matrix."""
        counts, sources, sizes, separators = self._patches(width)
        entries = self._factor_entries(sizes)
        flops = SEPARATOR_FLOPS[self.dim] * separators**3 + 2 * entries * sources * self.modes
        patches = flops / FLOP_RATE + ENTRY_SECONDS * entries + ELEMENT_SECONDS * sizes
        columns, b = self._columns(width), self.interface
        products = self.elements * columns * (2 * b**2 + PRODUCT_FLOPS * b * columns) / FLOP_RATE
        return float(counts @ patches + products)

    def fill(self, width: int) -> float:
        """The share of the coarse matrix that is not zero."""
        # Along an axis, the mean distance in elements up to which two modes' functions overlap.
        reach = width * ((2 * self.layers - 1) // width + 1.5) + 2 * self.is_stable
        return float(np.prod([1 - max(0, 1 - reach / n) ** 2 for n in self.boxes]))

    def is_dense(self, width: int) -> bool:
        """Whether the coarse matrix is best held and factorised as a dense one."""
        size = self.elements * self.modes
        return size <= DENSE_SIZES[0] or (size <= DENSE_SIZES[1] and self.fill(width) > DENSE_FILL)

    def factors(self, width: int) -> float:
        """The bytes of all factorised patches. The more they overlap, the more they share."""
        counts, _, sizes, _ = self._patches(width)
        has_common = self.dim == 2 and not is_deep(self.layers, width) and width < max(self.boxes)
        sharing = COMMON_SHARING if has_common else 1 + DEEP_SHARING * (self.layers / width) ** 2
        return float(8 * counts @ self._factor_entries(sizes) / sharing)

    def keeps_factors(self, width: int, ranks: int) -> bool:
        """Whether the factorised patches are few enough to stay in memory."""
        return self.factors(width) / ranks <= kept_memory(self.nodes / ranks)

    def memory(self, width: int, ranks: int) -> float:
        """The rough peak memory of a rank, in bytes."""
        _, sources, sizes, separators = self._patches(width)
        b, size = self.interface, self.elements * self.modes
        fine = self.nodes * NODE_BYTES[self.dim]
        elements = 8 * self.elements * b * (b + TILE_ROWS * self._columns(width))
        loads = LOAD_BYTES * sizes * b * sources * self.modes
        patch = np.max(8 * self._factor_entries(sizes) + FRONT_BYTES * separators**2 + loads)
        sparse = SPARSE_BYTES * size**2 * self.fill(width) / ranks
        coarse = DENSE_BYTES * size**2 if self.is_dense(width) else sparse
        # The error estimate uses the kept factors, or else those of the Schwarz method.
        side = self.side + SCHWARZ_OVERLAP
        schwarz = self.elements * side**self.dim * (8 * side ** (self.dim - 1) + SCHWARZ_BYTES)
        estimate = (self.factors(width) if self.keeps_factors(width, ranks) else schwarz) / ranks
        return float(IDLE_BYTES + (fine + elements) / ranks + max(patch, coarse + estimate))

    def _factor_entries(self, sizes: Floats) -> Floats:
        """The number of entries in the factors of patches of ``sizes`` elements."""
        if self.dim == 2:
            return sizes * self.interface**2 * np.log2(2 * sizes) * FACTOR_ENTRIES[2]
        return FACTOR_ENTRIES[3] * sizes ** (4 / 3) * self.interface**2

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
        """Four arrays with an entry for each shape of patch.

        They count the patches of that shape, the elements whose modes one solves for, all its
        elements, and the nodes on the separator that halves its longest side.
        """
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
