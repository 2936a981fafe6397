"""The solver's weight. What it costs to build and to run follows its count of operations.

Constants are left out of that count.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rosenbrock

import jaxcg


def count(solve, n):
    text = jax.jit(solve).lower(np.zeros(n)).as_text()
    return len(re.findall(r'= (?:"?stablehlo\.(?!constant)|call |chlo\.)', text))


def operations(n, method="auto", **options):
    return count(lambda x: jaxcg.solve(rosenbrock, x, method, **options), n)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="earlier versions lower to more")
@pytest.mark.parametrize("n", [10, 1000])
def test_operations_are_within_the_budget(n):
    assert operations(n) <= 1320
    assert operations(n, "wfr", gtol=1e-6) <= 800


def test_a_gtol_compiles_no_check():
    assert operations(10, gtol=1e-6) < 0.8 * operations(10)


def test_least_squares_is_little_heavier():
    def fit(x):
        return jaxcg.least_squares(lambda x: jnp.append(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]), x)

    assert count(fit, 10) <= 1.3 * operations(10)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="earlier versions lower to more")
def test_bounds_and_constraints_are_within_their_budgets():
    assert operations(10, bounds=(-2, 2)) <= 2280
    assert operations(10, constraints=jaxcg.Constraint(jnp.sum, upper=3)) <= 3480
