"""A named method under `preconditioner="auto"`: its own formula, with products taken in `H`."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from helpers import every_method, rosenbrock, spd_matrix, states_along
from scipy.optimize import minimize

import jaxcg

X0 = np.array([-1.2, 1.0, -0.5, 0.8])
AUTO = {"preconditioner": "auto"}


@pytest.mark.sample
@pytest.mark.parametrize("name", ["wfr", "mfr", "mprp", "rdl"])
def test_direction_is_the_formula_in_the_updated_matrix_and_descends_in_its_norm(name):
    followed = 0
    for old, new in pairwise(states_along(rosenbrock, X0, name, 14, gtol=1e-9, **AUTO)[1:]):
        h, alpha, d = new.learned.memory.h, new.line.alpha, old.line.d
        np.testing.assert_allclose(h @ (new.jac - old.jac), alpha * d, rtol=1e-7)
        # With H = LLᵀ, it is the paper's method in the unknowns L⁻¹x.
        root = np.linalg.cholesky(h)
        g, g0, d = root.T @ new.jac, root.T @ old.jac, np.linalg.solve(root, d)
        expected = -g
        if new.line.age > 0:
            expected = reference.direction(name, g, g0, d, alpha, new.fun, old.fun, 0)
            followed += 1
            descent = -new.jac @ new.line.d / (g @ g)
            least, most = {"wfr": (0.09, 0.09), "mprp": (1, 1)}.get(name, (0.5, np.inf))
            assert least - 1e-9 <= descent <= most + 1e-9
        np.testing.assert_allclose(new.line.d, root @ expected, rtol=1e-6)
    assert followed >= 8


def valley(x, root):
    u = root @ (x - 1)
    return jnp.sum(u**2 + jnp.log(jnp.cosh(u)))


@pytest.mark.parametrize("method", every_method("wfr"))
def test_narrow_valley_takes_few_evaluations(method):
    root = spd_matrix(10, 1e3) / 100
    result = jaxcg.solve(valley, np.zeros(10), method, args=(root,), **AUTO)
    assert result.success and np.allclose(result.x, 1) and result.nfev < 1000
    assert result.metric == ("pairs" if method == "lcg" else "full")  # lcg keeps its own memory


def test_users_beta_with_pairs_bounds_and_vmap():
    method = jaxcg.methods.from_beta("prp", lambda p: p.gy / p.g0g0)
    weights, centre = np.geomspace(1, 1e6, 300), np.linspace(-1, 1, 300)

    def solve(most):
        def f(x):
            return jnp.sum(weights * (x - centre) ** 2)

        return jaxcg.solve(f, np.zeros(300), method, bounds=(None, most), gtol=1e-6, **AUTO)

    results = jax.vmap(solve)(np.array([0.2, 2.0]))
    assert results.metric == "pairs" and results.success.all() and results.nfev.max() < 500
    np.testing.assert_allclose(results.x, np.minimum(centre, [[0.2], [2]]), atol=1e-6)


@pytest.mark.parametrize(("n", "pairs"), [(10**4, 16), (10**6, 8), (10**7, 2)])
def test_pairs_are_fewer_at_large_n(n, pairs):
    x0 = jax.ShapeDtypeStruct((n,), float)
    state = jax.eval_shape(lambda x: jaxcg.init(rosenbrock, x, "wfr", **AUTO), x0)
    assert state.learned.memory.s.shape == (pairs, n)


@pytest.mark.sweep
def test_the_other_front_ends():
    runs = jaxcg.multistart(rosenbrock, np.zeros((2, 3)), "wfr", maxfev=500, **AUTO)
    assert runs.all.success.all() and runs.best.metric == "full"

    evaluate = jax.jit(jax.value_and_grad(rosenbrock))
    result = minimize(evaluate, np.zeros(3), jac=True, method=jaxcg.scipy_method("wfr", **AUTO))
    assert result.success and result.nfev < 500

    opt = jaxcg.cg("wfr", **AUTO)

    def step(_, carry):
        x, state = carry
        value, grad = evaluate(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(x, updates), state

    x0 = jnp.zeros(3)
    assert rosenbrock(jax.lax.fori_loop(0, 200, step, (x0, opt.init(x0)))[0]) < 1e-10


@pytest.mark.sweep
def test_limit_advises_it_only_to_those_who_lack_it():
    for method, options, advised in (("wfr", {}, True), ("wfr", AUTO, False), ("auto", {}, False)):
        result = jaxcg.solve(rosenbrock, X0, method, maxiter=2, **options)
        assert ('preconditioner="auto"' in result.message) == advised
