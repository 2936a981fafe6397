"""`solve` under JAX's transformations, and its counts, options and caching."""

import subprocess
import sys
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, every_method, rosenbrock

import jaxcg
from jaxcg import Status

X0 = np.array([-1.2, 1.0])


@pytest.mark.sweep
@pytest.mark.default_precision
def test_wfr_on_rosenbrock_with_defaults():
    solve = jax.jit(lambda x: jaxcg.solve(rosenbrock, x, method="wfr"))
    starts = np.random.default_rng(0).uniform(-2, 2, (1000, 2))
    for result in (solve(X0), jax.vmap(solve)(starts)):
        assert (
            result.success.all() and result.x.dtype == "float32" and result.status.dtype == "int32"
        )
        np.testing.assert_allclose(result.x, 1, atol=2e-3)


@pytest.mark.sample
@pytest.mark.parametrize("method", ["auto", jaxcg.methods.wfr(mu=0.4)])
def test_jit_with_static_function_and_method(method):
    solve = jax.jit(jaxcg.solve, static_argnames=("f", "method"))
    result = solve(rosenbrock, X0, method=method, gtol=1e-7, norm=2, maxiter=10_000)
    assert result.success and np.linalg.norm(jax.grad(rosenbrock)(result.x)) <= 1e-7


@pytest.mark.sweep
@pytest.mark.parametrize("method", every_method(among=["auto", "rdl", "wfr"]))
def test_vmap_gives_what_a_loop_gives(method):
    starts = np.random.default_rng(0).uniform(-1, 1, (5, 3))
    batch = jax.vmap(lambda x: jaxcg.solve(bowl, x, method, maxiter=8))(starts)
    for i, x0 in enumerate(starts):
        alone = jaxcg.solve(bowl, x0, method, maxiter=8)
        assert (batch.nit[i], batch.nfev[i], batch.status[i]) == (
            alone.nit,
            alone.nfev,
            alone.status,
        )
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-9)


def test_vmap_over_tolerances():
    tolerances = jnp.array([1e-1, 1e-4, 1e-9])
    results = jax.vmap(lambda gtol: jaxcg.solve(bowl, np.zeros(5), gtol=gtol))(tolerances)
    assert (jnp.abs(results.jac).max(axis=1) <= tolerances).all() and (
        np.diff(results.nit) > 0
    ).all()


def test_bad_member_harms_no_other(capfd):
    results = jax.vmap(lambda x: jaxcg.solve(lambda x: x - 2 * jnp.log(x), x))(
        jnp.array([0.5, -1, 9])
    )
    assert list(results.status) == [Status.CONVERGED, Status.NONFINITE_START, Status.CONVERGED]
    np.testing.assert_allclose(results.x[::2], 2, atol=1e-6)
    assert capfd.readouterr().out == ""
    assert "1 of 3 NONFINITE_START" in results.message


@pytest.mark.parametrize("method", every_method(among=["auto", "wfr"]))
def test_counts_are_the_real_calls_and_none_repeats(method):
    points = []

    def f(x):
        jax.debug.callback(lambda x: points.append(tuple(np.asarray(x))), x)
        return rosenbrock(x)

    result = jaxcg.solve(f, X0, method, gtol=1e-6)
    jax.effects_barrier()
    assert result.nfev == result.njev == len(points) == len(set(points))


def test_aux_belongs_to_the_result():
    def f(x):
        return rosenbrock(x), {"twice": 2 * x, "positive": jnp.sum(x > 0)}

    result = jaxcg.solve(f, X0, has_aux=True, maxfev=9)
    chex.assert_trees_all_equal(result.aux, f(result.x)[1])


def test_supplied_gradient_is_used():
    def value_and_grad(x, c):
        return (jax.lax.stop_gradient(jnp.sum((x - c) ** 2)), c), 2 * (x - c)

    result = jaxcg.solve(None, X0, args=(3.0,), has_aux=True, value_and_grad=value_and_grad)
    assert np.allclose(result.x, 3) and result.aux == 3


@pytest.mark.sample
@pytest.mark.parametrize("order", [1, 2, 3, np.inf])
def test_gtol_is_met_in_its_norm_and_not_before(order):
    def solve(**limit):
        return jaxcg.solve(bowl, np.zeros(30), "rdl", gtol=1e-3, norm=order, **limit)

    result = solve()
    earlier = solve(maxiter=int(result.nit) - 1)
    assert np.linalg.norm(result.jac, order) <= 1e-3 < np.linalg.norm(earlier.jac, order)


def test_ftol_is_himmelblaus_rule():
    result = jaxcg.solve(bowl, np.zeros(30), "rdl", gtol=0, ftol=1e-5, history=100)
    values = np.array(result.history.fun[: int(result.nit) + 1])
    changes = -np.diff(values) / values[:-1]
    assert result.success and changes[-1] < 1e-5 <= changes[:-1].min()


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_healthy_solve_under_debug_nans(method):
    with jax.debug_nans(True):
        assert jaxcg.solve(rosenbrock, X0, method, history=500).success
        assert jaxcg.solve(lambda x: jnp.sum((x - 2) ** 2), [2.0, 2.0], method).success
        assert jaxcg.solve(lambda x: jnp.sum((x - 2) ** 2), [0.0, 0.0], method).success


def test_result_prints_a_summary():
    text = str(jaxcg.solve(lambda p: bowl(p["w"]), {"w": np.zeros(50)}))
    assert "status: CONVERGED" in text and "['w'] [0.5 0.5 ... 0.5 0.5]" in text


def test_import_is_light():
    heavy = ("jaxcg.problems", "jaxcg.bench", "matplotlib", "scipy.optimize")
    script = f"import sys, jaxcg; assert not set({heavy}) & set(sys.modules)"
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


def test_missing_extra_says_how_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install.*\[plot\]"):
        jaxcg.plot_history(types.SimpleNamespace(history=()))
