"""An eager call reads the objective afresh, and compiles only what is new."""

import dataclasses
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx

import jaxcg

ZEROS = np.zeros(2)


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **details):
        if "backend_compile" in event and "jaxcg" in details["fun_name"]:
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@dataclasses.dataclass
class Data:
    centre: object

    def loss(self, x):
        return jnp.sum((x - self.centre) ** 2)


@pytest.mark.default_precision
def test_changed_data_give_the_new_answer():
    data, table = Data(np.ones(2)), pd.DataFrame({"c": [1.0, 1.0]})
    solves = [
        lambda: jaxcg.solve(data.loss, ZEROS).x,
        lambda: jaxcg.solve(lambda x, d: d.loss(x), ZEROS, args=(data,)).x,
        lambda: jaxcg.solve(lambda x, t: Data(t["c"].to_numpy()).loss(x), ZEROS, args=(table,)).x,
        lambda: jaxcg.multistart(data.loss, np.zeros((3, 2))).best.x,
    ]
    for centre in (1.0, 5.0):
        data.centre[:], table["c"] = centre, centre
        np.testing.assert_allclose([solve() for solve in solves], centre, rtol=1e-5)


def test_data_inside_a_loop_or_a_derivative_rule_are_read_afresh():
    data = Data(0.0)

    def looped(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + data.loss(x), 0.0)

    @jax.custom_jvp
    def ruled(x):
        return data.loss(x)

    ruled.defjvp(lambda x, dx: (ruled(*x), 2 * (x[0] - data.centre) @ dx[0]))
    for data.centre in (1.0, 5.0):
        for f in (looped, ruled):
            np.testing.assert_allclose(jaxcg.solve(f, ZEROS).x, data.centre)


def test_eager_optimiser_searches_on_the_new_batch():
    data, opt = Data(1.0), jaxcg.cg("rdl")
    for data.centre in (1.0, 5.0):
        value, grad = jax.value_and_grad(data.loss)(ZEROS)
        updates, _ = opt.update(
            grad, opt.init(ZEROS), ZEROS, value=value, grad=grad, value_fn=data.loss
        )
        np.testing.assert_allclose(updates, data.centre, rtol=1e-3)


def test_new_functions_numbers_and_data_compile_nothing(compilations):
    for c in range(2, 9):
        options = [{}, {"gtol": 1e-6 / c}, {"maxiter": 500 + c, "maxfev": 9000, "ftol": 0}][c % 3]
        array, method = np.full(2, c / 2), jaxcg.methods.rdl(eta=c / 100)

        def f(x, a, k, array=array, c=c):
            jax.debug.callback(lambda x: None, x)
            return jnp.sum(jax.nn.softplus(x - array - c / 4 - a - k) - x / 2)

        assert np.allclose(jaxcg.solve(f, ZEROS, method, args=(c / 4, c), **options).x, 2 * c)
    assert len(compilations) == 1


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_nothing_keeps_the_users_data_alive(wrap):
    def solve():
        data = Data(jnp.full(2, 3.0))
        assert np.allclose(jaxcg.solve(wrap(lambda x: data.loss(x)), ZEROS).x, 3)
        return weakref.ref(data), weakref.ref(data.centre)

    references = solve()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.default_precision
def test_python_integers_act_as_in_a_direct_call():
    def f(x, n, k):
        return jnp.sum((x.reshape(k, -1)[:k] - n * n / 1e10) ** 2)

    np.testing.assert_allclose(jaxcg.solve(f, ZEROS, args=(100_000, 2)).x, 1, rtol=1e-6)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Settings:
    weight: float
    power: int
    name: str
    flip: bool


def test_only_floating_fields_are_unknowns():
    def f(s):
        return (s.weight - (-3 if s.flip else 3)) ** s.power

    start, seen = Settings(1, 2, "a", True), []
    state = jaxcg.step(f, jaxcg.init(f, start))
    result = jaxcg.solve(f, state, callback=seen.append)
    assert result.x == Settings(pytest.approx(-3), 2, "a", True) and result.jac.power is None
    assert all(iterate.x.name == "a" for iterate in seen)


@pytest.mark.default_precision
def test_models_are_starts_and_arguments():
    inputs = np.linspace(-1, 1, 9)[:, None]

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs) - inputs**2) ** 2)

    mlp = eqx.nn.MLP(1, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    arrays, rest = eqx.partition(mlp, eqx.is_array)
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(1, 4, rngs=rngs), nnx.tanh, nnx.Linear(4, 1, rngs=rngs)
    flax = nnx.Sequential(*layers, nnx.Dropout(0.5, deterministic=True, rngs=rngs))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for model in (mlp, flax):
            result = jaxcg.solve(loss, model, maxiter=100)
            assert type(result.x) is type(model) and loss(result.x) < 1e-4
        half = jaxcg.solve(lambda a, b: loss(eqx.combine(a, b)), arrays, args=(rest,), maxiter=100)
    assert half.fun < 1e-4


def test_pandas_series_as_the_start():
    np.testing.assert_allclose(jaxcg.solve(Data(1.0).loss, pd.Series([0.0, 3.0])).x, 1)


def test_key_in_the_aux_of_multistart():
    runs = jaxcg.multistart(lambda x: ((x - 1) ** 2, jax.random.key(7)), [0.0, 3.0], has_aux=True)
    assert runs.best.aux == jax.random.key(7) and runs.all.aux.shape == (2,)
