"""The spectral problem of one element, against dense LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from cem_dolfinx.offline.modes.eigensolver import EigenSolver
from cem_dolfinx.offline.modes.element_modes import lowest_modes
from cem_dolfinx.solvers import Options


def pencil(cells, dim, speed=0.0, outflow=0.0):
    """A uniform element, from Kronecker products of the matrices of an interval."""
    ends = np.r_[1, np.full(cells - 1, 2), 1]
    off = np.ones(cells)
    mass = sp.diags_array([off, 2 * ends, off], offsets=[-1, 0, 1]) / (6 * cells)
    line = sp.diags_array([-off, 1.0 * ends, -off], offsets=[-1, 0, 1]) * cells
    corners = np.r_[-1, np.zeros(cells - 1), 1]
    line += speed / 2 * sp.diags_array([-off, corners, off], offsets=[-1, 0, 1])
    line -= outflow * sp.diags_array(corners.clip(min=0))
    a, s = line, mass
    for _ in range(dim - 1):
        a, s = sp.kron(a, mass) + sp.kron(s, line), sp.kron(s, mass)
    s = sp.csr_array(24 * s.toarray())
    return sp.csr_array((a.toarray()[s.nonzero()], s.indices, s.indptr)), s


def solve(a, s, modes, symmetric=True):
    solver = EigenSolver(symmetric, Options())
    with solver.options.applied():
        found = lowest_modes(solver, a, s, modes, interior=a.shape[0])
    solver.destroy()
    return found


@pytest.mark.parametrize(
    ("shape", "modes", "symmetric"),
    [
        ({"cells": 4, "dim": 2}, 3, True),
        ({"cells": 16, "dim": 2}, 3, True),
        ({"cells": 16, "dim": 2}, 13, True),
        ({"cells": 6, "dim": 3}, 7, True),
        ({"cells": 16, "dim": 2, "outflow": 9.0}, 3, True),
        ({"cells": 16, "dim": 2, "speed": 3.0}, 3, False),
        ({"cells": 4, "dim": 2, "speed": 3.0}, 4, False),
    ],
)
def test_no_eigenvalue_is_missed_though_repeated_or_negative(shape, modes, symmetric):
    a, s = pencil(**shape)
    found = solve(a, s, modes, symmetric)
    exact = np.sort(scipy.linalg.eigvals(a.toarray(), s.toarray()).real)
    np.testing.assert_allclose([*found.values, found.dropped], exact[: modes + 1], atol=1e-7)
    np.testing.assert_allclose(found.vectors.T @ found.loads, np.eye(modes), atol=1e-10)
    image = a @ found.vectors
    np.testing.assert_allclose(image, found.loads @ (found.vectors.T @ image), atol=1e-6)


@pytest.mark.parametrize(("dim", "modes"), [(2, 3), (3, 4)])
def test_auto_keeps_a_whole_cluster(dim, modes):
    assert len(solve(*pencil(7, dim), None).values) == modes


def test_a_cut_through_a_repeated_eigenvalue_does_not_depend_on_rounding():
    a, s = pencil(12, 2)
    noisy = a.copy()
    noisy.data *= 1 + 1e-15 * np.random.default_rng(0).standard_normal(a.nnz)
    np.testing.assert_allclose(solve(a, s, 2).vectors, solve(noisy, s, 2).vectors, atol=1e-7)


def test_a_conjugate_pair_stays_whole():
    size = 100
    ring = sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size)
    s = sp.csr_array(sp.eye_array(size) + 0.1 * (ring + ring.T))
    a = sp.csr_array(2 * sp.eye_array(size) - 1.01 * ring - 0.99 * ring.T)
    found = solve(a, s, 2, symmetric=False)
    assert len(found.values) == 3
    assert found.values[1] == found.values[2] < found.dropped
