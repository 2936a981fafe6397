"""Ordinary fits with x64 off and no option."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems.regressions import REGRESSIONS
from runners.precision import outcomes
from scipy import special
from sklearn import datasets

import jaxcg

pytestmark = [pytest.mark.default_precision, pytest.mark.sweep]


@pytest.mark.parametrize("name", REGRESSIONS)
def test_feature_far_from_zero(name):
    assert {*outcomes(REGRESSIONS[name], np.random.default_rng(5), 5, [jax.jit])} == {"right"}


def test_errors_of_a_logistic_regression_on_collinear_features():
    cancer = datasets.load_breast_cancer()
    design, y = np.c_[np.ones(569), cancer.data[:, :10]], 1.0 * cancer.target

    def f(w, design, y):
        return jnp.sum(jnp.logaddexp(0, design @ w) - y * (design @ w))

    result, w = jaxcg.solve(f, np.zeros(11), args=(design, y), covariance=True), np.zeros(11)
    for _ in range(30):
        mean = special.expit(design @ w)
        covariance = np.linalg.inv(design.T * (mean * (1 - mean)) @ design)
        w += covariance @ design.T @ (y - mean)
    assert result.success
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(covariance)), rtol=1e-5)


def test_monotone_fit_far_from_zero():
    z, rising = 1000 + np.linspace(0, -1, 2000), jaxcg.Constraint(jnp.diff, lower=0)
    fit = jaxcg.least_squares(lambda x: x - z, z, constraints=rising, preconditioner="sparse")
    assert fit.success and np.abs(fit.x - 999.5).max() < 1e-4
