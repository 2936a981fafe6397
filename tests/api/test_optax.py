"""Both optax forms, alone and in the libraries that people use them with."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
import reference
from flax import linen
from flax.training.train_state import TrainState
from helpers import bowl, every_method, quadratic, rosenbrock, spd_matrix
from orbax.checkpoint import StandardCheckpointer
from runners import training

import jaxcg

FORMS = {"search": jaxcg.cg, "rate": lambda method="auto": jaxcg.cg(method, learning_rate=0.05)}
both_forms = pytest.mark.parametrize("make", FORMS.values(), ids=FORMS)
INPUTS = np.random.default_rng(0).normal(size=(64, 3)).astype(np.float32)
TARGETS = INPUTS @ np.float32([[1], [-2], [0.5]]) + 1


def train(opt, loss, params, steps, state=None):
    """`lax.scan` also proves that the state's types never change."""

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        grad = optax.tree.conj(grad)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (jax.tree.map(jnp.add, params, updates), state), value

    first = (params, opt.init(params) if state is None else state)
    (params, state), values = jax.lax.scan(step, first, length=steps)
    return params, state, values


@pytest.mark.parametrize("method", every_method(among=["rdl", "wfr", "mprp"]))
def test_search_form_takes_the_steps_of_solve(method):
    x0 = jnp.array([-1.2, 1.0, 0.3])
    params, state, _ = train(jaxcg.cg(method), rosenbrock, x0, 8)
    result = jaxcg.solve(rosenbrock, x0, method, maxiter=8)
    np.testing.assert_allclose(params, result.x, rtol=1e-6)
    assert state.nfev == result.nfev - 1


def test_drop_in_for_lbfgs_with_data():
    def loss(x, centre):
        return rosenbrock(x - centre)

    opt, params = optax.chain(optax.identity(), jaxcg.cg()), jnp.zeros(2)
    state = opt.init(params)
    assert optax.tree.get(state, "value") == np.inf

    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, 2.0, state=state)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, centre=2.0, for_another=1
        )
        return optax.apply_updates(params, updates), state

    for _ in range(60):
        params, state = step(params, state)
        stored = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        chex.assert_trees_all_close(stored, jax.value_and_grad(loss)(params, 2.0), atol=1e-9)
    np.testing.assert_allclose(params, 3, atol=1e-6)


def test_missing_arguments_show_both_ways():
    opt, params = jaxcg.cg(), jnp.ones(2)
    with pytest.raises(
        TypeError, match=r"(?s)value, grad, value_fn.*value_fn=loss.*learning_rate="
    ):
        opt.update(params, opt.init(params), params)


def test_failed_search_is_harmless_and_visible():
    def cliff(x):
        return jnp.where(x < 1, -x, jnp.nan)

    params, state, values = train(jaxcg.cg("rdl"), cliff, jnp.array(-0.3), 3)
    assert state.failed and 0.99 < params < 1 and (np.diff(values) <= 0).all()


def test_nan_loss_moves_nothing_and_is_forgotten():
    opt, x0 = jaxcg.cg(), jnp.array([1.0, 2.0])
    params, state, _ = train(opt, lambda x: jnp.sum(jnp.sqrt(-x)), x0, 2)
    assert state.failed and (params == x0).all()
    np.testing.assert_allclose(train(opt, bowl, x0, 20, state)[0], 0.5, atol=1e-6)


@pytest.mark.sample
@both_forms
@pytest.mark.default_precision
@pytest.mark.parametrize("method", every_method(among=["auto", "rdl", "wfr"]))
def test_updates_go_on_after_convergence(make, method):
    params, _, values = train(
        make(method), lambda x: jnp.array([1.0, 3, 9]) @ x**2, jnp.ones(3), 1500
    )
    assert np.isfinite(values).all() and np.abs(params).max() < 1e-4


@pytest.mark.sweep
@both_forms
def test_complex_mixed_and_half_precision(make):
    x0 = {name: jnp.zeros(2, name) for name in ("float32", "float64", "complex64", "bfloat16")}
    targets = dict.fromkeys(x0, 2) | {"complex64": 2 - 1j}

    def loss(x):
        return sum(jnp.sum(jnp.abs(x[k].astype(complex) - targets[k]) ** 2) for k in x)

    params, _, _ = train(make(), loss, x0, 150)
    chex.assert_trees_all_equal_dtypes(params, x0)
    for name, leaf in params.items():
        np.testing.assert_allclose(leaf.astype(complex), targets[name], atol=0.05)


@pytest.mark.parametrize("method", every_method(among=jaxcg.methods.NAMES))
def test_every_method_is_stable_without_a_search(method):
    matrix, b = spd_matrix(8, 30), np.ones(8)
    opt = jaxcg.cg(method, learning_rate=1 / 30)

    @jax.jit
    def errors(noise):
        def step(carry, kick):
            x, state = carry
            updates, state = opt.update(matrix @ x - b + noise * kick, state, x)
            return (x + updates, state), quadratic(x, matrix, b)

        kicks = jax.random.normal(jax.random.key(0), (2000, 8))
        values = jax.lax.scan(step, (5 * b, opt.init(b)), kicks)[1]
        return values + b @ np.linalg.solve(matrix, b) / 2

    exact, noisy = errors(0.0), errors(1.0)
    assert (np.diff(exact) <= 1e-12).all() and exact[-1] < 1e-3
    assert noisy[-200:].mean() < 1


@pytest.mark.parametrize("method", every_method(among=["wfr", "prp", "rdl"]))
def test_scale_by_cg_keeps_a_mild_direction_as_it_is(method):
    opt, x0 = jaxcg.scale_by_cg(method), np.array([1.0, 2.0, 3.0])
    g0, g = np.array([3.0, 1.0, 2.0]), np.array([0.3, 0.5, -0.4])
    first, state = opt.update(g0, opt.init(x0), x0, value=10.0)
    second, _ = opt.update(g, state, x0 - 0.1 * g0, value=9.9)
    np.testing.assert_array_equal(first, g0)
    np.testing.assert_allclose(-second, reference.direction(method, g, g0, -g0, 0.1, 9.9, 10.0))


def test_schedule_and_injected_hyperparameters(standard_promotion):
    schedule, x0 = optax.warmup_cosine_decay_schedule(0, 0.05, 5, 100), jnp.zeros(3)
    plain = train(jaxcg.cg("wfr", schedule), bowl, x0, 20)[0]
    injected = optax.inject_hyperparams(jaxcg.cg)("wfr", learning_rate=schedule)
    np.testing.assert_allclose(train(injected, bowl, x0, 20)[0], plain, rtol=1e-6)

    tuned = optax.inject_hyperparams(lambda t: jaxcg.cg(jaxcg.methods.wfr(t=t)))(t=0.5)
    np.testing.assert_allclose(train(tuned, bowl, x0, 80)[0], 0.5, atol=1e-4)


@pytest.mark.sweep
def test_multi_transform(standard_promotion):
    def loss(p):
        return bowl(p["a"]) + bowl(p["b"])

    x0, labels = {"a": jnp.zeros(2), "b": jnp.zeros(2)}, {"a": "cg", "b": "frozen"}
    for make in FORMS.values():
        opt = optax.multi_transform({"cg": make(), "frozen": optax.set_to_zero()}, labels)
        # The search sees only its own leaves, so its loss must supply the others.
        params, _, _ = train(opt, lambda p: loss({"a": p["a"], "b": x0["b"]}), x0, 200)
        assert np.allclose(params["a"], 0.5, atol=1e-4) and (params["b"] == 0).all()


def squared_error(predictions):
    return jnp.mean((predictions - TARGETS) ** 2)


@pytest.mark.default_precision
def test_flax_train_state(standard_promotion):
    model = linen.Dense(1)
    params = model.init(jax.random.key(0), INPUTS)
    state = TrainState.create(apply_fn=model.apply, params=params, tx=FORMS["rate"]())

    def loss(params):
        return squared_error(model.apply(params, INPUTS))

    step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
    for _ in range(100):
        state = step(state)
    assert loss(state.params) < 1e-5


@pytest.mark.sample
@both_forms
@pytest.mark.default_precision
def test_flax_nnx(make, nnx, standard_promotion):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer, graph = nnx.Optimizer(model, make(), wrt=nnx.Param), nnx.graphdef(model)

    @nnx.jit
    def step(model, optimizer):
        value, grad = nnx.value_and_grad(lambda model: squared_error(model(INPUTS)))(model)

        def loss(params):
            return squared_error(nnx.merge(graph, params)(INPUTS))

        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)
        return value

    assert [step(model, optimizer) for _ in range(100)][-1] < 1e-5


@pytest.mark.sample
@both_forms
@pytest.mark.default_precision
def test_equinox_filtered_model(make, standard_promotion):
    model = eqx.nn.MLP(3, 1, 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)

    def loss(params):
        return squared_error(jax.vmap(eqx.combine(params, rest))(INPUTS))

    values = train(make(), loss, params, 200)[2]
    assert values[-1] < 0.02 * values[0]


@pytest.mark.sweep
@both_forms
def test_optimistix(make, standard_promotion):
    solver = optimistix.OptaxMinimiser(make("rdl"), rtol=1e-9, atol=1e-9)
    solution = optimistix.minimise(lambda x, _: bowl(x), solver, jnp.zeros(3), max_steps=2000)
    np.testing.assert_allclose(solution.value, 0.5, atol=1e-5)


@pytest.mark.sweep
@both_forms
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_orbax_checkpoint_continues_bit_for_bit(make, method, tmp_path):
    opt, x0 = make(method), jnp.linspace(0, 1, 5)
    params, state, _ = train(opt, bowl, x0, 3)
    with StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", opt.init(x0))
    chex.assert_trees_all_equal(
        train(opt, bowl, params, 3, restored), train(opt, bowl, params, 3, state)
    )


@pytest.mark.sweep
@both_forms
def test_eager_updates_under_debug_nans_and_donation(make):
    opt, params = make(), jnp.zeros(3)

    def step(params, state):
        value, grad = jax.value_and_grad(bowl)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=bowl)
        return params + updates, state

    params, state = jax.jit(step, donate_argnums=1)(params, opt.init(params))
    with jax.debug_nans(True):
        for _ in range(3):
            params, state = step(params, state)
    assert bowl(params) < bowl(jnp.zeros(3))


@pytest.mark.sample
@both_forms
def test_init_on_shapes_and_an_empty_group(make, tmp_path):
    opt, x0 = make(), jnp.zeros(3)
    chex.assert_trees_all_equal(opt.init(jax.ShapeDtypeStruct((3,), float)), opt.init(x0))
    split = optax.partition({"used": make(), "unused": make()}, "used")
    _, state, values = train(split, bowl, x0, 5)
    assert values[-1] < bowl(x0)
    with StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        chex.assert_trees_all_equal(checkpointer.restore(tmp_path / "state", state), state)
    with pytest.raises(TypeError, match=r"params\['n'\].*optax.partition"):
        opt.init({"n": jnp.arange(2), "w": x0})


@pytest.mark.sample
@pytest.mark.parametrize("value_dtype", [None, jnp.bfloat16])
def test_value_and_grad_from_state_in_half_precision(value_dtype):
    def loss(x):
        return jnp.sum((x.astype(value_dtype or jnp.float32) - 2) ** 2)

    opt, params = jaxcg.cg(value_dtype=value_dtype), jnp.zeros(2, jnp.bfloat16)
    state = opt.init(params)
    for _ in range(4):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        params = optax.apply_updates(params, updates)
    assert loss(params) < 1e-2


@pytest.mark.sweep
def test_eager_update_takes_a_numpy_mask():
    def loss(p, mask):
        return bowl(p[mask])

    opt, x0, mask = jaxcg.cg(), jnp.zeros(3), np.array([True, False, True])
    value, grad = jax.value_and_grad(loss)(x0, mask)
    updates, _ = opt.update(
        grad, opt.init(x0), x0, value=value, grad=grad, value_fn=loss, mask=mask
    )
    assert updates[1] == 0 and loss(updates, mask) < value


@pytest.mark.sweep
def test_plain_data_stay_static_under_jit():
    def loss(x, weight):
        return bowl(x) * (weight if weight > 0 else 1)

    @jax.jit
    def step(x):
        opt, (value, grad) = jaxcg.cg(), jax.value_and_grad(loss)(x, 2.0)
        return opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=loss, weight=2.0)[
            0
        ]

    assert bowl(step(jnp.zeros(3))) < bowl(jnp.zeros(3))


@pytest.mark.sweep
@pytest.mark.default_precision
@pytest.mark.parametrize("preconditioner", ["auto", "pairs"])
def test_small_network_trains_on_where_its_loss_is_noisy(preconditioner, standard_promotion):
    ours, theirs = (
        training.trainer(optimiser, 1000)(training.start(20, 1))[0]
        for optimiser in (jaxcg.cg(preconditioner=preconditioner), optax.lbfgs())
    )
    assert ours < min(theirs, 1e-5)


def test_state_with_pairs_still_opens_where_auto_now_takes_a_matrix():
    def loss(w):
        return jnp.sum(jnp.arange(1.0, 101) * (w - 1) ** 2)

    def update(optimiser, state):
        value, grad = jax.value_and_grad(loss)(w)
        return optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)

    w, (old, new) = jnp.zeros(100), (jaxcg.cg(preconditioner=v) for v in ("pairs", "auto"))
    stored = update(old, old.init(w))[1]
    assert jax.tree.structure(new.init(w)) != jax.tree.structure(stored)
    migrated = jaxcg.migrate({"opt": stored._asdict()}, {"opt": new.init(w)})["opt"]
    chex.assert_trees_all_equal(migrated, stored)
    chex.assert_trees_all_close(update(new, migrated), update(old, stored))
