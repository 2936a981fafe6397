"""Success needs more than a vanishing gradient: not at a saddle, and not at rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import every_method
from scipy.optimize import minimize

import jaxcg

DTYPES = [np.float64, np.float32]
T = np.linspace(0, 6, 40)
TARGET = np.outer([1.0, 2, -1], [2.0, 1, 0.5])


def two_exponentials(p):
    t, y = (v.astype(p.dtype) for v in (T, 2 * np.exp(-3 * T) + np.exp(-0.4 * T)))
    return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2)


def mixture(means):
    data = np.array([-2.1, -2, -1.9, 1.9, 2, 2.1], means.dtype)
    return -jnp.sum(jax.nn.logsumexp(-2 * (data[:, None] - means[None]) ** 2, axis=1))


def factorisation(p):
    return jnp.sum((jnp.outer(p[:3], p[3:]) - TARGET.astype(p.dtype)) ** 2)


def width(s):
    d = np.array([1.3, -1.1, 0.9, -1.2, 1], s.dtype)
    return jnp.sum(jnp.log(1 + s[0] ** 2) + d**2 / (1 + s[0] ** 2))


# By name: the objective, the start, the bounds and the least value.
SADDLES = {
    "terms that start alike": (two_exponentials, np.ones(4), None, 0),
    "components that start alike": (mixture, np.zeros(2), None, 0.08),
    "no gradient yet": (lambda x: (x[0] - 3) ** 2 + (x[1] ** 2 - 1) ** 2, np.zeros(2), None, 0),
    "factorisation from zeros": (factorisation, np.zeros(6), None, 0),
    "maximum": (lambda x: jnp.sum(jnp.cos(x)), np.zeros(2), None, -2),
    "maximum on a bound": (width, np.full(1, 5.0), (0, None), 5 * np.log(1.23) + 5),
}


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", SADDLES)
def test_saddle_is_left(name, dtype):
    f, x0, bounds, least = SADDLES[name]
    result = jaxcg.solve(f, dtype(x0), bounds=bounds)
    assert result.success and result.fun == pytest.approx(least, abs=1e-5)


@pytest.mark.sample
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("method", "preconditioner"),
    [("auto", None), ("auto", "diagonal"), ("lcg", None), ("wfr", "auto"), ("rdl", None)],
)
def test_saddle_is_left_from_every_symmetric_start(method, preconditioner, dtype):
    """From one start, a lucky rounding error may do the work of the check."""
    starts = np.tile(np.random.default_rng(0).lognormal(0, 0.3, (50, 2)), 2).astype(dtype)
    results = jax.vmap(
        lambda x0: jaxcg.solve(two_exponentials, x0, method, preconditioner=preconditioner)
    )(starts)
    assert results.success.all() and results.fun.max() < 1e-5


@pytest.mark.sweep
@pytest.mark.parametrize("method", every_method(among=["rdl", "wfr"]))
def test_named_method_leaves_a_saddle_but_a_gtol_is_first_order(method):
    f, x0, *_ = SADDLES["no gradient yet"]
    assert jaxcg.solve(f, x0, method).fun < 1e-12
    assert jaxcg.solve(f, x0, method, gtol=1e-8).fun == pytest.approx(1)


@pytest.mark.sweep
@pytest.mark.default_precision
def test_network_whose_weights_are_all_zero():
    inputs = np.linspace(-2, 2, 30, dtype=np.float32)[:, None]

    def loss(p):
        return jnp.mean((jnp.tanh(inputs @ p["w"]) @ p["v"] - jnp.tanh(2 * inputs[:, 0])) ** 2)

    assert jaxcg.solve(loss, {"w": np.zeros((1, 3)), "v": np.zeros(3)}).fun < 1e-5


@pytest.mark.sample
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("centre", [0.0, 2.0])
def test_start_at_a_minimum_comes_back_after_a_few_evaluations(centre, dtype):
    x0 = np.full(3, centre, dtype)
    result = jaxcg.solve(lambda x, c: jnp.sum((x - c) ** 2), x0, args=(dtype(centre),))
    assert result.success and result.nit == 0 and result.nfev <= 8
    np.testing.assert_array_equal(result.x, x0)


def beam(u, h):
    """A rubber cantilever under its own weight, as a function of its nodes' displacements."""
    i, j = np.mgrid[: u.shape[0] + 1, : u.shape[1]]
    p = h * np.stack([i, j], -1).astype(float) + jnp.pad(u, ((1, 0), (0, 0), (0, 0)))

    def triangles(a, b):
        a, b = a / h, b / h
        v = jnp.log(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])
        return jnp.sum(jnp.sum(a * a + b * b, -1) - 2 - 2 * v + 4 * v * v)

    lower = triangles(p[1:, :-1] - p[:-1, :-1], p[:-1, 1:] - p[:-1, :-1])
    upper = triangles(p[1:, 1:] - p[:-1, 1:], p[1:, 1:] - p[1:, :-1])
    return h * h * (1e5 * (lower + upper) + 1e4 * jnp.sum(u[..., 1]))


@pytest.mark.sweep
def test_body_at_rest_sags_on_every_mesh():
    """At the start x is 0, and f is 0 but for a rounding error that differs from mesh to mesh."""
    rest, both = np.zeros((6, 3, 2)), jax.jit(jax.value_and_grad(beam))

    def flat(u, h):
        value, gradient = both(u.reshape(rest.shape), h)
        return np.nan_to_num(value, nan=1e10), np.nan_to_num(gradient).ravel()

    for h in np.arange(1, 21) / 1000:
        result = jaxcg.solve(beam, rest, args=(h,))
        peer = minimize(flat, np.ravel(result.x), (h,), jac=True, method="BFGS", tol=1e-12)
        assert result.success and result.fun < 0 and result.nfev < 300, (h, result)
        assert result.fun == pytest.approx(peer.fun, rel=1e-6)
    for h in np.arange(1, 201) / 10_000:
        assert jaxcg.solve(beam, rest, args=(h,)).success, h
    assert jaxcg.solve(beam, rest, args=(0.013,)).fun == pytest.approx(-4.861043e-3)
