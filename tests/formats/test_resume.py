"""Runs that are interrupted, saved and continued."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quadratic, rosenbrock, spd_matrix, states_along

import jaxcg

X0 = np.array([-1.2, 1.0, 0.5])


@pytest.mark.sample
@pytest.mark.parametrize(("method", "n"), [("auto", 3), ("auto", 90), ("rdl", 3)])
def test_broken_run_equals_the_unbroken_one(method, n):
    x0 = np.resize(X0, n)
    whole = jaxcg.solve(rosenbrock, x0, method, history=30)
    for limit in [*({"maxfev": k} for k in range(1, 12)), {"maxiter": 0}, {"maxiter": 9}]:
        part = jaxcg.solve(rosenbrock, x0, method, history=30, **limit)
        saved = pickle.loads(pickle.dumps(jax.device_get(part.state)))
        chex.assert_trees_all_equal(jaxcg.solve(rosenbrock, saved, method), whole)


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_steps_equal_the_solve(method):
    states = states_along(rosenbrock, X0, method, 10_000)
    whole = jaxcg.solve(rosenbrock, X0, method)
    chex.assert_trees_all_equal(states[-1], whole.state)
    chex.assert_trees_all_equal(jaxcg.solve(rosenbrock, states[5], method), whole)
    chex.assert_trees_all_equal(jaxcg.step(rosenbrock, states[-1], method), states[-1])


def test_stopped_or_converged_run_can_go_further():
    whole = jaxcg.solve(rosenbrock, X0, gtol=1e-9)
    for options in ({"gtol": 1e-2}, {"gtol": 1e-9, "callback": lambda it: it.nit == 4}):
        part = jaxcg.solve(rosenbrock, X0, **options)
        assert part.nit < whole.nit
        chex.assert_trees_all_equal(jaxcg.solve(rosenbrock, part.state, gtol=1e-9).x, whole.x)


def test_state_of_another_method_is_refused():
    with pytest.raises(ValueError, match="same f, method"):
        jaxcg.step(rosenbrock, jaxcg.init(rosenbrock, X0, "rdl"), "wfr")
    with pytest.raises(TypeError, match=r"jaxcg\.init"):
        jaxcg.step(rosenbrock, X0)


def distance(x, centre):
    return jnp.sum(jnp.arange(1.0, x.size + 1) * (x - centre) ** 2)


@pytest.mark.sample
@pytest.mark.parametrize("limit", [{}, {"maxiter": 1}])
def test_state_with_other_data_reaches_the_new_minimum(limit):
    state = jaxcg.solve(distance, np.zeros(3), args=(1.0,), **limit).state
    result = jaxcg.solve(distance, state, args=(5.0,))
    assert result.success and np.allclose(result.x, 5) and result.fun < 1e-20


@pytest.mark.sweep
def test_state_with_wider_bounds_reaches_the_new_minimum():
    result = jaxcg.solve(distance, np.zeros(3), args=(5.0,), bounds=(0, 1))
    for bounds, answer in (((0, 2), 2), (None, 5)):
        result = jaxcg.solve(distance, result.state, args=(5.0,), bounds=bounds)
        assert result.success and np.allclose(result.x, answer)


def test_warm_start_keeps_what_was_learned():
    matrix = spd_matrix(20, 1e4)

    def solve(start, b):
        return jaxcg.solve(quadratic, start, args=(matrix, b), gtol=1e-6)

    first, b = solve(np.zeros(20), np.ones(20)), 1 + 0.1 * np.cos(np.arange(20))
    warm, cold = solve(first.state, b), solve(first.x, b)
    assert warm.success and int(warm.nfev) < 0.6 * int(cold.nfev)
    np.testing.assert_allclose(warm.x, np.linalg.solve(matrix, b), atol=1e-5)


def test_finished_run_comes_back_as_it_was():
    for options in ({}, {"gtol": 1e-6}):
        first = jaxcg.solve(rosenbrock, X0, **options)
        chex.assert_trees_all_equal(jaxcg.solve(rosenbrock, first.state, **options), first)


def test_run_can_pause_at_every_evaluation_of_its_check():
    whole = jaxcg.solve(rosenbrock, X0)
    for left in range(1, 14):
        part = jaxcg.solve(rosenbrock, X0, maxfev=int(whole.nfev) - left)
        chex.assert_trees_all_equal(jaxcg.solve(rosenbrock, part.state), whole)
        assert jaxcg.solve(rosenbrock, part.state, gtol=1e-11).success


@pytest.mark.sweep
def test_state_made_under_a_gtol_is_checked_by_the_default_rule():
    def saddle(x):
        return (x[0] - 3) ** 2 + (x[1] ** 2 - 1) ** 2

    stationary = jaxcg.solve(saddle, np.zeros(2), gtol=1e-8)
    result = jaxcg.solve(saddle, stationary.state)
    assert stationary.fun == pytest.approx(1) and result.success and result.fun < 1e-12


@pytest.mark.default_precision
def test_warm_start_sees_a_change_that_the_value_hides():
    def f(x, t):
        return 1 + jnp.sum((x - t) ** 2), t

    options = {"gtol": 1e-5, "has_aux": True}
    state = jaxcg.solve(f, np.zeros(2), args=(1.0,), **options).state
    result = jaxcg.solve(f, state, args=(1.0005,), **options)
    assert result.success and result.aux == np.float32(1.0005)
    np.testing.assert_allclose(result.x, 1.0005, atol=1e-5)


@pytest.mark.parametrize("start", [1.0, 0.0])
def test_warm_start_leaves_what_has_become_a_maximum(start):
    def f(x, a):
        return jnp.sum(a * x**2 + x**4)

    state = jaxcg.solve(f, np.full(4, start), args=(1.0,)).state
    result = jaxcg.solve(f, state, args=(-1.0,))
    assert result.success and result.fun == pytest.approx(-1)


def test_wider_bounds_start_the_counts_again():
    options = {"args": (5.0,), "gtol": 1e-8, "maxiter": 20}
    result = jaxcg.solve(distance, np.zeros(3), bounds=(0.0, 0.1), **options)
    for upper in np.linspace(0.2, 4, 30):
        result = jaxcg.solve(distance, result.state, bounds=(0.0, upper), **options)
        assert result.success and (result.x == upper).all()
