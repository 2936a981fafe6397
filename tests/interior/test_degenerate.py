"""Constraints that leave a barrier no interior, and problems that have no minimum."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcg
from jaxcg import Constraint, Status

pytestmark = pytest.mark.sweep

N = 200
TARGET = A, B = np.random.default_rng(0).uniform(-1, 2, (2, N))
HALVES = np.full((2, N), 0.5)
SUMS = np.arange(N) % 2 * 1.0


def nearest(rows, bounds=None, x0=HALVES):
    options = {"constraints": rows, "bounds": bounds, "preconditioner": "sparse", "maxfev": 200}
    result = jaxcg.solve(lambda x: jnp.sum((x - TARGET) ** 2), x0, **options)
    assert result.success
    return result.x


def test_sums_that_force_their_terms_onto_the_bounds():
    x = nearest(Constraint(lambda x: x.sum(0), lower=SUMS, upper=SUMS), (0, None))
    first = np.clip((SUMS + A - B) / 2, 0, SUMS)
    np.testing.assert_allclose(x, [first, SUMS - first], atol=1e-8)


def test_equality_stated_as_two_inequalities():
    x = nearest([Constraint(lambda x: x.sum(0), **{side: 1}) for side in ("lower", "upper")])
    np.testing.assert_allclose(x, TARGET - (A + B - 1) / 2, atol=1e-8)


def test_ramp_that_only_just_fits_between_its_bounds():
    x = nearest(Constraint(jnp.diff, lower=1 / (N - 1)), (0, 1))
    np.testing.assert_allclose(x, [np.linspace(0, 1, N)] * 2, atol=1e-8)


def test_rows_whose_roots_are_the_bounds():
    start = np.clip(TARGET, 0.1, 0.9)
    x = nearest(Constraint(lambda x: x * (1 - x), lower=0, upper=0), (0, 1), start)
    np.testing.assert_allclose(x, TARGET > 0.5, atol=1e-8)


@pytest.mark.parametrize(
    "rows",
    [
        Constraint(lambda x: x[0] * x[1], upper=0),
        Constraint(lambda x: x[0] * x[1], lower=0, upper=0),
        Constraint(lambda x: x[0] @ x[1], upper=0),
    ],
    ids=["inequalities", "equalities", "sum"],
)
def test_complementarity(rows):
    """At a local minimum one of each pair is 0, and the other is nearest to its target."""
    x = nearest(rows, (0, None))
    np.testing.assert_allclose(x.min(0), 0, atol=1e-6)
    is_larger = x[::-1] <= x
    np.testing.assert_allclose(x[is_larger], TARGET[is_larger].clip(0), atol=1e-5)


def test_transport_from_sources_of_which_some_are_empty():
    k, rng = 14, np.random.default_rng(0)
    costs, supply = rng.uniform(1, 2, k * k), rng.uniform(1, 2, k) * (np.arange(k) % 3 > 0)
    sums = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    totals = np.concatenate([supply, np.full(k, supply.mean())])
    rows = Constraint(lambda x: sums @ x, lower=totals, upper=totals)
    options = {"constraints": rows, "bounds": (0, None), "preconditioner": "sparse"}
    result = jaxcg.solve(lambda x: costs @ x, np.ones(k * k), **options)
    assert result.success
    assert result.fun == pytest.approx(optimize.linprog(costs, A_eq=sums, b_eq=totals).fun)


@pytest.mark.parametrize("floor", [-np.inf, -1e7])
def test_chain_under_its_weight_falls_for_ever_unless_it_has_a_floor(floor):
    def energy(x):
        return jnp.sum((jnp.diff(x) - A[1:]) ** 2) + x.mean()

    options = {"bounds": (floor, 5), "preconditioner": "sparse", "maxfev": 200}
    rows = Constraint(jnp.diff, lower=0, upper=1)
    result = jaxcg.solve(energy, np.zeros(N), constraints=rows, **options)
    assert result.status == (Status.UNBOUNDED if np.isinf(floor) else Status.CONVERGED)
    assert np.isinf(floor) or result.x[0] == floor
