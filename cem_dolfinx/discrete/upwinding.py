"""Discrete upwinding: the least diffusion, edge by edge, that keeps u within its bounds."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.errors import warn
from cem_dolfinx.parallel import Floats, total
from cem_dolfinx.problem.problem import Problem
from cem_dolfinx.solvers import distributed_matrix, with_values

#: To cancel the diffusion matrix's own positive entries, upwinding may add this share of
#: ∫ λ_min(A) without a warning.
SMEARING = 0.5


def lumped(matrix: sp.csr_array) -> sp.csr_array:
    """The diagonal matrix with the same row sums."""
    return sp.diags_array(matrix.sum(axis=1), format="csr")


def graph_laplacian(
    broken: BrokenSpace, transport: sp.csr_array, gram: sp.csr_array
) -> sp.csr_array:
    """The Laplacian with the weights max(0, aᵢⱼ, aⱼᵢ), after which no aᵢⱼ is positive.

    The aᵢⱼ are those of the assembled matrix, so no choice of subdomains changes them. Those that
    hold an edge share its weight as they share the edge's entry of the mass matrix.

    Args:
        broken: The space whose copies number the rows of both matrices.
        transport: The block-diagonal matrix of diffusion and convection.
        gram: The block-diagonal matrix of the L² product, which has an entry for every edge.
    """
    rows, columns = gram.tocoo().coords
    forward, backward = _assembled(broken, transport, (rows, columns), (columns, rows))
    (whole,) = _assembled(broken, gram, (rows, columns))
    weights = np.maximum(forward, backward).clip(min=0) * gram.data / whole
    entries = np.where(rows == columns, 0.0, -weights)
    entries[rows == columns] = -np.bincount(rows, entries, broken.size)
    return with_values(gram, entries)


def warn_of_smearing(
    broken: BrokenSpace, problem: Problem, diffusion: sp.csr_array, gram: sp.csr_array
) -> None:
    """Warn if cancelling the positive aᵢⱼ of diffusion smears u much. Refining does not help."""
    domain, laplacian = problem.domain, graph_laplacian(broken, diffusion, gram)
    x = broken.points[:, : domain.dim] - domain.lower
    own = domain.volumes @ problem.diffusion.smallest[: domain.owned_cells]
    added, own = total(broken.comm, [np.sum(x * (laplacian @ x)), own])
    if added > SMEARING * own:
        warn(
            f'To keep the bounds, "upwind" adds {added / own:.2g} times the diffusion in the '
            "weakest direction, as the cells are obtuse or the tensor is oblique to them. A "
            'finer mesh does not lessen that. Use "supg", or align the mesh with the flow.'
        )


def _assembled(
    broken: BrokenSpace, blocks: sp.csr_array, *pairs: tuple[np.ndarray, np.ndarray]
) -> list[Floats]:
    """The entries of the fine matrix that some blocks sum to, at pairs of copies."""
    no_rows = np.zeros_like(broken.fixed_nodes)
    matrix = distributed_matrix(broken.comm, blocks, broken.numbers, no_rows)
    nodes, places = np.unique(broken.numbers, return_inverse=True)
    wanted = PETSc.IS().createGeneral(nodes.astype(PETSc.IntType), PETSc.COMM_SELF)
    (part,) = matrix.createSubMatrices(wanted)
    local = sp.csr_array(part.getValuesCSR()[::-1], shape=(len(nodes),) * 2)
    for each in (part, wanted, matrix):
        each.destroy()
    return [local[places[i], places[j]] if len(i) else np.zeros(0) for i, j in pairs]
