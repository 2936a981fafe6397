"""Standard errors from the sparse factor, against closed forms and dense matrices."""

import pickle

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

    assert (held.covariance is None) == (count > 5000)
    _, errors = pickle.loads(pickle.dumps(free)).propagate(lambda p: (total(p), p["offset"]))
    np.testing.assert_allclose(errors, [held.stderr["level"][0], np.inf], 1e-4)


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


def sparse_fit(residuals, x0, kind="absolute", **options):
    return jaxcg.least_squares(residuals, x0, covariance=kind, preconditioner="sparse", **options)


@pytest.mark.parametrize(("order", "n"), [(2, 4900), (2, 5100), (3, 300)])
def test_sums_of_sums_are_not_damped(order, n):
    d = np.random.default_rng(0).normal(size=n)
    fit = sparse_fit(lambda x: jnp.diff(x, order, prepend=np.zeros(order)) - d, np.zeros(n))
    weights = np.cumsum(np.ones(n)) if order == 2 else np.cumsum(np.arange(1.0, n + 1))
    assert fit.success
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.cumsum(weights**2)), rtol=1e-2)


def test_open_chain_of_poses():
    def odometry(p):
        p = jnp.concatenate([np.zeros((1, 3)), p])
        (dx, dy, turn), c, s = jnp.diff(p, axis=0).T, jnp.cos(p[:-1, 2]), jnp.sin(p[:-1, 2])
        return (c * dx + s * dy - 50) / 1e-3, (c * dy - s * dx) / 1e-3, turn / 0.05

    k = np.arange(1.0, 101)
    fit = sparse_fit(odometry, np.outer(k, [50, 0, 0]))
    expected = [1e-6 * k, 1e-6 * k + np.cumsum((2.5 * (k - 1)) ** 2), 0.05**2 * k]
    np.testing.assert_allclose(fit.stderr.T, np.sqrt(expected), rtol=1e-2)


def test_closed_contacts():
    z = 1000 + np.arange(200) - 1.2 * (np.arange(200) % 2)

    def f(x):
        return jnp.sum((x - z) ** 2) / 2 + 500 * jnp.sum(jnp.maximum(-jnp.diff(x), 0) ** 2)

    result = jaxcg.solve(f, z, covariance=True, preconditioner="sparse")
    np.testing.assert_allclose(result.stderr, (1001 / 2001) ** 0.5)


@pytest.mark.parametrize("as_likelihood", [False, True])
def test_same_as_dense_errors_at_any_condition(as_likelihood):
    rng, n = np.random.default_rng(0), 60
    units, y = 10 ** rng.uniform(-4, 4, n), rng.normal(size=n)

    def residuals(x, weight):
        return jnp.concatenate([x * units - y, weight * jnp.diff(x * units, 2)])

    for condition in 10.0 ** np.arange(0, 13, 2):
        own = {"args": (condition**0.5 / 4,), "preconditioner": "sparse"}
        if as_likelihood:
            f = lambda *v: jnp.sum(residuals(*v) ** 2) / 2  # noqa: E731
            result = jaxcg.solve(f, np.zeros(n), covariance=True, **own)
        else:
            result = jaxcg.least_squares(residuals, np.zeros(n), covariance="absolute", **own)
        inverse = np.linalg.pinv(np.r_[np.eye(n), own["args"][0] * np.diff(np.eye(n), 2, axis=0)])
        np.testing.assert_allclose(
            result.stderr * units, np.linalg.norm(inverse, axis=1), rtol=1e-3
        )


@pytest.mark.parametrize("as_likelihood", [False, True])
def test_sandwich_constraint_and_profile_of_many_groups(as_likelihood):
    count = 6000
    y = np.random.default_rng(0).normal(size=(count, 5)) * np.linspace(1, 3, count)[:, None]
    options = {
        "constraints": jaxcg.Constraint(lambda x: x[0] - x[1], equals=0),
        "profile": ["x[7]"],
    }
    options |= {"covariance": "sandwich", "preconditioner": "sparse"}
    if as_likelihood:
        fit = jaxcg.solve(lambda x: (x[:, None] - y) ** 2 / 2, np.zeros(count), **options)
    else:
        fit = jaxcg.least_squares(lambda x: x[:, None] - y, np.zeros(count), **options)
    expected = np.r_[[y[:2].std() / 10**0.5] * 2, y[2:].std(1) / 5**0.5]
    expected *= 1 if as_likelihood else (5 * count / (4 * count + 1)) ** 0.5
    np.testing.assert_allclose(fit.stderr, expected, rtol=1e-4)
    assert fit.propagate(lambda x: x[5] - x[9])[1] == pytest.approx(np.hypot(*expected[[5, 9]]))
    assert fit.interval[1][7] - fit.x[7] == pytest.approx(expected[7], rel=1e-2)


def test_gauge_that_a_long_row_fixes_or_that_a_rotation_leaves():
    y = np.random.default_rng(0).normal(size=199)
    fit = sparse_fit(
        lambda x: jnp.diff(x) - y, np.zeros(200), constraints=jaxcg.Constraint(jnp.sum, equals=0)
    )
    inverse = np.linalg.pinv(np.diff(np.eye(200), axis=0))
    np.testing.assert_allclose(fit.stderr, np.linalg.norm(inverse, axis=1))

    def ring(p):
        return (jnp.hypot(p[0], p[1]) - 1) ** 2 / 2 + jnp.sum((p[2:] - 1) ** 2) / 2

    result = jaxcg.solve(ring, np.full(5, 2.0), covariance=True, preconditioner="sparse")
    np.testing.assert_allclose(result.stderr, [np.inf, np.inf, 1, 1, 1])


@pytest.mark.parametrize("preconditioner", [None, "sparse"])
def test_profile_of_a_robust_sandwich_is_as_wide_as_its_error(preconditioner):
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(2000, 3)), rng.normal(size=2000)
    options = {"loss": "huber", "f_scale": 0.5, "covariance": "sandwich", "profile": True}
    fit = jaxcg.least_squares(
        lambda x: design @ x - y, np.zeros(3), preconditioner=preconditioner, **options
    )
    np.testing.assert_allclose((fit.interval[1] - fit.interval[0]) / 2, fit.stderr, rtol=0.03)
