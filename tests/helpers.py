"""Objectives and tools that several test modules share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

PAPER_METHODS = [name for name in jaxcg.methods.NAMES if name not in ("auto", "lcg")]
# The four papers, and the two that the default can be. The others differ from these only in a
# formula, which has tests of its own.
MAIN_METHODS = ["auto", "wfr", "mfr", "mprp", "rdl", "lcg"]


def every_method(*quick, among=MAIN_METHODS):
    """Test parameters. All but the `quick` methods only repeat a test, and are in the sweep."""
    quick = quick or ("auto", "rdl")
    return [pytest.param(name, marks=() if name in quick else pytest.mark.sweep) for name in among]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x):
    """Convex, not quadratic, with its minimum at 0.5."""
    weights = jnp.arange(1, x.size + 1, dtype=x.dtype)
    return jnp.sum(weights * jnp.cosh(x - 0.5)) + jnp.sum(x - 0.5) ** 4


def spd_matrix(n, condition, seed=0):
    basis, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))
    return basis * np.geomspace(1, condition, n) @ basis.T


def quadratic(x, matrix, b):
    return x @ matrix @ x / 2 - b @ x


def states_along(f, x0, method, steps, **options):
    """The states at the start and after each iteration, as NumPy trees."""
    states = [jaxcg.init(f, x0, method, **options)]
    while len(states) <= steps and not states[-1].done:
        states.append(jaxcg.step(f, states[-1], method, **options))
    return jax.device_get(states)


def assert_describes_its_point(f, result, rtol):
    value, grad = jax.value_and_grad(f)(result.x)
    np.testing.assert_allclose(result.fun, value, rtol=rtol, atol=0)
    np.testing.assert_allclose(result.jac, grad, rtol=rtol, atol=rtol * np.abs(grad).max())
