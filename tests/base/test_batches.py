"""However a batch is run, each member gets the answer that it would get alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg


@pytest.mark.sweep
@pytest.mark.parametrize("rows", [20, 25_000], ids=["one after another", "in lanes"])
def test_regressions_that_share_a_design(rows):
    rng = np.random.default_rng(0)
    design, targets = rng.normal(size=(rows, 3)), rng.normal(size=(2, 3, rows))
    targets[1, 1, 0] = np.nan

    def solve(y):
        return jaxcg.solve(lambda w: jnp.sum((design @ w - y) ** 2), np.zeros(3))

    results = jax.vmap(jax.vmap(solve))(targets)
    good = np.isfinite(targets).all(-1)
    np.testing.assert_array_equal(results.success, good)
    np.testing.assert_allclose(results.x[good], targets[good] @ np.linalg.pinv(design).T, atol=1e-8)


@pytest.mark.sweep
def test_objective_that_reads_its_place_in_the_batch():
    def solve(x0):
        return jaxcg.solve(lambda x: (x - jax.lax.axis_index("member").astype(float)) ** 2, x0).x

    answers = jax.jit(jax.vmap(solve, axis_name="member"))(np.full(3, 5.0))
    np.testing.assert_allclose(answers, np.arange(3), atol=1e-8)
