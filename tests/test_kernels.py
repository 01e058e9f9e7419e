"""The compiled kernels, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp

import cem_dolfinx as cem
from cem_dolfinx.kernels import library
from cem_dolfinx.kernels.banded import BandedSolver
from cem_dolfinx.kernels.dense import add_block, invert
from cem_dolfinx.kernels.sparse import apply_to_differences, reordered_block

RNG = np.random.default_rng(0)


def dominant(pattern):
    matrix = sp.csr_array(pattern, dtype=float)
    matrix.data = RNG.standard_normal(matrix.nnz)
    return sp.csr_array(matrix + sp.diags_array(abs(matrix).sum(axis=1) + 1))


def lattice(*sides):
    pattern = sp.eye_array(1)
    for n in sides:
        pattern = sp.kron(pattern, sp.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n)))
    return dominant(pattern.toarray())


MATRICES = {
    "plane": lattice(9, 13),
    "block": lattice(4, 5, 6),
    "diagonal": dominant(sp.eye_array(30)),
    "no band": dominant(RNG.random((70, 70)) < 0.05),
    "lower": dominant(sp.tril(lattice(7, 11))),
    "upper": dominant(sp.triu(lattice(7, 11))),
}


@pytest.mark.parametrize("size", [0, 1, 7, 8, 9, 31, 100])
def test_an_inverse_needs_no_pivot_on_the_diagonal(size):
    matrix = RNG.standard_normal((size, size)) * (1 - np.eye(size) * (size > 1))
    np.testing.assert_allclose(invert(matrix.copy()) @ matrix, np.eye(size), atol=1e-10)


def test_a_singular_matrix_is_refused():
    matrix = RNG.standard_normal((20, 20)) * (np.arange(20) != 13)
    with pytest.raises(cem.SolveError, match="singular"):
        invert(matrix.copy())
    with pytest.raises(cem.SolveError, match="singular"):
        BandedSolver(sp.csr_array(matrix), np.arange(20))


def test_a_block_is_added_but_for_its_negative_places():
    rows, columns = np.array([4, -1, 0, 4]), np.array([-1, 0, 1, 2, -3, 6, 5])
    block, matrix = RNG.random((7, 4)).T, RNG.random((5, 7))
    expected = matrix.copy()
    kept = np.ix_(rows >= 0, columns >= 0)
    np.add.at(expected, np.ix_(rows[rows >= 0], columns[columns >= 0]), block[kept])
    add_block(matrix, rows, columns, block)
    np.testing.assert_array_equal(matrix, expected)


@pytest.mark.parametrize(("rows", "columns"), [([0, 5], [0, 1]), ([0, 1], [7, 1]), ([0], [0, 1])])
def test_a_block_that_does_not_fit_is_refused(rows, columns):
    with pytest.raises(IndexError):
        add_block(np.zeros((5, 7)), np.array(rows), np.array(columns), np.ones((2, 2)))


@pytest.mark.parametrize("shape", [(), (0,), (1,), (19,)])
@pytest.mark.parametrize("name", MATRICES)
def test_banded_solves_and_their_transposes(name, shape):
    matrix = MATRICES[name]
    solver = BandedSolver(matrix, np.arange(matrix.shape[0]))
    loads = RNG.standard_normal((matrix.shape[0], *shape))
    np.testing.assert_allclose(matrix @ solver.solve(loads), loads, atol=1e-12)
    np.testing.assert_allclose(matrix.T @ solver.solve(loads, transposed=True), loads, atol=1e-12)


@pytest.mark.parametrize("transposed", [False, True])
def test_submatrices_may_overlap_be_empty_and_have_any_order(transposed):
    matrix = MATRICES["plane"]
    sets = [np.arange(20, 90), np.arange(0), RNG.permutation(117)[:60], np.arange(50)[::-1]]
    solver = BandedSolver(matrix, np.concatenate(sets), np.cumsum([0, *map(len, sets)]))
    blocks = sp.block_diag([matrix[rows][:, rows] for rows in sets])
    loads = RNG.standard_normal(solver.size)
    solved = solver.solve(loads, transposed=transposed)
    np.testing.assert_allclose((blocks.T if transposed else blocks) @ solved, loads, atol=1e-12)


def test_the_kernels_compile_into_an_empty_cache_and_leave_one_file(tmp_path, monkeypatch):
    monkeypatch.setattr(library.binaries, "cache_folder", lambda: tmp_path / "cache")
    ffi, lib = library.library.__wrapped__()
    matrix = np.diag(np.arange(1.0, 21))
    assert lib.invert(20, ffi.from_buffer("double[]", matrix)) == lib.DONE
    np.testing.assert_allclose(matrix, np.diag(1 / np.arange(1.0, 21)))
    assert len(list((tmp_path / "cache").iterdir())) == 1


def test_a_solver_goes_on_with_a_matrix_of_another_pattern():
    solver, loads = BandedSolver(lattice(13, 9), np.arange(117)), RNG.random(117)
    for matrix in (lattice(13, 9), lattice(9, 13), dominant(sp.eye_array(117))):
        solver.factorise(matrix)
        np.testing.assert_allclose(matrix @ solver.solve(loads), loads, atol=1e-12)


def test_a_reordered_block_points_to_the_entries_of_its_matrix():
    block, order = MATRICES["plane"], RNG.permutation(117)
    matrix = sp.block_diag([sp.eye_array(5), block, sp.eye_array(3)], format="csr")
    places, expected = reordered_block(matrix, 5, order), block[order][:, order].sorted_indices()
    np.testing.assert_array_equal(places.indptr, expected.indptr)
    np.testing.assert_array_equal(places.indices, expected.indices)
    np.testing.assert_array_equal(matrix.data[places.data], expected.data)


@pytest.mark.parametrize("start", [0, 107])
def test_rows_that_are_no_block_are_refused(start):
    with pytest.raises(IndexError, match="outside their block"):
        reordered_block(MATRICES["plane"], start, np.arange(10))


def test_differences_do_not_see_a_constant():
    matrix, u = MATRICES["plane"], RNG.integers(100, size=117).astype(float)
    product = apply_to_differences(matrix, u)
    np.testing.assert_allclose(product, matrix @ u - matrix.sum(axis=1) * u, atol=1e-10)
    np.testing.assert_array_equal(apply_to_differences(matrix, u + 2.0**40), product)
