"""Standard errors from the sparse factor, against closed forms and dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

pytestmark = pytest.mark.sweep
T = np.linspace(0, 1, 5)[None]


def lines(p, y):
    """Each row of `y` has a level of its own. The `offset` adds nothing to those."""
    return p["level"][:, None] + p["offset"] + p["slope"] * T - y


def problem(count):
    y = 2 * T + np.random.default_rng(0).normal(size=(count, 5))
    return {"level": np.zeros(count), "offset": 0.0, "slope": 0.0}, y


@pytest.mark.parametrize("count", [300, 20_000])
def test_global_fit(count):
    start, y = problem(count)
    options = {"args": (y,), "covariance": True, "preconditioner": "sparse"}
    held, free = (jaxcg.least_squares(lines, start, fixed=v, **options) for v in ("offset", None))
    variance = 2 * held.fun / (4 * count - 1)
    of_slope = variance / (count * np.sum((T - T.mean()) ** 2))
    assert held.dof == free.dof == 4 * count - 1 and held.stderr["offset"] == 0
    np.testing.assert_allclose([held.stderr["slope"], free.stderr["slope"]], of_slope**0.5, 1e-5)
    np.testing.assert_allclose(held.stderr["level"] ** 2, variance / 5 + of_slope / 4, 1e-5)
    assert np.isinf(free.stderr["level"]).all() and np.isinf(free.stderr["offset"])
    assert len(str(held.summary()).splitlines()) < 60

    def total(p):
        return p["level"][0] + p["offset"]

    if count > 5000:
        assert held.covariance is None
        with pytest.raises(ValueError, match="5,000 unknowns"):
            held.propagate(total)
    else:
        np.testing.assert_allclose(free.propagate(total)[1], held.stderr["level"][0], 1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_robust_fit_with_bounds_and_padding_under_jit(dtype):
    start, y = jax.tree.map(dtype, problem(40))
    weights = dtype(np.arange(200).reshape(40, 5) % 7 > 0)
    options = {"loss": "soft_l1", "bounds": ({"level": -0.5}, {}), "fixed": "offset"}

    def fit(y, preconditioner):
        def residuals(p):
            return weights * (p["level"][:, None] + p["slope"] * dtype(T) - y)

        return jaxcg.least_squares(
            residuals, start, covariance=True, preconditioner=preconditioner, **options
        )

    sparse, dense = jax.jit(fit, static_argnums=1)(y, "sparse"), fit(y, None)
    assert sparse.dof == dense.dof and jnp.isnan(sparse.stderr["level"]).any()
    np.testing.assert_allclose(sparse.covariance, dense.covariance, rtol=5e-3, atol=1e-7)
