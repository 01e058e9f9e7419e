"""The spectral problem of one element, against dense LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI

import cem_dolfinx as cem
from cem_dolfinx.offline.modes import element_modes, krylov_search
from cem_dolfinx.offline.modes.eigensolver import EigenSolver
from cem_dolfinx.offline.modes.element_modes import lowest_modes
from cem_dolfinx.solvers import Options, one_thread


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


def random_element(seed, symmetric):
    """A square of bilinear cells with a random medium, flow, outflow side, weight and units."""
    rng = np.random.default_rng(seed)
    n, contrast = int(rng.integers(7, 15)), 10.0 ** rng.integers(1, 10)
    medium = rng.choice(["uniform", "lognormal", "lattice", "specks"])
    kappa = np.exp(2 * rng.standard_normal((n, n))) if medium == "lognormal" else np.ones((n, n))
    if medium == "lattice":
        kappa[1::3, 1::3] = contrast
    elif medium == "specks":
        kappa[rng.random((n, n)) < 0.08] = contrast
    flow, speed = rng.choice(["uniform", "vortex", "eddies"]), 10 ** rng.uniform(-2, 2.7)
    x, y = (np.indices((n, n)).reshape(2, -1) + 0.5) / n - 0.5
    beta = speed * np.array(
        {
            "uniform": [1 + 0 * x, rng.random() + 0 * x],
            "vortex": [-2 * y, 2 * x],
            "eddies": [np.sin(6 * x) * np.cos(6 * y), -np.cos(6 * x) * np.sin(6 * y)],
        }[flow]
    )
    mass, line = np.array([[2, 1], [1, 2]]) / (6 * n), np.array([[1, -1], [-1, 1]]) * n
    slope, kappa = np.array([[-1, 1], [-1, 1]]) / 2, kappa.reshape(-1, 1, 1)
    a = kappa * (np.kron(line, mass) + np.kron(mass, line))
    if not symmetric:
        a += np.tensordot(beta.T, [np.kron(slope, mass), np.kron(mass, slope)], 1)
    outflow = rng.choice([0, 0, min(speed, 30)])
    a[-n:] -= outflow * np.kron(np.diag([0, 1]), mass)
    unit = rng.choice([1, 1, 1e-18])  # the paper's weight κ|β|² in a very slow flow
    s = 24 * unit * (kappa + 0.05 * speed) * np.kron(mass, mass)
    first = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).reshape(-1, 1)
    nodes = first + np.array([0, 1, n + 1, n + 2])
    places = np.repeat(nodes, 4, axis=1).ravel(), np.tile(nodes, 4).ravel()
    a, s = (sp.csr_array((each.ravel(), places)) for each in (a, s))
    modes, loose = [None, 1, 2, 3, 4, 6][rng.integers(6)], bool(rng.integers(2))
    return a, s, modes, loose, f"{n} {medium} {contrast:g} {flow} {speed:.2g} {outflow:.2g} {unit}"


def solve(a, s, modes, symmetric=True, loose=False):
    solver = EigenSolver(symmetric, Options(), loose=loose)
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


def real_parts(a, s):
    """All eigenvalues by the QZ algorithm, which the package does not use, and their scale."""
    scale = 1 / np.sqrt(s.diagonal())
    values = scipy.linalg.eigvals(*(scale[:, None] * m.toarray() * scale for m in (a, s)))
    return np.sort(values.real), np.abs(values).max()


# A search near one shift fails on these: 10, 20 and 60 have eigenvalues far from the real axis, 14
# and 55 a cluster at 0, 47 tiny units, and on 99 SLEPc does not converge.
HARD = 10, 14, 20, 47, 55, 60, 99


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    "seeds", [HARD, pytest.param(range(100, 140), marks=pytest.mark.slow)], ids=["hard", "more"]
)
def test_random_elements_have_the_eigenvalues_of_lapack(seeds, symmetric):
    for seed in seeds:
        a, s, modes, loose, what = random_element(seed, symmetric)
        with one_thread():
            found, (exact, scale) = solve(a, s, modes, symmetric, loose), real_parts(a, s)
        got, what = [*found.values, found.dropped], f"seed {seed}: {what}"
        np.testing.assert_allclose(got, exact[: len(got)], 1e-3, 2e-12 * scale, err_msg=what)
        restricted = np.linalg.eigvals(found.vectors.T @ (a @ found.vectors)).real
        np.testing.assert_allclose(np.sort(restricted), got[:-1], 1e-3, 1e-9 * scale, err_msg=what)


def eigenvalues_of_both(problem, **settings):
    """The lowest three of each element, from a Krylov search and, for 60 modes, from LAPACK."""
    spaces = (cem.MultiscaleSpace(problem, coarse=(2, 2), modes=n, **settings) for n in (3, 60))
    return ([[x for x, _ in space.eigenfunctions(k)[:3]] for k in range(4)] for space in spaces)


def square(**given):
    walls = [cem.Boundary("all", "dirichlet", 0)]
    return cem.Problem(cem.box_mesh(MPI.COMM_SELF, (24, 24)), source=1, boundary=walls, **given)


@pytest.mark.filterwarnings("ignore::cem_dolfinx.AccuracyWarning")
def test_a_vortex_keeps_the_smallest_real_parts():
    problem = square(diffusion=1, velocity=["-1000*(y - 0.25)", "1000*(x - 0.25)"])
    np.testing.assert_allclose(*eigenvalues_of_both(problem, layers=1, spectral="full"), atol=1e-6)


@pytest.mark.filterwarnings("ignore::cem_dolfinx.AccuracyWarning")
def test_a_double_eigenvalue_near_zero_comes_twice():
    medium = np.ones((24, 24))
    medium[1::3, 1::3] = 1e9
    np.testing.assert_allclose(*eigenvalues_of_both(square(diffusion=medium)), 1e-3, 1e-12)


def test_a_weak_flow_needs_no_dense_solve(monkeypatch):
    monkeypatch.delattr(element_modes, "lowest_pairs")
    assert len(solve(*pencil(16, 2, speed=3.0), 3, symmetric=False).values) == 3


def test_an_element_too_large_for_lapack_warns_of_a_strong_flow(monkeypatch):
    monkeypatch.setattr(krylov_search, "RESCUED", 100)
    with pytest.warns(cem.AccuracyWarning, match="could not rule out"):
        solve(*pencil(16, 2, speed=25.0), 3, symmetric=False)
