"""`preconditioner="sparse"`, against direct solves."""

import pickle
from concurrent import futures

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import sparse_jobs
from scipy import optimize

import jaxcg
from jaxcg._sparse import matrices, structure
from jaxcg.manifolds import Sphere

N, R = 600, np.random.default_rng
Y, ORDER = np.sin(np.linspace(0, 6, N)) + 0.1 * R(0).normal(size=N), np.arange(N)
SECOND = np.diff(np.eye(N), 2, axis=0)


def smooth(x, y, order):
    return jnp.sum((x - y) ** 2) + 1e7 * jnp.sum(jnp.diff(x[order], 2) ** 2)


def smoothed(y, order=ORDER):
    return np.linalg.solve(np.eye(N) + 1e7 * SECOND.T @ SECOND, y[order])[np.argsort(order)]


def solve(x0, y=Y, order=ORDER, f=smooth, **options):
    return jaxcg.solve(f, x0, args=(y, order), **{"preconditioner": "sparse"} | options)


def test_new_indices_a_warm_start_and_two_threads():
    first, order = solve(np.zeros(N)), R(1).permutation(N)
    assert first.success and first.metric == "sparse" and first.nfev < 30
    np.testing.assert_allclose(first.x, smoothed(Y), atol=1e-6)
    np.testing.assert_allclose(solve(first.state, Y, order).x, smoothed(Y, order), atol=1e-6)
    with futures.ThreadPoolExecutor(2) as pool:
        for result in pool.map(lambda _: solve(np.zeros(N)), range(4)):
            np.testing.assert_array_equal(result.x, first.x)


@pytest.mark.sweep
def test_stored_state_resumes_exactly():
    def f(x, y, order):
        return smooth(x, y, order) + jnp.sum(jnp.exp(3 * x))

    whole = solve(np.zeros(N), f=f)
    for most in range(1, int(whole.nfev), 2):
        stored = pickle.dumps(solve(np.zeros(N), f=f, maxfev=most).state)
        if most % 4 == 1:  # as in another process
            matrices._left.clear()
            structure._kept.clear()
        resumed = solve(pickle.loads(stored), f=f)
        chex.assert_trees_all_equal((resumed.x, resumed.nfev), (whole.x, whole.nfev))


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["wfr", "mfr", "mprp", "rdl"])
def test_batch_by_a_named_method_under_jit(method):
    runs = jax.jit(jax.vmap(lambda y: solve(np.zeros(N), y, method=method)))(np.stack([Y, Y**2]))
    assert runs.success.all() and runs.nfev.max() < 60
    np.testing.assert_allclose(runs.x, [smoothed(Y), smoothed(Y**2)], atol=1e-6)


@pytest.mark.sweep
def test_fit_of_a_tree_with_bounds_and_a_fixed_entry():
    def residuals(p):
        return p["x"] + p["shift"] - Y, 300 * jnp.diff(p["x"], 2)

    start, options = {"x": np.zeros(N), "shift": 0.5}, {"bounds": ({"x": -1}, {}), "fixed": "shift"}
    fit = jaxcg.least_squares(residuals, start, preconditioner="sparse", **options)
    system = np.vstack([np.eye(N), 300 * SECOND]), np.r_[Y - 0.5, np.zeros(N - 2)]
    assert fit.success and fit.x["x"].min() == -1
    np.testing.assert_allclose(
        fit.x["x"], optimize.lsq_linear(*system, (-1, 9), "bvls").x, atol=1e-5
    )


@pytest.mark.sweep
def test_slow_default_run_turns_to_it_and_a_dense_one_goes_on():
    result = solve(np.zeros(N), preconditioner=None)
    assert result.success and result.metric == "sparse" and result.nfev < 300
    np.testing.assert_allclose(result.x, smoothed(Y), atol=1e-6)
    resumed = solve(solve(np.zeros(N), preconditioner=None, maxfev=250).state, preconditioner=None)
    np.testing.assert_array_equal(resumed.x, result.x)

    def dense(x, y, order):
        return smooth(x, y, order) + jnp.sum(x) ** 2

    result = solve(np.zeros(N), f=dense, preconditioner=None, maxfev=1500)
    assert result.metric == "diagonal" and result.nfev == 1500
    with pytest.raises(ValueError, match="not sparse"):
        solve(np.zeros(N), f=dense)


@pytest.mark.parametrize(
    "options",
    [
        {"manifold": Sphere()},
        {"method": "lcg"},
    ],
)
def test_what_it_does_not_work_with(options):
    with pytest.raises(ValueError, match="does not work with"):
        solve(np.ones(N), **options)
    with pytest.raises(ValueError, match="does not work with"):
        jaxcg.cg(preconditioner="sparse").init(np.ones(N))


@pytest.mark.sweep
def test_derivative_uses_the_factor():
    slope = jax.jit(jax.grad(lambda y: solve(np.zeros(N), y, bounds=(-9, None)).x[100]))(Y)
    np.testing.assert_allclose(slope, smoothed(np.eye(N)[100]), atol=1e-8)


@pytest.mark.sweep
def test_multistart_with_data_for_each_start():
    ys, options = np.stack([Y, Y**2]), {"preconditioner": "sparse", "covariance": True}
    runs = jaxcg.multistart(smooth, 0 * ys, args=(ys, ORDER), in_axes=(0, None), **options).all
    np.testing.assert_allclose(runs.x, [smoothed(Y), smoothed(Y**2)], atol=1e-6)
    np.testing.assert_allclose(runs.stderr[1, 9] ** 2, smoothed(np.eye(N)[9])[9] / 2, rtol=1e-5)


@pytest.mark.sweep
def test_long_row_of_a_fit_does_not_fill_the_factor():
    def residuals(x):
        return x - np.tile(Y, 100), 1e3 * jnp.sum(x)

    fit = jaxcg.least_squares(residuals, np.ones(100 * N), preconditioner="sparse")
    assert fit.success and fit.nfev < 30
    np.testing.assert_allclose(fit.x, np.tile(Y - Y.mean(), 100), atol=1e-8)


@pytest.mark.sweep
def test_pattern_is_found_in_mixed_units(computed_in):
    _, residuals, start, _ = sparse_jobs.spectra(300)
    fit = jaxcg.least_squares(residuals, start, preconditioner="sparse", dtype=computed_in)
    assert fit.success and abs(fit.x["width"] - 0.3) < 1e-4 and fit.fun < 300 * 12


@pytest.mark.sweep
@pytest.mark.default_precision
def test_slender_truss_is_solved_and_float32_knows_that_it_cannot():
    _, f, start, options = sparse_jobs.truss()
    result = jaxcg.solve(f, start, preconditioner="sparse", **options)
    assert result.success and result.fun < -4e-5
    single = jaxcg.solve(f, start, preconditioner="sparse", dtype=jnp.float32, **options)
    assert single.status == jaxcg.Status.PRECISION_LIMIT


@pytest.mark.sweep
def test_curvature_that_overflows_is_not_taken_for_a_dense_hessian():
    def fit(unit):
        options = {"args": (unit,), "preconditioner": "sparse", "maxfev": 200}
        return jaxcg.least_squares(lambda x, unit: unit * x - 1, np.zeros(N), **options)

    assert fit(1e100).success and np.allclose(fit(1e100).x, 1e-100, atol=0)
    assert fit(1e170).status == jaxcg.Status.PRECISION_LIMIT
