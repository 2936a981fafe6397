"""Finding and factoring a sparse matrix from its products alone."""

import numpy as np
import pytest
import scipy.sparse

from jaxcg._sparse import factor, pattern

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
    layers, count = answered(pattern.found(n), matrix)
    found, _ = answered(pattern.assembled(layers, n, 8), matrix)
    assert abs(found - matrix).max() < 1e-12 and count < 700


def test_dense_matrix_and_vast_fill_are_refused():
    with pytest.raises(pattern.NotSparse):
        answered(pattern.found(2000), np.ones((2000, 2000)))
    with pytest.raises(pattern.NotSparse):
        factor.check_fill(scattered(60_000, 240_000))


def test_indefinite_matrix_is_damped_and_held_unknowns_are_left_out():
    matrix, is_free, g = scattered(50, 100), np.arange(50) > 4, R(3).normal(size=50)
    own = factor.factored(scipy.sparse.csc_array(matrix), is_free, 1e-15)
    part = matrix.toarray()[5:, 5:]
    damped = part + own.damping * np.diag(np.abs(np.diag(part)))
    assert np.linalg.eigvalsh(damped).min() > 0 > np.linalg.eigvalsh(part).min()
    np.testing.assert_allclose(own.solve(g), np.r_[np.zeros(5), np.linalg.solve(damped, g[5:])])
