"""The basis in single precision, for a preconditioner that applies it hundreds of times."""

import numpy as np
from mpi4py import MPI

from cem_dolfinx.memory import available_memory
from cem_dolfinx.offline.basis import Basis
from cem_dolfinx.online.coarse import CoarseSystem
from cem_dolfinx.parallel import Floats, total

#: Rounding may add this share to the energy of a smooth correction. The iteration takes it out.
NOISE = 0.02
#: It may take this share of the memory that is left.
ROOM = 0.2


class RoundedBasis:
    """The values of the basis functions on each element, as one dense block.

    Products with the basis are bound by memory, and these blocks are under half its size.
    """

    def __init__(self, system: CoarseSystem) -> None:
        self._comm, self._shape = system.comm, (system.broken.size, system.size)
        self._blocks = []
        for tile, piece in system.offline.basis.pieces():
            coordinates = tile.values[piece.rows]
            values = piece.extension @ coordinates, coordinates[: len(piece.interface)]
            block = np.concatenate(values, dtype=np.float32, casting="same_kind")
            self._blocks.append((piece.element.free, tile.columns, block))

    @staticmethod
    def serves(system: CoarseSystem) -> bool:
        """Whether it fits, and the contrast leaves single precision enough digits."""
        norms, ones = system.norms, np.ones(system.broken.size)
        noise = norms.rounding(ones) * np.finfo(np.float32).eps / np.finfo(float).eps
        needed = total(system.comm, _bytes(system.offline.basis), MPI.MAX)
        return bool(noise <= NOISE * norms.ramp and needed <= ROOM * available_memory(system.comm))

    def prolong(self, coefficients: Floats) -> Floats:
        """Ψc, as a broken function."""
        fine, (rounded, size) = np.zeros(self._shape[0], np.float32), _rounded(coefficients)
        for rows, columns, block in self._blocks:
            fine[rows] = block @ rounded[columns]
        return size * fine.astype(float)

    def restrict(self, loads: Floats) -> Floats:
        """Ψᵀ of a broken load."""
        coarse, (rounded, size) = np.zeros(self._shape[1]), _rounded(loads)
        for rows, columns, block in self._blocks:
            coarse[columns] += rounded[rows] @ block
        return total(self._comm, size * coarse)


def _rounded(values: Floats) -> tuple[np.ndarray, float]:
    """Values over their size, so that no units leave the range of single precision; that size."""
    size = float(np.abs(values).max(initial=0)) or 1.0
    return (values / size).astype(np.float32), size


def _bytes(basis: Basis) -> int:
    nodes = ((len(p.extension) + len(p.interface), len(t.columns)) for t, p in basis.pieces())
    return 4 * sum(rows * columns for rows, columns in nodes)
