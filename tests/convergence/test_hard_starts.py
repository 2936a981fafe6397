"""Fits and plain solves from tiny starts, across 0, and where a gradient is rounding or NaN."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxcg

R = np.random.default_rng


@pytest.mark.sample
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tiny_start_of_a_fit_behaves_as_zero(dtype):
    t = np.linspace(0, 5, 30, dtype=dtype)
    y = 3 * np.exp(-0.7 * t) + 0.5 + 0.02 * dtype(R(0).normal(size=30))
    for tiny in (0, *10.0 ** np.arange(-30, -3, 2)):
        for start in ([tiny, 1, 1], [1, tiny, 1], [tiny, 1, tiny]):
            fit = jaxcg.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, dtype(start))
            assert fit.success and fit.nfev < 60, start
            np.testing.assert_allclose(fit.x, [3.007, 0.707, 0.503], atol=1e-3)


@pytest.mark.sweep
def test_parameter_that_must_change_sign():
    def model(p):
        return p[0] * jax.nn.sigmoid(p[1] + p[2] * np.arange(30.0))

    fit = jaxcg.least_squares(lambda p: model(p) - model([3, -9, 0.4]), np.ones(3))
    assert fit.success and fit.nfev < 60 and np.allclose(fit.x, [3, -9, 0.4])


@pytest.mark.default_precision
def test_gradient_that_overflows_is_no_success_and_is_named():
    def model(p):
        return p["top"] / (1 + jnp.exp(-p["rate"] * (np.arange(200, dtype="f") - p["middle"])))

    y, start = model({"top": 2, "rate": 0.8, "middle": 150}), {"top": 1, "rate": 0.1, "middle": 140}
    fit = jaxcg.least_squares(lambda p: model(p) - y, start, dtype=jnp.float32)
    assert not fit.success and re.search("NaN or infinite in .*rate", fit.message)
    assert "recipes" in fit.message


@pytest.mark.sweep
@pytest.mark.default_precision
def test_sigmoid_whose_jacobian_would_overflow_in_float32():
    def model(p):
        return p[0] / (1 + jnp.exp((np.arange(0, 300, 1.5) - p[1]) * p[2]))

    def fit(truth):
        return jaxcg.least_squares(lambda p: model(p) - model(truth), [30, 120, 0.1])

    truths = np.float32([[40, 130, rate] for rate in np.linspace(0.7, 2, 30)])
    fits = jax.vmap(fit)(truths)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, truths, rtol=1e-4)


@pytest.mark.sweep
def test_dose_of_zero_names_the_parameter():
    def model(p):
        u = (np.array([0, 0.1, 0.3, 1, 3, 10, 30]) / p[1]) ** p[2]
        return p[0] * u / (1 + u)

    result = jaxcg.solve(lambda p: jnp.sum((model(p) - model([2, 2, 0.7])) ** 2), [1, 1, 2])
    assert not result.success and "NaN or infinite in x[1], where" in result.message


@pytest.mark.sweep
def test_redundant_columns_give_the_least_value(computed_in):
    """Float32 has the digits for the first two sizes. Beyond those it may give up."""
    corners = np.array([(1, 0.7), (1, -0.7), (-1, 0.7), (-1, -0.7)])
    for size in (10, 100, 1000, 3000):
        u, v = np.concatenate([[(0, 0)], corners, 0.3 * corners]).T
        unit, y = np.stack([u**0, u, v, u * u, u * v, v * v], 1), 1 + u + 0.01 * R(0).normal(size=9)
        least = np.sum((unit @ np.linalg.lstsq(unit, y)[0] - y) ** 2) / 2
        design = unit * float(size) ** np.array([0, 1, 1, 2, 2, 2])
        fit = jaxcg.least_squares(
            lambda p, a, y: a @ p - y, jnp.ones(6), args=(design, y), dtype=computed_in
        )
        assert fit.success or (computed_in is not None and size > 100), size
        # Large coefficients cancel, so that rounding them shows. The message gives f before that.
        before = re.search(r"raised f from (\S+) to", fit.message)
        assert not fit.success or float(before[1] if before else fit.fun) < 1.2 * least, size


@pytest.mark.sweep
def test_bound_on_which_the_gradient_is_rounding():
    def f(p, y):
        r = 1 / p[1]
        terms = gammaln(y + r) - gammaln(r) + r * jnp.log(r / (r + p[0]))
        return -jnp.sum(terms + y * jnp.log(p[0] / (r + p[0])))

    counts = np.array([(g := R(k)).poisson(g.gamma(30, 0.2, 60)) for k in range(50)], float)
    solve = jax.jit(
        jax.vmap(
            lambda y, low: jaxcg.solve(f, np.ones(2), args=(y,), bounds=(low, None)), (0, None)
        )
    )
    expected, solved = solve(counts, 1e-4).x[:, 1], {}
    for low in 10.0 ** np.arange(-16, -5):
        runs = solve(counts, low)
        assert not (runs.success & (np.abs(runs.x[:, 1] - expected) > 2e-3)).any(), low
        solved[low] = int(runs.success.sum())
    # On a lower bound, f has no digits left.
    assert all(count >= 45 for low, count in solved.items() if low > 5e-12), solved


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sweep_through_a_bifurcation(dtype):
    def f(x, a):
        return jnp.sum(x * x / 2 - a * jnp.log(jnp.cosh(x)))

    state = dtype([0.3])
    for a in dtype([0.5, 0.9, 1.1, 2]):
        state = jaxcg.solve(f, state, args=(a,)).state
    for start in (state, *dtype(10.0 ** np.arange(-30, -3, 3))[:, None]):
        result = jaxcg.solve(f, start, args=(dtype(2),))
        assert result.success and abs(result.x[0]) == pytest.approx(1.915, abs=1e-3)


@pytest.mark.sweep
def test_huge_outlier(computed_in):
    t, options = jnp.linspace(0, 1, 20), {"loss": "huber", "f_scale": 0.02, "dtype": computed_in}
    for outlier in 10.0 ** np.arange(1, 8):
        y = (1 + 2 * t + 0.01 * jnp.cos(40 * t)).at[7].set(outlier)
        fit = jaxcg.least_squares(lambda p, y: p[0] + p[1] * t - y, [0, 0], args=(y,), **options)
        assert fit.success and abs(fit.x[1] - 1.9962) < 1e-3


@pytest.mark.sweep
@pytest.mark.default_precision
def test_huber_mean_with_a_huge_outlier():
    y = 5 + 0.1 * R(0).normal(size=(30, 30))
    y[:, 0] = 1e7
    fits = jax.vmap(lambda y: jaxcg.least_squares(lambda p: p - y, 0.0, loss="huber"))(y)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, (y[:, 1:].sum(1) + 1) / 29, rtol=1e-6)  # it pulls by 1


@pytest.mark.sweep
def test_warm_start_uses_a_preconditioner_that_a_stall_has_set_aside():
    matrix = 2 * np.eye(300) - np.eye(300, k=1) - np.eye(300, k=-1)
    inverse = np.linalg.inv(matrix)

    def solve(start, load, gtol):
        options = {"args": (load,), "gtol": gtol, "preconditioner": lambda x, g: inverse @ g}
        return jaxcg.solve(lambda x, b: x @ matrix @ x / 2 - b @ x, start, **options)

    warm = solve(solve(np.zeros(300), np.ones(300), 1e-30).state, np.sin(np.arange(300)), 1e-8)
    assert warm.success and warm.nfev < 20


def test_batch_that_shares_a_tall_design_forms_no_jacobian():
    design = R(0).normal(size=(1000, 30))

    def fit(y):
        return jaxcg.least_squares(lambda w: design @ w - y, np.zeros(30))

    assert jax.eval_shape(fit, np.ones(1000)).metric == "gauss-newton"
    assert jax.eval_shape(jax.vmap(fit), np.ones((9, 1000))).metric == "full"
