"""However a batch is run, each member gets the answer that it would get alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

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


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


@pytest.mark.sweep
def test_checkify_sees_an_index_out_of_range():
    def solve(index):
        return jaxcg.solve(lambda x: bowl(x, jnp.arange(3.0)[index]), jnp.zeros(2)).x

    checked = jax.jit(checkify.checkify(solve, checkify.index_checks))
    assert checked(2)[0].get() is None and "out-of-bounds" in checked(7)[0].get()


@pytest.mark.sweep
def test_callback_that_takes_a_batch_is_called_once_for_all_members():
    shapes = set()

    def on_host(x):
        shapes.add(x.shape)
        return np.sum(np.cosh(x - 1), -1), np.sinh(x - 1)

    def solve(x0):
        def both(x):
            return jax.pure_callback(on_host, (x[0], x), x, vmap_method="broadcast_all")

        return jaxcg.solve(None, x0, value_and_grad=both).x

    starts = np.float32(np.random.default_rng(0).normal(size=(8, 2)))
    np.testing.assert_allclose(jax.vmap(solve)(starts), 1, atol=1e-3)
    assert shapes == {(8, 2)}


@pytest.mark.sweep
def test_batch_that_is_exported_for_an_accelerator_runs_side_by_side():
    solve = jax.jit(jax.vmap(lambda centre: jaxcg.solve(bowl, jnp.zeros(3), args=(centre,)).x))
    text = jax.export.export(solve, platforms=["cuda"])(np.zeros(17)).mlir_module()
    assert re.search(r"cosh.*tensor<17x3xf64>", text)


def test_long_batch_keeps_its_order_in_chunks_that_do_not_divide_it():
    centres = np.random.default_rng(0).normal(size=(2003, 2))

    def solve(c):
        return jaxcg.solve(lambda x: jnp.sum((x - c) ** 2), np.zeros(2), gtol=1e-9).x

    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(centres), centres, atol=1e-9)
