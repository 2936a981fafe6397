"""A noisy objective ends promptly. This stands in for a GPU's products and sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import xlog1py, xlogy

import jaxcg


def rounded(a, bits):
    return jax.lax.reduce_precision(a, 8, bits)


def coarse_product(bits):
    """`a @ b`, keeping so many bits of each factor, in the backward pass too."""

    @jax.custom_vjp
    def product(a, b):
        return rounded(a, bits) @ rounded(b, bits)

    def backward(factors, g):
        return product(g, factors[1].T), product(factors[0].T, g)

    product.defvjp(lambda a, b: (product(a, b), (a, b)), backward)
    return product


def regression(seed):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(500, 32))
    targets = inputs @ rng.normal(size=(32, 2)) + 0.1 * rng.normal(size=(500, 2))
    least = np.mean((inputs @ np.linalg.lstsq(inputs, targets)[0] - targets) ** 2)
    return np.float32(inputs), np.float32(targets), least


def ends_well(result, value, least, share, evaluations=150):
    assert result.nfev <= evaluations, result
    assert value <= least * (1 + share), result
    assert result.success or "jax_default_matmul_precision" in result.message


@pytest.mark.sweep
@pytest.mark.default_precision
@pytest.mark.parametrize("method", ["auto", "rdl"])
@pytest.mark.parametrize(("bits", "share"), [(10, 2e-3), (7, 0.1)])
def test_products_that_keep_few_bits(bits, share, method):
    product = coarse_product(bits)

    def loss(w, inputs, targets):
        return jnp.mean((product(inputs, w) - targets) ** 2)

    for seed in range(40):
        inputs, targets, least = regression(seed)
        result = jaxcg.solve(loss, np.zeros((32, 2)), method, args=(inputs, targets))
        value = np.mean((inputs @ np.float64(result.x) - targets) ** 2)
        ends_well(result, value, least, share, 200)


@pytest.mark.default_precision
def test_sums_in_an_order_that_varies_from_call_to_call():
    rng = np.random.default_rng(0)
    inputs, targets, least = regression(0)

    def on_host(w):
        order = rng.permutation(len(inputs))
        residuals = inputs[order] @ w - targets[order]
        value = np.cumsum(residuals.ravel() ** 2, dtype=np.float32)[-1] / np.float32(targets.size)
        return value, np.float32(2 / targets.size) * inputs[order].T @ residuals

    def both(w):
        return jax.pure_callback(on_host, (jax.ShapeDtypeStruct((), w.dtype), w), w)

    result = jaxcg.solve(None, np.zeros((32, 2)), value_and_grad=both)
    ends_well(result, result.fun, least, 1e-4)
    assert result.success


@pytest.mark.sweep
@pytest.mark.usefixtures("standard_promotion")
def test_loose_inner_solver():
    t = jnp.linspace(0, 6, 25)

    def path(p, tolerance):
        def rate(y, _, p):
            return jnp.stack([y[1], -p[0] * jnp.sin(y[0]) - p[1] * y[1]])

        return odeint(rate, jnp.array([1.0, 0.0]), t, p, rtol=tolerance, atol=tolerance)[:, 0]

    data = path(jnp.array([2.0, 0.3]), 1e-10) + 0.02 * np.random.default_rng(0).normal(size=25)
    result = jaxcg.solve(lambda p: jnp.sum((path(p, 1e-3) - data) ** 2), [1.7, 0.5])
    assert result.nfev <= 80, result
    np.testing.assert_allclose(result.x, [2, 0.3], atol=0.03)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_counts_of_zero_whose_gradient_is_nan_on_the_bound(method, dtype):
    counts = dtype([0, 3, 20])

    def poisson(m, y):
        return jnp.sum(m - xlogy(y, m))

    def binomial(p, y):
        return -jnp.sum(xlogy(y, p) + xlog1py(20 - y, -p))

    for f, bounds, start, answer in (
        (poisson, (0, None), 1, counts),
        (binomial, (0, 1), 0.5, counts / 20),
    ):
        result = jaxcg.solve(f, np.full(3, start, dtype), method, args=(counts,), bounds=bounds)
        assert result.success and result.x[0] == 0, result
        np.testing.assert_allclose(result.x, answer, rtol=1e-3)


def rastrigin(x):
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def ackley(x):
    well = jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2) + 0.01))
    return 20 + jnp.e - 20 * well - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))


def rippled_funnel(x):
    ripples = 0.3 * (jnp.sin(7 * x[0]) * jnp.cos(7 * x[1])) ** 2
    return jnp.log(1 + ripples + jnp.hypot(0.1, x[0] - x[1]) + jnp.hypot(0.1, x[0]))


@pytest.mark.sample("funnel-None")
@pytest.mark.parametrize("gtol", [None, 1e-6])
@pytest.mark.parametrize(
    ("f", "n", "width"),
    [(rastrigin, 5, 100), (ackley, 3, 30), (rippled_funnel, 2, 700)],
    ids=["rastrigin", "ackley", "funnel"],
)
def test_smooth_ripples_are_not_noise(f, n, width, gtol):
    starts = np.random.default_rng(0).uniform(-width, width, (500, n))
    results = jax.vmap(lambda x0: jaxcg.solve(f, x0, gtol=gtol))(starts)
    assert results.success.mean() > 0.995 and jnp.abs(results.jac[results.success]).max() < 1e-4


def test_noisy_values_do_not_restart_conjugate_gradients():
    """Dai and Kou restart where f turns quadratic, as it seems to do again and again in noise."""
    stiffness = np.logspace(-5, 0, 400)

    def f(x, noise):
        stray = jax.lax.stop_gradient(jnp.sin(1e12 * jnp.sum(x)))
        return 1 + jnp.sum(stiffness * x**2) + noise * stray

    x0 = np.full(400, 1e-2)
    clean, noisy = (jaxcg.solve(f, x0, "dk", args=(e,), gtol=1e-10) for e in (0.0, 1e-14))
    assert clean.success and noisy.success and int(noisy.nfev) < 1.2 * int(clean.nfev), noisy


@pytest.mark.parametrize("method", ["auto", "prp+"])
def test_gtol_is_met_where_the_terms_of_f_cancel_to_zero(method):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(60, 20)) * np.logspace(0, 1.5, 20)
    best = rng.normal(size=20)
    b = a @ best

    def expanded(x):
        return x @ (a.T @ a) @ x - 2 * (a.T @ b) @ x + b @ b

    runs = jax.vmap(lambda x: jaxcg.solve(expanded, x, method, gtol=1e-7))(
        rng.normal(size=(20, 20))
    )
    assert runs.success.all()
    assert np.abs(runs.x - best[None]).max() < 1e-7


@pytest.mark.default_precision
def test_terms_that_cancel_to_zero_are_a_minimum():
    starts = np.float32([0.09, 0.18] + 0.01 * np.random.default_rng(0).normal(size=(2000, 2)))
    results = jax.vmap(lambda x0: jaxcg.solve(rastrigin, x0, dtype=jnp.float32))(starts)
    assert results.success.all(), results.message
