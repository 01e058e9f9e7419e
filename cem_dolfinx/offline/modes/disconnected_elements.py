"""The modes of a coarse element that falls into parts, such as the pores and islands of a rock."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from cem_dolfinx.offline.modes.eigensolver import EigenSolver
from cem_dolfinx.offline.modes.element_modes import Modes, lowest_modes
from cem_dolfinx.parallel import Indices
from cem_dolfinx.solvers import diagonal_block

#: Eigenvalues are sorted to these digits, so that rounding cannot reorder the parts' constants.
SORTED_DIGITS = 9


def fragment_modes(
    solver: EigenSolver,
    a: sp.csr_array,
    s: sp.csr_array,
    modes: int | None,
    kinds: Indices,
    *,
    frugal: bool = False,
) -> Modes:
    """Solve the spectral problem on each connected part of an element by itself.

    Each part then has its constant among the modes, however many parts there are. Without it an
    island would float. A part with nothing but interface and Dirichlet nodes needs none, and might
    have too few free nodes to carry one.

    Args:
        solver: The eigensolver.
        a: The matrix of the form a, or of 𝒜.
        s: The matrix of the weight s, with the pattern of ``a``.
        modes: The most modes of a part, or None to choose them from the spectrum.
        kinds: For each node, 0 in the interior, 1 on the interface and 2 if it is a Dirichlet node.
        frugal: Whether an automatic choice keeps few modes, by the threshold `FRUGAL`.
    """
    count, labels = connected_components(s, directed=False)
    sizes = np.bincount(kinds * count + labels, minlength=3 * count)
    interior, interface, fixed = sizes.reshape(3, -1)
    needed = np.flatnonzero((interior > 0) | (fixed == 0))
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(count + 1))
    a, s = (matrix[order][:, order].sorted_indices() for matrix in (a, s))

    parts, rows = [], []
    for part in needed if len(needed) else [interface.argmax()]:
        start, end = starts[part : part + 2]
        blocks = diagonal_block(a, start, end), diagonal_block(s, start, end)
        most = modes and min(modes, max(1, interior[part] // 2))
        parts.append(lowest_modes(solver, *blocks, most, interior[part], frugal=frugal))
        rows.append(order[start:end])

    values = np.concatenate([part.values for part in parts])
    columns = np.argsort(values.round(SORTED_DIGITS), kind="stable")
    vectors, loads = np.zeros((2, len(labels), len(values)))
    vectors[np.concatenate(rows)] = block_diag(*(part.vectors for part in parts))[:, columns]
    loads[np.concatenate(rows)] = block_diag(*(part.loads for part in parts))[:, columns]
    return Modes(values[columns], min(part.dropped for part in parts), vectors, loads)
