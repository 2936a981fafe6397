"""The host's part of a sparse run, under JAX's transformations and among Python's exceptions."""

import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxcg
from jaxcg._sparse import factor, ldl, matrices

N, SPARSE = 600, {"preconditioner": "sparse"}
Y, SECOND = np.sin(np.linspace(0, 6, N)), np.diff(np.eye(N), 2, axis=0)
INVERSE = np.linalg.inv(np.eye(N) + 1e4 * SECOND.T @ SECOND)
pytestmark = pytest.mark.sweep


def smooth(x, y=Y):
    return jnp.sum((x - y) ** 2) + 1e4 * jnp.sum(jnp.diff(x, 2) ** 2)


def noisy(key):
    return Y + jax.random.normal(key, (N,))


@pytest.mark.parametrize("over", [jax.vmap, lambda f: lambda v: jax.lax.map(f, v)])
@pytest.mark.parametrize("kind", ["integers", "keys"])
def test_members_that_differ_by_an_integer_or_a_key(kind, over):
    data, members = noisy, jax.random.split(jax.random.key(0), 3)
    if kind == "integers":
        data, members = lambda k: jnp.roll(Y, k), jnp.array([0, 6, 3])

    def solve(member):
        return jaxcg.solve(lambda x, k: smooth(x, data(k)), np.zeros(N), args=(member,), **SPARSE).x

    np.testing.assert_allclose(over(solve)(members), jax.vmap(data)(members) @ INVERSE, atol=1e-8)


def test_calls_that_xla_may_merge_hoist_or_drop():
    def solve(y):
        return jaxcg.solve(smooth, np.zeros(N), args=(y,), **SPARSE).x

    def program(y):
        solve(2 * y)
        return solve(y), jax.lax.map(lambda k: k * solve(y), np.arange(3.0))

    once, each = jax.jit(program)(Y)
    np.testing.assert_allclose([once, each[2] / 2], [INVERSE @ Y] * 2, atol=1e-8)
    slope = jax.jit(jax.grad(jax.checkpoint(lambda y: solve(y)[9])))(Y)
    np.testing.assert_allclose(slope, INVERSE[9], atol=1e-9)


def test_plain_call_has_no_callback(monkeypatch):
    monkeypatch.setattr(jax, "pure_callback", None)
    jax.clear_caches()
    result = jaxcg.solve(smooth, np.zeros(N), covariance=True, **SPARSE)
    np.testing.assert_allclose(result.stderr**2, np.diag(INVERSE) / 2)


def test_interrupt_comes_through_and_leaves_nothing(monkeypatch):
    systems = []

    def interrupted(system, g):
        systems.append(weakref.ref(system))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(factor.System, "solve", interrupted)
        jaxcg.solve(smooth, np.zeros(N), **SPARSE)
    gc.collect()
    assert systems[0]() is None and jaxcg.solve(smooth, np.zeros(N), **SPARSE).success


def test_program_that_returns_only_a_count_keeps_one_factor():
    @jax.jit
    def dof(y):
        options = SPARSE | {"covariance": True}
        return jaxcg.least_squares(lambda x: (x - y, jnp.diff(x)), np.zeros(N), **options).dof

    assert [dof(k * Y) for k in range(1, 5)] == [N - 1] * 4
    matrices._left.clear()
    gc.collect()
    assert not any(type(v) is factor.System for v in gc.get_objects())


@pytest.mark.parametrize("bend", [lambda x: x, lambda x: jax.nn.relu(x + 9) - 9])
def test_new_weight_compiles_nothing(bend, caplog):
    def fit(w):
        return jaxcg.least_squares(lambda x: (bend(x) - Y, w * jnp.diff(x)), np.zeros(N), **SPARSE)

    fit(10.0)
    with jax.log_compiles():
        assert fit(20.0).success and fit(30.0).success
    assert "Compiling" not in caplog.text


def test_steps_callbacks_and_a_gtol_have_the_iterates_of_one_call(computed_in):
    def f(x):
        return smooth(x) + jnp.sum(jnp.exp(3 * x)), x[0]

    seen, options = [], SPARSE | {"has_aux": True, "dtype": computed_in, "bounds": (-0.9, None)}
    whole = jaxcg.solve(f, np.zeros(N), **options)
    watched = jaxcg.solve(f, np.zeros(N), callback=seen.append, **options)
    state = jaxcg.init(f, np.zeros(N), **options)
    while not state.done:
        state = jaxcg.step(f, state, **options)
    assert whole.success and len(seen) == whole.nit and whole.aux == whole.x[0]
    chex.assert_trees_all_equal(*((v.x, v.nfev) for v in (whole, watched, state)))
    again = jaxcg.solve(f, whole.state, **options)
    chex.assert_trees_all_equal(
        (again.x, again.nfev, again.status), (whole.x, whole.nfev, whole.status)
    )
    rough = jaxcg.solve(f, np.zeros(N), gtol=1.0, **options)
    assert rough.success and rough.nfev < whole.nfev
    np.testing.assert_allclose(jaxcg.solve(f, rough.state, **options).x, whole.x, atol=1e-3)


def test_rules_effects_and_checks_of_the_users():
    @jax.custom_vjp
    def cosh(x):
        return jnp.cosh(x)

    cosh.defvjp(lambda x: (jnp.cosh(x), x), lambda x, v: (jnp.sinh(x) * v,))
    seen = []

    def f(x, y):
        jax.debug.callback(seen.append, x[0])
        return jnp.sum(cosh(x - y))

    runs = jax.vmap(lambda y: jaxcg.solve(f, np.zeros(N), args=(y,), **SPARSE))(np.stack([Y, -Y]))
    np.testing.assert_allclose(runs.x, [Y, -Y], atol=1e-6)

    def checked(x):
        checkify.check(x.max() < 0.5, "too high")
        return smooth(x)

    error, _ = checkify.checkify(lambda: jaxcg.solve(checked, np.zeros(N), **SPARSE).x)()
    assert seen and "too high" in error.get()


def test_factor_that_is_too_large_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(ldl, "_MOST_ENTRIES", 1000)
    with pytest.raises(ValueError, match=r"would have 1\.8e\+03 entries"):
        jaxcg.solve(lambda x: smooth(x[1:]) + x[0] ** 2, np.zeros(N + 1), **SPARSE)
