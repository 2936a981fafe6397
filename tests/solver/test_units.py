"""By default, success means the minimum: in any units, at any origin, in any precision."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import every_method, rosenbrock, spd_matrix

import jaxcg
from jaxcg import Status

DTYPES = [np.float64, np.float32]
CORE = every_method(among=["auto", "rdl", "wfr"])


def valley(x, p):
    z = p["mix"] @ ((x - p["origin"]) / p["units"] - 1)
    return p["f_unit"] * (jnp.sum(z**2 + jnp.log(jnp.cosh(z))) + p["offset"])


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", every_method("auto", among=["auto", "wfr", "mprp", "lcg"]))
def test_each_unknown_in_its_own_unit(method, dtype):
    rng, count = np.random.default_rng(0), 72
    is_mild = np.arange(count) >= 60
    units = 10 ** (rng.uniform(-6, 6, (count, 5)) * np.where(is_mild, 0.05, 1)[:, None])
    p = {
        "mix": np.eye(5) + 0.25 * rng.normal(size=(count, 5, 5)),
        "units": units,
        "origin": units * rng.choice([0, 0, 3, -100], (count, 5)),
        "f_unit": 10 ** rng.uniform(-6, 6, count),
        "offset": rng.choice([0, 1, -100], count),
    }
    starts = p["origin"] + units * rng.choice([0, 1e-9, -1, 3], (count, 5))
    starts, p = jax.tree.map(dtype, (starts, p))
    results = jax.vmap(lambda x, p: jaxcg.solve(valley, x, method, args=(p,), maxfev=2000))(
        starts, p
    )
    excess = np.asarray(results.fun) / p["f_unit"] - p["offset"]
    right = excess <= 100 * np.finfo(dtype).eps * (1 + np.abs(p["offset"]))
    assert right[np.asarray(results.success)].all()
    # A named method has no preconditioner until its first check, so it may run out of evaluations.
    assert results.success.all() if method == "auto" else np.mean(results.success[is_mild]) >= 0.75
    assert np.mean(results.success[~is_mild]) >= 0.75


def cluster(x):
    i, j = np.triu_indices(4, 1)
    inverse = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
    return jnp.sum(inverse**2 - 2 * inverse)


ATOMS = np.array([[0, 0, 0], [0.8, 0, 0], [0, 1.1, 0], [0.3, 0.3, 1]])


@pytest.mark.sample
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", CORE)
def test_atoms_far_from_the_origin_stay_together(method, dtype):
    for shift in (0, 300, -1e4, *([1e9] if dtype == np.float64 else [])):
        result = jaxcg.solve(cluster, dtype(ATOMS + shift), method)
        assert result.success and result.fun == pytest.approx(-6, abs=2e-3), (shift, result)


@pytest.mark.sample
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", CORE)
def test_modulus_and_offset(method, dtype):
    stress = np.linspace(0, 2e8, 30, dtype=dtype)

    def f(p):
        return jnp.sum((stress / p[0] + p[1] - stress / 2e11 - 1e-4) ** 2)

    result = jaxcg.solve(f, dtype([1e11, 0]), method)
    assert result.success
    np.testing.assert_allclose(result.x, [2e11, 1e-4], rtol=1e-3)


@pytest.mark.sample
@pytest.mark.default_precision
@pytest.mark.parametrize("method", CORE)
def test_narrow_peak_at_a_large_frequency(method):
    def peak(p):
        return p[0] / (1 + ((jnp.linspace(4.99e9, 5.01e9, 101) - p[1]) / p[2]) ** 2)

    truth = jnp.array([0.8, 5.001e9, 1e6])
    result = jaxcg.solve(
        lambda p: jnp.sum((peak(p) - peak(truth)) ** 2), [1, 5e9, 2e6], method, dtype=jnp.float32
    )
    assert result.success
    np.testing.assert_allclose(abs(result.x), truth, rtol=1e-2)  # the width is squared


@pytest.mark.sample
@pytest.mark.default_precision
@pytest.mark.parametrize("method", CORE)
def test_time_stamps(method):
    t = 1.7e9 + 86_400 * np.arange(30)
    t, y = np.float32(t), np.float32(1e-6 * t - 1680)
    result = jaxcg.solve(
        lambda p: jnp.sum((p[0] * t + p[1] - y) ** 2), [0, 0], method, dtype=jnp.float32
    )
    assert result.fun < 1e-2 or result.status == Status.PRECISION_LIMIT, result


@pytest.mark.sweep
@pytest.mark.default_precision
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_noise_is_not_blamed_on_a_kink(method):
    t = jnp.linspace(0, 5, 60)

    def f(log, y):
        kernel = jnp.exp(log[0] - (t[:, None] - t[None]) ** 2 * jnp.exp(-log[1]))
        root = jnp.linalg.cholesky(kernel + jnp.exp(log[2]) * jnp.eye(60))
        white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root)))

    for seed, level in enumerate([1e-2, 3e-3, 1e-3, 1e-4] * 3):
        y = jnp.sin(t) + level * jax.random.normal(jax.random.key(seed), (60,))
        result = jaxcg.solve(f, jnp.zeros(3), method, args=(y,), dtype=jnp.float32)
        assert result.success or "float64" in result.message
        if not (result.success or result.status == Status.PRECISION_LIMIT):
            # Only an edge may be blamed, where the Cholesky factor really fails.
            near = result.x[None] * (1 + 1e-4 * jax.random.normal(jax.random.key(0), (200, 3)))
            assert jnp.isnan(jax.lax.map(functools.partial(f, y=y), near)).any(), (seed, result)


@pytest.mark.sweep
@pytest.mark.default_precision
@pytest.mark.parametrize("method", CORE)
def test_no_point_is_evaluated_twice_running(method):
    points = []

    def f(x, centre):
        jax.debug.callback(lambda x: points.append(np.array(x)), x)
        return jnp.sum(jnp.cosh(x - centre) + 0.1 * x)

    for centre in (3.0, 0.7, 20.0):
        for gtol in (None, 0.0):
            points.clear()
            result = jaxcg.solve(
                f, np.zeros(3), method, args=(centre,), gtol=gtol, maxfev=300, dtype=jnp.float32
            )
            jax.effects_barrier()
            assert np.diff(points, axis=0).any(axis=1).all(), (centre, gtol)
            assert gtol == 0 or (result.success and int(result.nit) <= 10 + 2 * centre)


@pytest.mark.sample
@pytest.mark.parametrize("method", CORE)
def test_flat_tail(method):
    result = jaxcg.solve(lambda x: -jnp.exp(-(x**2)), 26.0, method)
    assert result.success and abs(result.x) < 1e-6


def test_quadratics_of_condition_1e9():
    matrices = np.stack([spd_matrix(12, 1e9, seed) for seed in range(1000)])

    def solve(matrix):
        return jaxcg.solve(lambda x: x @ matrix @ x / 2 - x.sum(), np.zeros(12))

    results = jax.vmap(solve)(matrices)
    assert results.success.all(), results.message
    np.testing.assert_allclose(results.x, np.linalg.solve(matrices, np.ones(12)), atol=1e-4)


@pytest.mark.sweep
def test_check_costs_an_easy_problem_a_few_evaluations():
    def f(x):
        return jnp.sum(jnp.arange(1.0, 6) * jnp.cosh(x - 3) + 0.1 * x)

    # The move, and on either side of it at most a conjugate step for each of the five unknowns.
    assert jaxcg.solve(f, np.zeros(5)).nfev <= jaxcg.solve(f, np.zeros(5), gtol=1e-8).nfev + 11


@pytest.mark.sample
@pytest.mark.parametrize("method", CORE)
def test_max_step_limits_each_iteration(method):
    seen = [np.array([-1.2, 1.0])]
    search = jaxcg.line_search.strong()  # without interpolation, each origin is an iterate
    options = {"max_step": 0.05, "line_search": search, "callback": lambda it: seen.append(it.x)}
    result = jaxcg.solve(rosenbrock, seen[0], method, **options)
    assert result.success and np.allclose(result.x, 1, atol=1e-5)
    assert np.abs(np.diff(seen, axis=0)).max() == pytest.approx(0.05)


def test_tiny_max_step_is_no_convergence():
    result = jaxcg.solve(lambda x: 1 + (x - 5) ** 2, np.float32(0), max_step=1e-9, maxiter=300)
    assert result.status == Status.MAX_ITERATIONS and result.x > 3e-7 * 0.99
    assert result.x <= 1e-9 * int(result.nfev) < 3.3e-7  # a check's steps are no iterations
