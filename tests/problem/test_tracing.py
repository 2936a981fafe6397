"""An eager call reads the objective afresh, and compiles only what is new."""

import dataclasses
import functools
import gc
import weakref
from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcg

ZEROS = np.zeros(2)


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **details):
        # These programs hold the user's function. The pass on its own has another name.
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


@pytest.mark.sweep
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


def ignore(x):
    pass


def test_new_functions_numbers_and_data_compile_nothing(compilations):
    for c in range(2, 9):
        options = [{}, {"gtol": 1e-6 / c}, {"maxiter": 500 + c, "maxfev": 9000, "ftol": 0}][c % 3]
        array, method = np.full(2, c / 2), jaxcg.methods.rdl(eta=c / 100)

        def f(x, a, k, array=array, c=c):
            jax.debug.callback(ignore, x)
            return jnp.sum(jax.nn.softplus(x - array - c / 4 - a - k) - x / 2)

        assert np.allclose(jaxcg.solve(f, ZEROS, method, args=(c / 4, c), **options).x, 2 * c)
    assert len(compilations) <= 2  # as one program, a gtol in place of the check needs another


def test_new_lambda_with_loops_and_lookups_compiles_nothing(compilations):
    for c in (2.0, 3.0):
        knots = np.array([0, 2 * c])

        def f(x, knots=knots):
            middle = jnp.interp(0.5, jnp.arange(2.0), knots)
            return jax.lax.scan(lambda total, v: (total + (v - middle) ** 2, None), 0.0, x)[0]

        np.testing.assert_allclose(jaxcg.solve(f, ZEROS).x, c)
    assert len(compilations) == 1


def in_a_loop(f):
    inner = jax.jit(f)
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, total: total + inner(x), 0.0)


NESTED = [lambda f: jax.checkpoint(jax.jit(f)), in_a_loop]


@pytest.mark.sweep
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, *NESTED])
def test_nothing_keeps_the_users_data_alive(wrap):
    def solve():
        data = Data(jnp.full(2, 3.0))
        assert np.allclose(jaxcg.solve(wrap(lambda x: data.loss(x)), ZEROS).x, 3)
        return weakref.ref(data), weakref.ref(data.centre)

    references = solve()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.sample
@pytest.mark.parametrize("wrap", NESTED)
def test_function_that_holds_its_data_compiles_once(wrap, compilations):
    f = wrap(functools.partial(Data.loss, Data(jnp.full(2, 3.0))))
    for start in (0, 1):
        np.testing.assert_allclose(jaxcg.solve(f, ZEROS + start).x, 3)
    assert len(compilations) == 1


@pytest.mark.sweep
def test_sweep_over_one_of_many_numbers_compiles_twice(compilations):
    for c in range(4):
        rows = [*[1.0] * 79, 1.0 + 80 * c]
        result = jaxcg.solve(lambda x, rows=rows: sum((x - v) ** 2 for v in rows), 0.0)
        assert result.x == pytest.approx(1 + c)
    assert len(compilations) == 2


@pytest.mark.sweep
def test_each_callback_gets_its_own_arguments():
    logs = [], []
    for log in logs:
        record = functools.partial(lambda log, x: log.append(x), log)
        count = jaxcg.solve(lambda x, r=record: (jax.debug.callback(r, x), x**2)[1], 1.0).nfev
        jax.effects_barrier()
        assert len(log) == count


class Plus(NamedTuple):
    size: float

    def __call__(self):
        return np.float64(self.size)


class Minus(Plus):
    def __call__(self):
        return np.float64(-self.size)


@pytest.mark.sweep
def test_equal_callbacks_are_not_confused():
    def answer(host):
        return jaxcg.solve(lambda x: (x - jax.pure_callback(host, np.float64(0))) ** 2, 0.0).x

    assert [answer(Plus(2)), answer(Minus(2))] == pytest.approx([2, -2])
    old = {"centre": np.float64(1)}
    assert answer(functools.partial(dict.get, old, "centre")) == pytest.approx(1)
    fresh, old["centre"] = dict(old), np.float64(5)
    assert answer(functools.partial(dict.get, fresh, "centre")) == pytest.approx(1)


@pytest.mark.sweep
def test_settings_that_change_between_calls():
    def draw():
        return jax.random.normal(jax.random.key(0), (2,))

    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            np.testing.assert_allclose(jaxcg.solve(lambda x: Data(draw()).loss(x), ZEROS).x, draw())


@pytest.mark.sweep
@pytest.mark.parametrize("new_kind", [False, True])
def test_backward_rule_reads_changed_data(new_kind):
    data, before = Data(0.0), jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", new_kind)
    try:
        f = jax.custom_vjp(lambda x: jnp.sum(x**2))
        f.defvjp(lambda x: (jnp.sum(x**2), x), lambda x, v: (data.centre * v + 0 * x,))
        for data.centre in (1.0, 5.0):
            np.testing.assert_allclose(jaxcg.init(lambda x: f(x), ZEROS).jac, data.centre)
    finally:
        jax.config.update("jax_custom_vjp3", before)


def test_error_in_a_rule_is_the_users_own():
    f = jax.custom_vjp(lambda x: jnp.sum(x))
    f.defvjp(lambda x: (jnp.sum(x), None), lambda _, v: {}["missing"])
    with pytest.raises(KeyError, match="missing"):
        jaxcg.solve(f, ZEROS)


@pytest.mark.sweep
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


@pytest.mark.sweep
def test_only_floating_fields_are_unknowns():
    def f(s):
        return (s.weight - (-3 if s.flip else 3)) ** s.power

    start, seen = Settings(1, 2, "a", True), []
    state = jaxcg.step(f, jaxcg.init(f, start))
    result = jaxcg.solve(f, state, callback=seen.append)
    assert result.x == Settings(pytest.approx(-3), 2, "a", True) and result.jac.power is None
    assert all(iterate.x.name == "a" for iterate in seen)


@pytest.mark.sweep
@pytest.mark.default_precision
@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_models_are_starts_and_arguments(library, request, standard_promotion):
    inputs = np.linspace(-1, 1, 9)[:, None]

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs) - inputs**2) ** 2)

    model = eqx.nn.MLP(1, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    arrays, rest = eqx.partition(model, eqx.is_array)
    if library == "flax":
        nnx = request.getfixturevalue("nnx")
        rngs = nnx.Rngs(0)
        layers = nnx.Linear(1, 4, rngs=rngs), nnx.tanh, nnx.Linear(4, 1, rngs=rngs)
        model = nnx.Sequential(*layers, nnx.Dropout(0.5, deterministic=True, rngs=rngs))
    result = jaxcg.solve(loss, model, maxiter=100)
    assert type(result.x) is type(model) and loss(result.x) < 1e-4
    half = jaxcg.solve(lambda a, b: loss(eqx.combine(a, b)), arrays, args=(rest,), maxiter=100)
    assert half.fun < 1e-4


def test_pandas_series_as_the_start():
    np.testing.assert_allclose(jaxcg.solve(Data(1.0).loss, pd.Series([0.0, 3.0])).x, 1)


def test_pandas_in_args_is_named_with_its_mend():
    table = pd.DataFrame({"t": [1.0, 2], "y": [2.0, 4]})
    with pytest.raises(TypeError, match=r"args\[0\] is a DataFrame.*\.to_numpy\(\)"):
        jaxcg.solve(lambda p, a, y: jnp.sum((a @ p - y) ** 2), ZEROS, args=(table, table["y"]))


def test_key_in_the_aux_of_multistart():
    runs = jaxcg.multistart(lambda x: ((x - 1) ** 2, jax.random.key(7)), [0.0, 3.0], has_aux=True)
    assert runs.best.aux == jax.random.key(7) and runs.all.aux.shape == (2,)


def test_one_program_serves_a_call_its_warm_starts_and_its_steps(compilations):
    def f(x, a):
        return jnp.sum(jnp.cosh(x - a) + jnp.tanh(x) ** 2 / 9)

    result = jaxcg.solve(f, ZEROS, args=(1.0,), gtol=1e-6)
    for a in (1.1, 1.2):
        result = jaxcg.solve(f, result.state, args=(a,), gtol=1e-6)
    jaxcg.step(f, jaxcg.init(f, ZEROS, args=(1.0,), gtol=1e-6), args=(1.0,), gtol=1e-6)
    assert len(compilations) == 1 and result.success


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="elsewhere a solve is one program")
def test_edit_compiles_no_solver_and_agrees_with_the_jitted_solve(caplog):
    def fit(p0, points, shape):
        t = np.linspace(0.1, 3, points)

        def residuals(p):
            return (
                p["a"] * shape(-p["k"] * t)
                + jnp.polyval(p["c"], t)
                - np.exp(-2 * t)
                - np.cos(9 * t) / 99
            )

        return jaxcg.least_squares(residuals, p0, covariance=True)

    start = {"a": 1.0, "k": 1.0, "c": np.zeros(1)}
    first = fit(start, 50, jnp.exp)
    with jax.log_compiles():
        edited = fit(start | {"c": np.zeros(2)}, 49, jnp.exp2)
    assert edited.success and "one_pass" not in caplog.text and "Compiling" in caplog.text
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(edited))
    chex.assert_trees_all_equal(fit(start, 50, jnp.exp), first)
    jitted = jax.jit(lambda p0: fit(p0, 50, jnp.exp))(start)
    chex.assert_trees_all_equal_shapes_and_dtypes(jitted, first)
    chex.assert_trees_all_close((jitted.x, jitted.stderr), (first.x, first.stderr), rtol=1e-5)
