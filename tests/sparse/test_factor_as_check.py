"""Under the factor: success at a minimum, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from problems import solids

import jaxcg
from jaxcg import Status

R, SPARSE = np.random.default_rng, {"preconditioner": "sparse"}
pytestmark = pytest.mark.sweep


def strut(x):
    return (
        401 * jnp.sum(jnp.diff(x, prepend=0.0, append=0.0) ** 2) / 2
        + 40 * jnp.mean(jnp.cos(x) - 1) * 400 / 401
    )


@pytest.mark.parametrize("options", [SPARSE, SPARSE | {"bounds": (0, None)}, {}])
def test_straight_strut_buckles(options):
    result = jaxcg.solve(strut, np.zeros(400), **options)
    assert result.success and result.fun == pytest.approx(-29.77, abs=0.01)


def test_warm_start_leaves_what_has_become_a_maximum():
    def solve(start, a):
        return jaxcg.solve(lambda x: jnp.sum(a * x**2 + x**4), start, **SPARSE)

    first = solve(np.zeros(300), 1.0)
    assert first.success and first.nfev == 1 and solve(first.state, 1.0).nfev == 1
    assert solve(first.state, -1.0).fun == pytest.approx(-75)


def test_fit_leaves_a_saddle_that_its_jacobian_does_not_show():
    y = np.linspace(1, 2, 100)
    fit = jaxcg.least_squares(lambda p: p[:, 0] * p[:, 1] - y, np.zeros((100, 2)), **SPARSE)
    assert fit.success and fit.fun < 1e-20


@pytest.mark.parametrize("start", [0, 1e-100, 1.0])
def test_entropy_next_to_zero_is_no_minimum(start):
    def f(x):
        return jnp.sum(xlogy(x, x) - np.linspace(-9, 1, 300) * x)

    result = jaxcg.solve(f, np.full(300, start), bounds=(0, None), **SPARSE)
    assert result.success
    np.testing.assert_allclose(result.x, np.exp(np.linspace(-10, 0, 300)), rtol=1e-4)


@pytest.mark.parametrize("held", [0, 1])
def test_chain_has_a_minimum_only_if_it_is_held(held):
    def energy(u):
        return (jnp.sum(jnp.diff(u) ** 2) + held * u[0] ** 2) / 2 - u[-1]

    result = jaxcg.solve(energy, np.zeros(2000), **SPARSE)
    assert bool(result.success) == held and result.nfev < 150
    assert not held or result.fun == pytest.approx(-1000)


def test_free_gauge_is_a_minimum():
    ring = np.exp(2j * np.pi * np.arange(200) / 200) * 30

    def f(z):
        return sum(jnp.sum((jnp.abs(z - jnp.roll(z, k)) - k**0.99) ** 2) for k in (1, 2, 9))

    result, dense = (jaxcg.solve(f, ring, **v) for v in (SPARSE, {"preconditioner": "auto"}))
    assert result.success and result.fun <= dense.fun * (1 + 1e-9)


def test_kink_is_no_success():
    y = R(0).normal(size=300)
    result = jaxcg.solve(
        lambda x: jnp.sum((x - y) ** 2) + jnp.abs(jnp.diff(x)).sum(), y, maxfev=3000, **SPARSE
    )
    assert result.status == Status.LINE_SEARCH_FAILED


def test_minimum_that_is_flat_or_at_rest():
    result = jaxcg.solve(lambda x: jnp.sum(jnp.diff(x, prepend=1.0) ** 4), np.zeros(300), **SPARSE)
    assert result.success and np.allclose(result.x, 1, atol=1e-2)
    beam = solids.beam((6, 3, 3), is_regular=False)
    for start in (beam.rest, 0.01 * R(0).normal(size=beam.rest.shape)):
        result = jaxcg.solve(beam.energy, start, args=(0.0,), **SPARSE)
        assert result.success and np.abs(result.x).max() < 1e-7


@pytest.mark.parametrize("at_zero", [3, 100])
def test_second_derivative_that_is_nan(at_zero):
    t = np.linspace(0, 3, 8)[None] + 0.1 * (np.arange(100) >= at_zero)[:, None]
    truth = {"height": 2.0, "rates": R(0).uniform(0.5, 1.5, (100, 1))}

    def model(p):
        return p["height"] * jnp.exp(-((p["rates"] * t) ** 1.5))

    y, start = model(truth) + 0.01 * R(1).normal(size=t.shape), jax.tree.map(np.ones_like, truth)
    result = jaxcg.solve(lambda p: jnp.sum((model(p) - y) ** 2), start, **SPARSE)
    fit = jaxcg.least_squares(lambda p: model(p) - y, start)
    assert result.success
    np.testing.assert_allclose(result.x["rates"], fit.x["rates"], rtol=1e-6)


def test_contacts_that_close_far_from_zero():
    z = 1000 + np.arange(200.0) - 1.2 * (np.arange(200) % 2)

    def f(x):
        return jnp.sum((x - z) ** 2) / 2 + 500 * jnp.sum(jnp.maximum(-jnp.diff(x), 0) ** 2)

    result = jaxcg.solve(f, 1000 + np.arange(200.0), covariance=True, **SPARSE)
    np.testing.assert_allclose(result.stderr, np.sqrt(1001 / 2001), rtol=1e-6)
