"""Finding a sparse matrix from its products alone."""

import numpy as np
import pytest
import scipy.sparse
from sparse_helpers import answered, grid, scattered

from jaxcg._sparse import structure
from jaxcg._sparse.matrices import Derivatives
from jaxcg._sparse.requests import Kind, NotSparse, Shape, request_at

R = np.random.default_rng


@pytest.fixture(autouse=True)
def nothing_is_kept():
    structure._kept.clear()


def recovered(matrix, size=1, is_exact=False):
    """The matrix, the products that its first assembly takes, and those of its second."""
    m, n = matrix.shape
    kinds = (Kind.HESSIAN,) if m == n else (Kind.PUSH, Kind.PULL)
    shape = Shape(n, m * (m != n), 0, kinds, ((n // size, size),), np.dtype(float))
    own = Derivatives(shape)
    _, first = answered(own.at(request_at(shape, np.zeros(n))), matrix)
    local, second = answered(own.at(request_at(shape, np.ones(n)), is_exact), matrix)
    assert local.is_whole
    return local.hessian if m == n else local.jacobian, first, second


@pytest.mark.parametrize(("n", "links", "shared"), [(1, 0, 0), (30, 200, 0), (5000, 9000, 3)])
def test_matrix_is_recovered_from_few_products(n, links, shared):
    matrix = scattered(n, links, shared)
    found, count, _ = recovered(matrix)
    assert abs(found - matrix).max() < 1e-12 and found.nnz == matrix.nnz and count < 300


@pytest.mark.parametrize("is_periodic", [False, True])
def test_stencil_needs_no_search_and_a_ring_is_not_taken_for_one(is_periodic):
    matrix = grid((5000,)).tolil()
    matrix[0, -1] = matrix[-1, 0] = 1e-6 * is_periodic
    found, first, second = recovered(matrix := matrix.tocsr())
    assert abs(found - matrix).max() == 0 and (first < 20) != is_periodic and second <= 6


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_nodes_and_symmetry_save_products_in_a_solid(is_shuffled):
    order = R(0).permutation(12**3) if is_shuffled else np.arange(12**3)
    matrix = scipy.sparse.kron(grid((12, 12, 12))[order][:, order], np.ones((3, 3)), "csr")
    matrix.data *= R(1).uniform(1, 2, matrix.nnz)
    matrix += matrix.T
    found, first, quick = recovered(matrix, size=3)
    exact, _, direct = recovered(matrix, size=3, is_exact=True)
    assert abs(found - matrix).max() < 1e-12 and abs(exact - matrix).max() == 0
    assert first < (600 if is_shuffled else 150) and quick < 0.8 * direct


def test_wild_units_are_not_lost_by_substitution():
    units = scipy.sparse.diags_array(10 ** R(0).uniform(-8, 8, 1000))
    matrix = units @ grid((10, 10, 10)) @ units
    found, *_ = recovered(matrix := matrix.tocsr().sorted_indices())
    np.testing.assert_allclose(found.data, matrix.data, rtol=1e-12)


def test_earlier_pattern_is_only_a_guess():
    few, more = scattered(500, 400), scattered(500, 900)
    for matrix in (few, more, few):
        assert recovered(matrix)[0].nnz == matrix.nnz
    assert recovered(few)[1] < 40


def test_jacobian_of_cameras_and_points_takes_a_product_for_each_entry_of_a_row():
    camera, point = R(0).integers(0, 50, 20_000), R(1).integers(0, 4000, 20_000)
    columns = np.c_[6 * camera[:, None] + np.arange(6), 300 + 3 * point[:, None] + np.arange(3)]
    entries = np.repeat(np.arange(20_000), 9), columns.ravel()
    matrix = scipy.sparse.csr_array((R(2).normal(size=columns.size), entries), (20_000, 12_300))
    found, _, count = recovered(matrix)
    assert abs(found - matrix).max() == 0 and count < 30


def test_dense_matrix_and_dense_blocks_are_refused_after_a_few_products():
    for matrix in (
        np.ones((2000, 2000)),
        np.kron(np.eye(3), np.ones((900, 900))),
    ):
        with pytest.raises(NotSparse) as refusal:
            recovered(matrix)
        assert refusal.value.entries == 0
