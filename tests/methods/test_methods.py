"""The directions: against a NumPy transcription, the papers' theorems, and linear CG."""

import functools
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import (
    PAPER_METHODS,
    bowl,
    every_method,
    quadratic,
    rosenbrock,
    spd_matrix,
    states_along,
)

import jaxcg
from jaxcg import methods
from jaxcg.methods import _names

X0 = np.array([-1.2, 1.0, -0.5, 0.8, 1.5])


@functools.cache
def run(name):
    return states_along(rosenbrock, X0, name, 60, gtol=1e-4)


@pytest.mark.parametrize("name", PAPER_METHODS)
def test_update_matches_the_formula(name):
    """On random steps with s·y > 0, which reach the floors and clips that good searches miss."""
    method, rng = _names.resolve(name), np.random.default_rng(1)
    update = jax.jit(method.update)
    for _ in range(200):
        g0, g, noise = rng.normal(size=(3, 4)) * 10 ** rng.uniform(-1.5, 2.5)
        d, alpha = -g0 + 0.3 * noise, 10 ** rng.uniform(-2, 1)
        if d @ (g - g0) <= 0 or d @ g0 >= 0:
            continue
        f0, f = 0.0, alpha * (g0 @ d) * rng.uniform(0, 1)
        scalars = {"alpha": alpha, "f0": f0, "f": f, "slope": g @ d, "scale": 1.0}
        scalars |= {"gg": g0 @ g0, "gd": g0 @ d, "dd": d @ d}
        state = methods.MethodState(
            g=g0, d=d, age=np.int32(1), z=None, extra=method.init(d), **scalars
        )
        expected = reference.direction(name, g, g0, d, alpha, f, f0)
        np.testing.assert_allclose(update(state, g).d, expected, rtol=1e-8)


@pytest.mark.parametrize("name", every_method("wfr", "mfr", "mprp", "rdl", among=PAPER_METHODS))
def test_run_follows_the_formula(name):
    states = run(name)
    np.testing.assert_array_equal(states[0].line.d, -states[0].jac)
    steps = [(b.jac, a.jac, b.x - a.x, b.fun, a.fun) for a, b in pairwise(states)]
    misfit, restarts = np.inf, list(reference.restarts(steps, len(X0)))
    for (a, b), restart in zip(pairwise(states), restarts, strict=True):
        alpha, d = b.line.alpha, a.line.d
        np.testing.assert_allclose(b.x, a.x + alpha * d, atol=1e-14)
        expected = reference.direction(name, b.jac, a.jac, d, alpha, b.fun, a.fun, misfit)
        misfit = reference.misfit(b.jac, alpha * d, b.jac - a.jac, b.fun, a.fun)
        if expected @ b.jac >= 0 or (restart and name in ("dk", "rdl")):
            expected = -b.jac
        np.testing.assert_allclose(b.line.d, expected, atol=1e-8 * np.linalg.norm(expected))
    assert len(states) > 20 and (any(restarts) or name not in ("dk", "rdl"))


@pytest.mark.sweep
@pytest.mark.parametrize(("max_restart", "period"), [(None, 140), (25, 25)])
def test_hz_restarts_periodically(max_restart, period):
    states = states_along(rosenbrock, np.zeros(40), methods.hz(max_restart=max_restart), 150)
    restarts = [k for k, state in enumerate(states) if np.array_equal(state.line.d, -state.jac)]
    assert restarts == list(range(0, 151, period))


def descent(name):
    return np.array([-(s.jac @ s.line.d) / (s.jac @ s.jac) for s in run(name)])


def test_wfr_descent_identity():
    np.testing.assert_allclose(descent("wfr")[1:], 0.09, rtol=1e-9)


@pytest.mark.parametrize("name", ["mprp", "ttprp"])
def test_three_term_descent_identity(name):
    np.testing.assert_allclose(descent(name), 1, rtol=1e-9)


def test_mfr_bounds():
    ratios, sigma = descent("mfr"), 0.1
    k = np.arange(1, len(ratios) + 1)
    assert (ratios >= (1 - 2 * sigma + sigma**k) / (1 - sigma) - 1e-12).all()
    assert (ratios <= (1 - sigma**k) / (1 - sigma) + 1e-12).all()


def test_rdl_sufficient_descent():
    assert descent("rdl").min() >= 0.5


@pytest.mark.sample
@pytest.mark.parametrize("memory", [0, 3])
def test_lcg_is_preconditioned_three_term_cg(memory):
    states = states_along(rosenbrock, X0, methods.lcg(memory), 15)
    pairs = [(b.x - a.x, b.jac - a.jac) for a, b in pairwise(states)]
    for k, state in enumerate(states[1:], 1):
        expected = reference.shanno(state.jac, pairs[:k][-memory - 1 :])
        np.testing.assert_allclose(state.line.d, expected, rtol=1e-7)


@pytest.mark.parametrize("name", every_method(among=["rdl", "mprp", "fr", "hz", "scg", "lcg"]))
def test_exact_steps_give_linear_cg(name):
    matrix, b, x0 = spd_matrix(6, 30), np.arange(6.0), np.ones(6)
    exact = jaxcg.line_search.strong(1e-12, 1e-10)
    for steps, expected in zip(range(1, 7), reference.linear_cg(matrix, b, x0), strict=False):
        result = jaxcg.solve(
            quadratic, x0, name, args=(matrix, b), line_search=exact, maxiter=steps
        )
        np.testing.assert_allclose(result.x, expected, atol=1e-8)
    assert result.success


@pytest.mark.sweep
def test_users_own_beta_with_a_traced_parameter():
    def beta(p, weight):
        return weight * p.gy / p.g0g0 + (1 - weight) * p.gg / p.g0g0

    def solve(method):
        return jaxcg.solve(bowl, X0, method, maxiter=5).x

    blends = jax.vmap(lambda w: solve(methods.from_beta("blend", beta, weight=w)))(jnp.arange(2.0))
    np.testing.assert_allclose(blends, [solve("fr"), solve("prp")], rtol=1e-9)


@pytest.mark.sample
@pytest.mark.parametrize("factor", [1.0, np.nan])
def test_users_update_that_goes_uphill_or_breaks_is_restarted(factor):
    def update(state, g, factor):
        return state._replace(d=factor * g)

    states = states_along(bowl, X0, methods.from_update("bad", update, factor=factor), 3)
    for state in states:
        np.testing.assert_array_equal(state.line.d, -state.jac)
