"""Finding and factoring a sparse matrix from its products alone."""

import numpy as np
import pytest
import scipy.sparse

from jaxcg._sparse import factor, inverse, pattern

R = np.random.default_rng


def answered(asking, matrix):
    """What a generator returns, and how many products it has asked for."""
    images, count = None, 0
    try:
        while True:
            vectors = asking.send(images)
            images, count = (matrix @ vectors.T.astype(float)).T, count + len(vectors)
    except StopIteration as end:
        return end.value, count


def scattered(n, links, shared=0):
    """Symmetric, with random links and with some unknowns that meet all others."""
    rows = np.r_[R(0).integers(0, n, links), np.repeat(np.arange(shared), n)]
    columns = np.r_[R(1).integers(0, n, links), np.tile(np.arange(n), shared)]
    half = scipy.sparse.csr_array((R(2).normal(size=len(rows)), (rows, columns)), (n, n))
    return half + half.T + scipy.sparse.eye_array(n)


@pytest.mark.parametrize(("n", "links", "shared"), [(1, 0, 0), (30, 200, 0), (5000, 9000, 3)])
def test_matrix_is_recovered_exactly_from_few_products(n, links, shared):
    matrix = scattered(n, links, shared)
    own, count = answered(pattern.of_symmetric(n), matrix)
    (found, _), _ = answered(pattern.assembled(own, 8, np.ones(n)), matrix)
    assert abs(found - matrix).max() < 1e-12 and count < 700


def test_jacobian_of_cameras_and_points_takes_a_product_for_each_entry_of_a_row():
    camera, point = R(0).integers(0, 50, 20_000), R(1).integers(0, 4000, 20_000)
    columns = np.c_[6 * camera[:, None] + np.arange(6), 300 + 3 * point[:, None] + np.arange(3)]
    entries = np.repeat(np.arange(20_000), 9), columns.ravel()
    matrix = scipy.sparse.csr_array((R(2).normal(size=columns.size), entries), (20_000, 12_300))
    own, _ = answered(pattern.of_rectangular(*matrix.shape), matrix)
    (found, _), count = answered(pattern.assembled(own, 8, np.ones(12_300)), matrix)
    assert abs(found - matrix).max() < 1e-12 and count < 30


def test_dense_matrix_and_vast_fill_are_refused():
    with pytest.raises(pattern.NotSparse):
        answered(pattern.of_symmetric(2000), np.ones((2000, 2000)))
    with pytest.raises(pattern.NotSparse):
        factor.check_fill(scattered(60_000, 240_000))


def test_indefinite_matrix_is_damped_and_held_unknowns_are_left_out():
    matrix, is_free, g = scattered(50, 100), np.arange(50) > 4, R(3).normal(size=50)
    border, weights = R(4).normal(size=(2, 50)), np.array([0.5, 3.0])
    own = factor.System(matrix.tocsr(), scipy.sparse.csr_array(border), weights)
    damping, part = own.damped(is_free, 1e-15), (matrix + border.T * weights[None] @ border)[5:, 5:]
    damped = part + damping * np.diag(own.diagonal[5:])
    assert np.linalg.eigvalsh(damped).min() > 0 > np.linalg.eigvalsh(part).min()
    np.testing.assert_allclose(own.solve(g), np.r_[np.zeros(5), np.linalg.solve(damped, g[5:])])


def test_inverse_against_a_dense_one():
    root, border = scattered(200, 150), R(4).normal(size=(1, 200))
    matrix = root @ root + scipy.sparse.eye_array(200)
    system = factor.System(matrix.tocsr(), scipy.sparse.csr_array(border), np.ones(1))
    own, truth = (
        inverse.of(system, np.ones(200, bool), 1e-15),
        np.linalg.inv(matrix + border.T @ border),
    )
    np.testing.assert_allclose(own.variances, np.diag(truth))
    np.testing.assert_allclose(own.directions @ own.directions.T, truth, atol=1e-12)
    assert own.rank == 200
