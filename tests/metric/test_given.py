"""The user's preconditioner."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, quadratic, spd_matrix

import jaxcg


@pytest.mark.parametrize("method", jaxcg.methods.NAMES)
def test_preconditioning_is_a_change_of_variables(method):
    root = np.linalg.cholesky(spd_matrix(4, 20))
    inverse = root @ root.T
    # Steps that stop short, precisely: an exact one would hide every term in g·d.
    options = {"line_search": jaxcg.line_search.weak(aim=0.8, accuracy=1e-15), "maxiter": 4}
    x0 = np.array([1.0, -0.5, 0.2, 0.0])
    result = jaxcg.solve(bowl, x0, method, preconditioner=lambda x, g: inverse @ g, **options)
    plain = "dk" if method == "auto" else method
    changed = jaxcg.solve(lambda u: bowl(root @ u), np.linalg.solve(root, x0), plain, **options)
    np.testing.assert_allclose(result.x, root @ changed.x, atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "rdl", "prp+"])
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
