"""A Galerkin model on fine snapshots, with one reduced matrix for each pilot."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from benchmarks.family.plain import Plain
from cem_dolfinx.parallel import Floats

#: The matrices of so many members come from one product.
BATCH = 100


class Pod:
    """The reduced model of a case with square cells. It keeps every mode of its snapshots.

    Args:
        plain: The fine model, whose ``start`` is the lifting.
        snapshots: Some members' heads at the nodes, a row for each.
    """

    def __init__(self, plain: Plain, snapshots: Floats) -> None:
        modes = scipy.linalg.qr((snapshots - plain.start).T, mode="economic")[0]
        basis = np.ascontiguousarray(np.column_stack([modes, plain.start]))
        self._probes, self._size = plain.probes @ basis, modes.shape[1]
        stiffness, mass = np.array([[1, -1], [-1, 1]]), np.array([[2, 1], [1, 2]]) / 6
        energies, shapes = np.linalg.eigh(np.kron(stiffness, mass) + np.kron(mass, stiffness))
        root = (shapes[:, 1:] * np.sqrt(energies[1:])).T  # of the matrix of a square cell
        gradients, pilots = root @ basis[plain.space.dofmap.list], plain.pilots.tocsc()
        packed, summands = np.tril_indices(self._size + 1), []
        for first, last in zip(pilots.indptr, pilots.indptr[1:], strict=False):
            cells = pilots.indices[first:last]
            weights = np.sqrt(pilots.data[first:last] * plain.medium[cells])
            rows = (weights[:, None, None] * gradients[cells]).reshape(-1, self._size + 1)
            summands.append((rows.T @ rows)[packed])
        self._summands = np.array(summands)

    def evaluate(self, members: Floats) -> Floats:
        """The heads at the probes and then the flux, a row for each member."""
        batches = (members[at : at + BATCH] for at in range(0, len(members), BATCH))
        return np.array([self._outputs(each) for some in batches for each in some @ self._summands])

    def _outputs(self, packed: Floats) -> Floats:
        """The outputs from a member's packed matrix, whose last row is that of the lifting."""
        matrix, load = np.split(packed[:-1], [-self._size])
        factor = lapack.dpotrf(lapack.dtpttr(self._size, matrix)[0], overwrite_a=True)[0]
        weights = lapack.dpotrs(factor, -load)[0]
        return np.append(self._probes @ np.append(weights, 1), packed[-1] + load @ weights)
