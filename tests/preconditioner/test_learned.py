"""The learned diagonal, the whole matrix, and what `auto` chooses."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from helpers import bowl, every_method, rosenbrock, states_along
from scipy.optimize import minimize

import jaxcg

FULL = jaxcg.methods.lcg(memory="full")
UNITS = np.random.default_rng(0).permutation(np.geomspace(1e-2, 1e2, 100))


def uneven(x):
    u = x * UNITS - 1
    return jnp.sum(u**2 + jnp.log(jnp.cosh(u))) + jnp.sum(jnp.diff(u) ** 2)


@pytest.mark.sample
@pytest.mark.parametrize("method", every_method(among=["auto", "wfr", "mprp", "rdl"]))
def test_diagonal_masters_a_condition_of_1e8(method):
    result = jaxcg.solve(uneven, np.zeros(100), method, preconditioner="diagonal", gtol=1e-7)
    # wfr and vfr behave like steepest descent in any metric.
    assert result.success and result.nfev < (20_000 if method in ("wfr", "vfr") else 3000)
    np.testing.assert_allclose(result.x * UNITS, 1, atol=1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["mfr", "rdl"])
def test_learned_diagonal_brings_a_restart_every_2n_steps_to_a_method_with_none(method):
    def longest_run(**options):
        states = states_along(
            lambda x: rosenbrock(x * np.array([1, 1e3])),
            np.array([-1.2, 1e-3]),
            method,
            40,
            **options,
        )
        return max(int(state.line.age) for state in states[10:])

    assert (longest_run(preconditioner="diagonal") < 4) == (method == "mfr")


@pytest.mark.sweep
def test_diagonal_in_the_other_front_ends():
    options = {"preconditioner": "diagonal"}
    runs = jaxcg.multistart(uneven, np.zeros((2, 100)), "rdl", gtol=1e-7, maxfev=1000, **options)
    assert runs.all.success.all() and runs.best.metric == "diagonal"

    evaluate = jax.jit(jax.value_and_grad(uneven))
    method = jaxcg.scipy_method("rdl", **options)
    assert minimize(evaluate, np.zeros(100), jac=True, method=method).nfev < 1000

    opt = jaxcg.cg("rdl", **options)

    def step(_, carry):
        value, grad = evaluate(carry[0])
        updates, state = opt.update(
            grad, carry[1], carry[0], value=value, grad=grad, value_fn=uneven
        )
        return optax.apply_updates(carry[0], updates), state

    x0 = jnp.zeros(100)
    assert uneven(jax.lax.fori_loop(0, 400, step, (x0, opt.init(x0)))[0]) < 1e-10


@pytest.mark.sweep
def test_evenly_scaled_problem_does_not_notice_the_diagonal():
    def f(x):
        return jnp.sum(jnp.diff(x) ** 2) + 0.01 * jnp.sum(
            jnp.cosh(x - jnp.sin(jnp.arange(300.0) ** 2))
        )

    plain, learned = (
        jaxcg.solve(f, np.zeros(300), "rdl", gtol=1e-8, preconditioner=p)
        for p in (None, "diagonal")
    )
    assert learned.success and int(learned.nfev) <= 1.1 * int(plain.nfev)


@pytest.mark.sweep
def test_long_leaves_get_the_directions_of_short_ones():
    """Only long leaves meet the pairs in matrix products. Zeros that pad them change no step."""
    target = np.geomspace(1, 5, 6).reshape(2, 3) * np.exp(1j * np.arange(3))

    def f(z):
        error = jnp.real((z[:2] - target) * jnp.conj(z[:2] - target))
        return jnp.sum(np.abs(target) ** 3 * (error + error**2))

    short, long = (
        jaxcg.solve(f, np.zeros((rows, 3), complex), jaxcg.methods.lcg(3), maxiter=8).x[:2]
        for rows in (2, 500)
    )
    np.testing.assert_allclose(long, short, rtol=1e-9)


def test_full_memory_is_self_scaled_bfgs():
    states = states_along(rosenbrock, np.array([-1.2, 1.0, -0.5, 0.8]), FULL, 15)
    pairs = [(b.x - a.x, b.jac - a.jac) for a, b in pairwise(states)]
    for k, state in enumerate(states[1:], 1):
        expected = -reference.self_scaled_bfgs(pairs[:k]) @ state.jac
        np.testing.assert_allclose(state.line.d, expected, rtol=1e-7)


@pytest.mark.sweep
def test_full_memory_starts_from_the_preconditioner():
    root = np.array([[2.0, 0, 0], [1, 1, 0], [0.5, -1, 3]])
    options = {"line_search": jaxcg.line_search.strong(1e-12, 1e-10), "maxiter": 3}
    result = jaxcg.solve(
        bowl, np.zeros(3), FULL, preconditioner=lambda x, g: root @ (root.T @ g), **options
    )
    expected = jaxcg.solve(lambda u: bowl(root @ u), np.zeros(3), FULL, **options)
    np.testing.assert_allclose(result.x, root @ expected.x, atol=1e-7)


def test_matrix_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"GiB for 1,000,000 unknowns.*memory=11"):
        jaxcg.solve(rosenbrock, np.zeros(10**6), FULL)


def regression(rows):
    return lambda w, data: jnp.sum(jnp.cosh(data[:rows] @ w))


@pytest.mark.parametrize(
    ("n", "rows", "metric"),
    [
        (20, 1, "full"),
        (200, 1, "diagonal"),
        (200, 5000, "full"),
        (2000, 500, "pairs"),
        (10**5, 500, "diagonal"),
    ],
)
def test_auto_chooses_by_size_and_cost(n, rows, metric):
    shapes = jax.ShapeDtypeStruct((n,), float), jax.ShapeDtypeStruct((5000, n), float)
    result = jax.eval_shape(lambda w, data: jaxcg.solve(regression(rows), w, args=(data,)), *shapes)
    assert result.metric == metric


def test_resumed_state_keeps_its_choice():
    def resume(w, data):
        state = jaxcg.init(regression(1), w, args=(data,))
        return jaxcg.solve(regression(5000), state, args=(data,))

    assert jax.eval_shape(resume, np.ones(200), np.ones((5000, 200))).metric == "diagonal"
