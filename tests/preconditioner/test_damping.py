"""The damped factor of least squares, against NumPy's."""

import jax
import numpy as np
import pytest

from jaxcg._preconditioner import damping


@pytest.mark.parametrize("n", [4, 30])
def test_step_is_damped_only_as_far_as_the_radius_asks(n):
    rng, within = np.random.default_rng(0), jax.jit(damping.within)
    jacobian = rng.normal(size=(n, 50)) * np.geomspace(1e-3, 1e3, n)[:, None]
    g = jacobian @ rng.normal(size=50)
    newton = np.linalg.norm(np.linalg.solve(jacobian @ jacobian.T, g))
    for radius in newton * np.array([1e-6, 1e-2, 0.5, 2]):
        t, lam, length = within(jacobian, g, radius)
        step = np.linalg.solve(jacobian @ jacobian.T + lam * np.eye(n), g)
        np.testing.assert_allclose(t.T @ (t @ g), step, rtol=1e-6, atol=1e-9 * radius)
        assert (lam == 0) == (radius > newton) and length <= 1.2 * radius
        assert lam == 0 or length >= 0.99 * radius


@pytest.mark.parametrize("n", [4, 30])
def test_redundant_column_is_left_out(n):
    jacobian = np.random.default_rng(0).normal(size=(n, 50))
    jacobian[-1] = jacobian[0] + jacobian[1]
    t, *_ = jax.jit(damping.within)(jacobian, jacobian[:, 0], 1e30)
    assert np.sum(np.abs(t).max(1) > 0) == n - 1
