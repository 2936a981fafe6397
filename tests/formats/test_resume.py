"""Runs that are interrupted, saved and continued."""

import json
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import bowl, rosenbrock, states_along

import jaxcg

X0 = np.array([-1.2, 1.0, 0.5])


@pytest.mark.parametrize(("method", "n"), [("auto", 3), ("auto", 90), ("rdl", 3)])
def test_broken_run_equals_the_unbroken_one(method, n):
    x0 = np.resize(X0, n)
    whole = jaxcg.solve(rosenbrock, x0, method, history=30)
    for limit in [*({"maxfev": k} for k in range(1, 12)), {"maxiter": 0}, {"maxiter": 9}]:
        part = jaxcg.solve(rosenbrock, x0, method, history=30, **limit)
        saved = pickle.loads(pickle.dumps(jax.device_get(part.state)))
        chex.assert_trees_all_equal(jaxcg.solve(rosenbrock, saved, method), whole)


@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_steps_equal_the_solve(method):
    states = states_along(rosenbrock, X0, method, 10_000)
    whole = jaxcg.solve(rosenbrock, X0, method)
    chex.assert_trees_all_equal(states[-1], whole.state)
    chex.assert_trees_all_equal(jaxcg.solve(rosenbrock, states[5], method), whole)
    chex.assert_trees_all_equal(jaxcg.step(rosenbrock, states[-1], method), states[-1])


def test_stopped_or_converged_run_can_go_further():
    whole = jaxcg.solve(rosenbrock, X0, gtol=1e-9)
    for options in ({"gtol": 1e-2}, {"callback": lambda it: it.nit == 4}):
        part = jaxcg.solve(rosenbrock, X0, **options)
        assert part.nit < whole.nit
        chex.assert_trees_all_equal(jaxcg.solve(rosenbrock, part.state, gtol=1e-9).x, whole.x)


def test_state_of_another_method_is_refused():
    with pytest.raises(ValueError, match="same f, method"):
        jaxcg.step(rosenbrock, jaxcg.init(rosenbrock, X0, "rdl"), "wfr")
    with pytest.raises(TypeError, match=r"jaxcg\.init"):
        jaxcg.step(rosenbrock, X0)


# States that a release wrote after three steps. They are never regenerated: a new layout adds a
# new file, and a migration for this one.
STORED = Path(__file__).parents[1] / "data" / "checkpoints-1.json"


def restore(name, like):
    stored = json.loads(STORED.read_text())[name]
    paths, structure = jax.tree.flatten_with_path(like)
    assert [jax.tree_util.keystr(path) for path, _ in paths] == list(stored)
    state = jax.tree.unflatten(structure, [np.array(v, dtype) for dtype, v in stored.values()])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, like)
    return state


@pytest.mark.parametrize(("method", "n"), [("auto", 3), ("auto", 90), ("rdl", 3), ("wfr", 3)])
def test_stored_solver_state_opens(method, n):
    state = restore(f"solve {method} {n}", jaxcg.init(bowl, np.zeros(n), method, history=4))
    result = jaxcg.solve(bowl, state, method)
    assert state.nit == 3 and result.success and np.allclose(result.x, 0.5)


@pytest.mark.parametrize("rate", [None, 0.05])
@pytest.mark.parametrize("method", ["auto", "wfr"])
def test_stored_optimiser_state_opens(method, rate):
    opt = jaxcg.cg(method, rate)
    params, state = restore(f"cg {method} {rate}", (jnp.zeros(3), opt.init(jnp.zeros(3))))
    value, grad = jax.value_and_grad(bowl)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=bowl)
    assert optax.tree.get(state, "count") == 4 and bowl(params + updates) < value
