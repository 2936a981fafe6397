"""Whatever `jax.jit(jax.value_and_grad(f))` accepts, jaxcg accepts, with the same numbers."""

import jax
import numpy as np
import pytest
from corpus import CORPUS

import jaxcg
from jaxcg._problem.objective import trace

pytestmark = pytest.mark.usefixtures("standard_promotion")
each_objective = pytest.mark.parametrize("name", CORPUS)


@pytest.mark.sample("<lambda>-pure_callback", "<lambda>-odeint_with")
@each_objective
@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.sweep)])
def test_solve(name, wrap):
    f, x0, answer = CORPUS[name]
    solve = wrap(lambda x, maxfev: jaxcg.solve(f, x, maxfev=maxfev))
    first, (value, gradient) = solve(x0, 1), jax.jit(jax.value_and_grad(f))(x0)
    np.testing.assert_allclose(
        [first.fun, *first.jac.ravel()], [value, *gradient.ravel()], rtol=1e-12
    )
    result = solve(x0, 1000)
    assert result.success, result
    np.testing.assert_allclose(result.x, answer, atol=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["odeint_with_numpy_times", "equinox_check", "pure_callback"])
def test_the_other_front_ends(name):
    f, x0, answer = CORPUS[name]
    np.testing.assert_allclose(jaxcg.multistart(f, np.stack([x0, x0 / 2])).all.x, answer, atol=1e-6)
    value, grad = jax.value_and_grad(f)(x0)
    assert jaxcg.step(f, jaxcg.init(f, x0)).fun < value
    opt = jaxcg.cg()
    assert opt.update(grad, opt.init(x0), x0, value=value, grad=grad, value_fn=f)[1].value < value


# These hand JAX a new Python object in each call, which nothing can show to act like the last.
NEW_EACH_TIME = {"diffrax_fit", "optimistix_root", "custom_batching_rule"}


@pytest.mark.sample("equinox_check", "hundreds")
@pytest.mark.parametrize("name", sorted(CORPUS.keys() - NEW_EACH_TIME))
def test_second_call_finds_the_first_ones_program(name):
    f, x0, _ = CORPUS[name]
    first, second = (trace(f, jax.numpy.asarray(x0)).to_run.traced.code for _ in range(2))
    assert first == second
