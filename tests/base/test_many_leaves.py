"""A tree of many leaves is solved as its concatenation is, and users see only their own tree."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import bowl
from jax.flatten_util import ravel_pytree

import jaxcg

SMALL = {"a": np.zeros((2, 3)), "b": (np.array(1.0), np.ones(4)), "empty": np.zeros((0, 2))}
MIXED = {**SMALL, "long": np.zeros((70, 70))}


def on_tree(tree):
    return bowl(ravel_pytree(tree)[0])


@pytest.mark.sweep
@pytest.mark.parametrize(("method", "tree"), [("auto", SMALL), ("auto", MIXED), ("rdl", SMALL)])
def test_tree_follows_the_flat_run(method, tree):
    flat = jaxcg.solve(bowl, ravel_pytree(tree)[0], method, maxiter=6)
    part = jaxcg.solve(on_tree, tree, method, maxiter=3)
    result = jaxcg.solve(on_tree, part.state, method, maxiter=6)
    chex.assert_trees_all_equal_shapes(result.x, result.jac, tree)
    np.testing.assert_allclose(ravel_pytree(result.x)[0], flat.x, rtol=1e-7)
    assert result.nfev == flat.nfev


@pytest.mark.sweep
def test_optimiser_on_a_tree_follows_the_flat_one():
    def train(f, params):
        opt = jaxcg.cg()
        state = opt.init(params)
        for _ in range(4):
            value, grad = jax.value_and_grad(f)(params)
            updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=f)
            params = optax.apply_updates(params, updates)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, opt.init(params))
        return ravel_pytree(params)[0]

    np.testing.assert_allclose(train(on_tree, SMALL), train(bowl, ravel_pytree(SMALL)[0]))


@pytest.mark.sweep
def test_users_functions_see_their_own_tree():
    def precondition(x, g):
        return {"u": g["u"] / 2, "v": g["v"] / 200}

    def update(state, g):
        return state._replace(d=jax.tree.map(jnp.negative, precondition(None, g)))

    def f(x):
        return jnp.sum((x["u"] - 1) ** 2) + 100 * (x["v"] - 2) ** 2, x

    x0, minimiser = {"u": np.zeros(3), "v": 0.0}, {"u": np.ones(3), "v": np.array(2.0)}
    newton = jaxcg.methods.from_update("newton", update)
    for options in ({"preconditioner": precondition}, {"method": newton}):
        result = jaxcg.solve(f, x0, has_aux=True, **options)
        chex.assert_trees_all_close(result.x, result.aux, minimiser, rtol=1e-6)
        assert result.nit <= 3


@pytest.mark.sweep
@pytest.mark.parametrize("preconditioner", [None, lambda x, g: g])
def test_program_grows_little_with_each_leaf(preconditioner):
    def lines(function, count):
        return jax.jit(function).lower([np.zeros(70)] * count).compile().as_text().count("\n")

    def f(tree):
        return jnp.stack([jnp.sum((leaf - 1) ** 4) for leaf in tree]).sum()

    solve, bare = (
        lines(function, 60) - lines(function, 20)
        for function in (
            lambda x: jaxcg.solve(f, x, preconditioner=preconditioner).fun,
            jax.value_and_grad(f),
        )
    )
    assert solve < 3 * bare
