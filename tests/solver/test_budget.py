"""The solver's weight. What it costs to build and to run follows its count of operations."""

import re

import jax
import numpy as np
import pytest
from helpers import rosenbrock

import jaxcg


def operations(n, method="auto", **options):
    solve = jax.jit(lambda x: jaxcg.solve(rosenbrock, x, method, **options))
    text = solve.lower(np.zeros(n)).as_text()
    return len(re.findall(r'= (?:"?stablehlo\.|call |chlo\.)', text))


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="earlier versions lower to more")
@pytest.mark.parametrize("n", [10, 1000])
def test_operations_are_within_the_budget(n):
    assert operations(n) <= 1500
    assert operations(n, "wfr", gtol=1e-6) <= 1000


def test_a_gtol_compiles_no_check():
    assert operations(10, gtol=1e-6) < 0.8 * operations(10)
