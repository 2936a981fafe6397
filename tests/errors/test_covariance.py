"""Error bars, against NIST's certified ones, `curve_fit`, statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcg
from jaxcg.manifolds import PositiveDefinite, Sphere

R = np.random.default_rng
T = np.linspace(0, 4, 30)
Y = 1 + 2 * T + 0.1 * R(0).normal(size=30)
LINE = np.stack([T**0, T], axis=1)
LINE_COVARIANCE = np.polyfit(T, Y, 1, cov=True)[1][::-1, ::-1]


@pytest.mark.sweep
def test_certified_deviations_in_any_units():
    """Daniel and Wood's lamp (1980), from NIST's Statistical Reference Datasets."""
    x = np.array([1.309, 1.471, 1.490, 1.565, 1.611, 1.680])
    y = np.array([2.138, 3.421, 3.597, 4.340, 4.882, 5.660])

    def residuals(b, units):
        return b[0] * units[0] * x ** (b[1] * units[1]) - y

    for units in np.array([[1, 1], [1e-12, 1e12]]):
        fit = jaxcg.least_squares(
            residuals, np.array([1, 5]) / units, args=(units,), covariance=True
        )
        np.testing.assert_allclose(fit.x * units, [7.6886226176e-1, 3.8604055871], rtol=1e-7)
        np.testing.assert_allclose(
            fit.stderr * units, [1.8281973860e-2, 5.1726610913e-2], rtol=1e-6
        )
    assert "[0] 7.69e11 ± 0.18e11" in repr(fit)


@pytest.mark.sample
@pytest.mark.parametrize("kind", ["absolute", True])
def test_same_as_curve_fit(kind):
    _, expected = optimize.curve_fit(
        lambda t, a, b: a + b * t, T, Y, absolute_sigma=kind is not True
    )
    fit = jaxcg.least_squares(lambda p: LINE @ p - Y, np.zeros(2), covariance=kind)
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-4)


def logistic(w, design, labels):
    logits = design @ w
    return jnp.sum(jax.nn.softplus(logits) - labels * logits)


@pytest.mark.sweep
def test_likelihoods_in_a_batch_as_statsmodels_has_them():
    from statsmodels.discrete.discrete_model import Logit

    design = R(0).normal([1, 40, 5e4], [0, 12, 2e4], (200, 3))
    labels = np.float64(R(1).uniform(size=(2, 200)) < design[:, 1] / 80)
    labels[1, 0] = np.nan

    def fit(y):
        return jaxcg.solve(logistic, np.zeros(3), args=(design, y), covariance=True)

    fits = jax.jit(jax.vmap(fit))(labels)
    np.testing.assert_allclose(fits.stderr[0], Logit(labels[0], design).fit(disp=0).bse, rtol=1e-6)
    assert np.isnan(fits.stderr[1]).all() and np.isnan(fits.covariance[1]).all()


@pytest.mark.sweep
@pytest.mark.default_precision
def test_valley_too_narrow_for_single_precision():
    year = R(0).integers(2010, 2021, 400).astype(float)
    labels = np.float32(R(1).uniform(size=400) < 1 / (1 + np.exp(0.1 * (year - 2015) ** 2 - 1)))
    design = np.stack([year**0, year, year**2], axis=1)
    options = {"args": (design, labels), "covariance": True, "dtype": jnp.float32}
    result = jaxcg.solve(logistic, np.zeros(3), **options)
    assert not np.isfinite(result.stderr).any()


@pytest.mark.sweep
@pytest.mark.parametrize("as_likelihood", [False, True])
def test_undetermined_parameters_beside_a_determined_one(as_likelihood):
    def residuals(p):
        return p["offset"] + p["a"] * p["b"] * T - Y

    start = {"a": 1e-3, "b": 1e3, "offset": 0.0, "unused": 1.0}
    if as_likelihood:
        fit = jaxcg.solve(lambda p: jnp.sum(residuals(p) ** 2) / 2, start, covariance=True)
    else:
        fit = jaxcg.least_squares(residuals, start, covariance=True)
    expected = np.linalg.inv(LINE.T @ LINE) if as_likelihood else LINE_COVARIANCE
    assert fit.success and fit.stderr["a"] == fit.stderr["b"] == fit.stderr["unused"] == np.inf
    assert fit.stderr["offset"] == pytest.approx(expected[0, 0] ** 0.5, rel=1e-5)
    assert "x['a'], x['b'], x['unused'] is undetermined" in fit.message


@pytest.mark.sweep
def test_others_are_conditional_on_a_bound():
    lower = np.array([2, -np.inf])
    fit = jaxcg.least_squares(
        lambda p: LINE @ p - Y, np.ones(2), bounds=(lower, None), covariance="absolute"
    )
    assert np.isnan(fit.stderr[0]) and fit.stderr[1] == pytest.approx((T @ T) ** -0.5)


@pytest.mark.sweep
def test_manifolds():
    """A direction with a concentration of 50, and the covariance of 40 Gaussian samples."""
    scatter = np.array([[4e6, 1], [1, 1e-6]])

    def f(p):
        fit = jnp.linalg.slogdet(p[1])[1] + jnp.trace(jnp.linalg.solve(p[1], scatter))
        return -50 * p[0][0] + 40 * fit / 2

    start, manifold = (np.ones(3), 2 * scatter), (Sphere(), PositiveDefinite())
    direction, matrix = jaxcg.solve(f, start, manifold=manifold, covariance=True).stderr
    np.testing.assert_allclose(direction, [0, 50**-0.5, 50**-0.5], atol=1e-6)
    variances = (scatter**2 + np.outer(np.diag(scatter), np.diag(scatter))) / 40
    np.testing.assert_allclose(matrix, variances**0.5, rtol=1e-5)


@pytest.mark.sweep
def test_matrix_is_in_the_order_of_the_leaves():
    start = (np.float32(0), np.float64(0), np.float32(0))

    def f(p):
        return sum(k**2 * (v.astype(float) - 1) ** 2 / 2 for k, v in enumerate(p, 1))

    result = jaxcg.solve(f, start, covariance=True)
    np.testing.assert_allclose(result.covariance, np.diag([1, 1 / 4, 1 / 9]), atol=1e-6)


def test_matrix_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="covariance of 1,000,000 unknowns needs"):
        jaxcg.solve(lambda x: x @ x, np.ones(10**6), covariance=True)


@pytest.mark.sample
@pytest.mark.parametrize("options", [{}, {"maxcor": 5}], ids=["matrix", "operator"])
def test_inverse_hessian_for_scipy(options):
    matrix = np.array([[3.0, 1], [1, 2]])
    result = optimize.minimize(
        lambda x: (x @ matrix @ x / 2 - x[0], matrix @ x - [1, 0]),
        [3, 3],
        jac=True,
        method=jaxcg.scipy_method(),
        options=options,
    )
    dense = result.hess_inv.todense() if options else result.hess_inv
    np.testing.assert_allclose(dense, np.linalg.inv(matrix), atol=0.05)
    np.testing.assert_allclose(result.hess_inv @ np.ones(2), dense.sum(1))
