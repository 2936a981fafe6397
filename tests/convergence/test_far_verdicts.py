"""Runs that end far from their start: at a minimum, on a plateau, or in a valley with no bottom."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quadratic, spd_matrix
from scipy import linalg

import jaxcg
from jaxcg import Status

R = np.random.default_rng


def test_fall_that_dies_away_is_a_success_that_names_the_unknown():
    def f(p):
        return 1 + jnp.exp(p["log"]) + (p["mean"] - 2) ** 2

    for start in np.linspace(-3, 3, 20):
        result = jaxcg.solve(f, {"log": start, "mean": 0.0})
        assert result.success and result.fun == pytest.approx(1, abs=1e-12)
        assert "log" in result.message and "mean" not in result.message


@pytest.mark.sweep
def test_variance_whose_best_value_is_zero_leaves_the_other_errors():
    def f(p, y):
        within = jnp.exp(2 * p[1])
        v = within + 6 * jnp.exp(2 * p[0])
        means = y.mean(1) - p[2]
        return jnp.sum(jnp.log(v) + 10 * p[1] + 6 * means**2 / v + 6 * y.var(1) / within) / 2

    y = 5 + 2 * R(0).normal(size=(40, 8, 6))
    y = y[y.mean(2).var(1) < y.var(2).mean(1) / 6]  # the groups differ less than by chance
    runs = jax.vmap(lambda y: jaxcg.solve(f, np.zeros(3), args=(y,), covariance=True))(y)
    assert len(y) > 10 and runs.success.all() and (runs.stderr[:, 0] > 100).all()
    np.testing.assert_allclose(runs.stderr[:, 1], 96**-0.5, rtol=1e-4)
    np.testing.assert_allclose(runs.stderr[:, 2], y.std((1, 2)) / 48**0.5, rtol=1e-4)


def test_long_step_onto_a_plateau_is_taken_back():
    def f(p, k):
        return p[0] - k * jnp.log(p[0] + 0.5) + 0.3 * jnp.tanh(p[1]) ** 2

    def solve(k):
        return jaxcg.solve(f, np.full(2, 0.5), args=(k,), bounds=(np.array([0, -np.inf]), None))

    runs = jax.vmap(solve)(np.linspace(5, 60, 200))
    assert runs.success.all() and np.abs(runs.x[:, 1]).max() < 1e-5


@pytest.mark.sweep
def test_far_minimum_of_a_quadratic_is_not_called_unbounded():
    matrices = np.stack([spd_matrix(8, 1e11, seed) for seed in range(100)])
    b = R(0).normal(size=(100, 8))
    runs = jax.vmap(lambda *data: jaxcg.solve(quadratic, np.zeros(8), args=data))(matrices, b)
    assert not (runs.status == Status.UNBOUNDED).any() and runs.success.mean() > 0.95
    truth = np.linalg.solve(matrices, b[..., None])[..., 0]
    np.testing.assert_allclose(runs.fun, -np.sum(b * truth, 1) / 2, rtol=1e-2)


@pytest.mark.sweep
def test_smooth_trend_of_counts():
    counts = np.float64(R(0).poisson(np.exp(2 + np.sin(np.linspace(0, 9, 5000)))))

    def f(x):
        return jnp.sum(jnp.exp(x) - counts * x) + 1e8 * jnp.sum(jnp.diff(x, 2) ** 2)

    result = jaxcg.solve(f, np.zeros(5000))
    bands = 2e8 * np.array([[1.0], [-4], [6]]) * np.ones(5000)
    bands[1, [1, -1]], bands[2, [0, 1, -2, -1]] = -4e8, [2e8, 1e9, 1e9, 2e8]
    bands[2] += np.exp(result.x)
    assert result.success and np.abs(linalg.solveh_banded(bands, result.jac)).max() < 1e-5


@pytest.mark.sample
@pytest.mark.parametrize("bend", [0, 0.01])
def test_valley_with_no_bottom(bend, computed_in):
    def f(x):
        return (x[0] - x[1] - bend * jnp.sqrt(1 + x[1] ** 2)) ** 2 + 0.1 * (x[0] + x[1])

    runs = jaxcg.multistart(f, R(0).normal(size=(100, 2)), dtype=computed_in).all
    assert not runs.success.any()
    # Without a bend a run may get as far as the overflow of the root, where 0 times that is NaN.
    overflows = (runs.status == Status.LINE_SEARCH_FAILED) & (bend == 0)
    assert ((runs.status == Status.UNBOUNDED) | overflows).mean() > 0.5


@pytest.mark.sweep
def test_redundant_parameters_do_not_drift_apart():
    """Far along a free gauge, rounding feigns a fall. In float32 such an answer would be lost."""
    rng = np.random.default_rng(0)
    designs = rng.normal(size=(200, 40, 4))[..., [0, 1, 2, 3, 3]]
    data = designs @ np.full(5, 0.4) + 0.05 * rng.normal(size=(200, 40))

    def fit(design, y):
        def residuals(x):
            return design @ x + (design @ x) ** 2 / 20 - y

        row = jaxcg.Constraint(lambda x: x[1] + x[2], upper=0.8)
        return jaxcg.least_squares(residuals, np.full(5, 0.37), constraints=row)

    fits = jax.vmap(fit)(designs, data)
    assert fits.success.all() and abs(fits.x).max() < 1e4


@pytest.mark.sweep
def test_free_intercepts_of_a_softmax_regression_stay_small(computed_in):
    """Only their differences count, and a common drift would round those away."""
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(200, 40, 3)), np.eye(3)[rng.integers(3, size=(200, 40))]

    def loss(p, features, labels):
        logits = features @ p[1:] + p[:1]
        return jnp.sum(p[1:] ** 2) / 100 - jnp.mean(labels * jax.nn.log_softmax(logits))

    def fit(*data):
        return jaxcg.solve(loss, jnp.zeros((4, 3)), args=data, dtype=computed_in)

    fits = jax.vmap(fit)(features, labels)
    assert np.mean(fits.success & (abs(fits.x).max(axis=(1, 2)) < 50)) >= 0.98
