"""The user's preconditioner."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, every_method, quadratic, spd_matrix

import jaxcg
from jaxcg.line_search import generalized


@pytest.mark.sweep
@pytest.mark.parametrize("method", every_method())
def test_preconditioning_is_a_change_of_variables(method):
    root = np.linalg.cholesky(spd_matrix(4, 20))
    inverse = root @ root.T
    x0, plain = np.array([1.0, -0.5, 0.2, 0.0]), "dk" if method == "auto" else method

    def precondition(x, g):
        return inverse @ g

    def changed(u):
        return bowl(root @ u)

    # Exact steps hide every term in g·d, so also stop short, as precisely as a search can.
    exact, short = (
        generalized(1e-12, 1e-10, 1e-10),
        generalized(1e-4, 0.9, aim=0.8, accuracy=1e-15, sigma2=1),
    )
    for search, tolerance in ((exact, 1e-7), (short, 1e-5)):
        options = {"line_search": search, "maxiter": 4}
        result = jaxcg.solve(bowl, x0, method, preconditioner=precondition, **options)
        expected = jaxcg.solve(changed, np.linalg.solve(root, x0), plain, **options)
        np.testing.assert_allclose(result.x, root @ expected.x, atol=tolerance)


@pytest.mark.sample
@pytest.mark.parametrize("method", every_method(among=["auto", "rdl", "prp+"]))
def test_exact_preconditioner_solves_a_quadratic_at_once(method):
    matrix, b = spd_matrix(20, 1e5), np.ones(20)
    result = jaxcg.solve(
        quadratic,
        np.zeros(20),
        method,
        args=(matrix, b),
        gtol=1e-7,
        preconditioner=lambda x, g: jnp.linalg.solve(matrix, g),
    )
    assert result.success and result.nit <= 2
