"""JAX's transformations and debugging modes, around a healthy solve."""

import gc
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import bowl, every_method, rosenbrock
from jax.experimental.ode import odeint

import jaxcg

X0 = np.array([-1.2, 1.0])


def shifted(x, a):
    return bowl(x - a)


@pytest.mark.sweep
def test_no_tracer_leaks():
    gc.freeze()  # or the check searches all that earlier tests have left, at every trace
    with jax.checking_leaks():
        slope = jax.jit(jax.grad(lambda a: jaxcg.solve(lambda x: shifted(x, a), X0).x[0]))(2.0)
    gc.unfreeze()
    assert slope == pytest.approx(1)


@pytest.mark.sample
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_export_with_a_symbolic_size(method):
    solve = jax.jit(lambda x: jaxcg.solve(lambda x: jnp.sum(jnp.cosh(x - 2)), x, method).x)
    exported = jax.export.export(solve)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float))
    np.testing.assert_allclose(exported.call(np.arange(5.0)), 2)


@pytest.mark.sweep
def test_objective_that_reads_a_reference():
    centre = jax.new_ref(jnp.zeros(2))

    def solve(a):
        return jaxcg.solve(lambda x: shifted(x, a * centre[...]), X0).x[0]

    for value in (1.0, 3.0):
        centre[...] = jnp.full(2, value)
        assert solve(1.0) == pytest.approx(value + 0.5)
    assert jax.grad(solve)(1.0) == pytest.approx(3)


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_debugging_modes_find_nothing(method):
    with jax.debug_infs(True), jax.debug_nans(True):
        assert jax.jit(lambda x: jaxcg.solve(rosenbrock, x, method))(X0).success
        with jax.disable_jit():
            assert jaxcg.solve(rosenbrock, X0, method).success


@pytest.mark.sample
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_fixed_data_with_an_infinite_derivative(derivative):
    def x(a, weights):
        return jaxcg.solve(lambda x: jnp.sum(jnp.sqrt(weights) * (x - a) ** 2), 0.0).x

    assert jax.jit(derivative(x))(2.0, jnp.array([0.0, 4.0])) == pytest.approx(1)


@pytest.mark.sweep
def test_derivative_through_an_ode_with_fixed_times():
    def rate(end, times):
        def f(k):
            return (odeint(lambda y, t, k: -k * y, 1.0, times, k)[-1] - end) ** 2

        return jaxcg.solve(f, 1.0, gtol=1e-8).x

    with jax.numpy_dtype_promotion("standard"):
        slope = jax.jit(jax.grad(rate))(0.5, jnp.array([0.0, 1.0]))
    assert slope == pytest.approx(-2, rel=1e-4)


@pytest.mark.sweep
def test_derivative_through_a_scan_over_step():
    def f(x, a):
        return x**4 / 4 - a * x

    def x(a):
        def advance(state, _):
            return jaxcg.step(f, state, args=(a,)), None

        state = jax.lax.scan(advance, jaxcg.init(f, 1.0, args=(a,)), length=30)[0]
        return state.x + state.fun

    assert jax.grad(x)(8.0) == pytest.approx(1 / 12 - 2)


@pytest.mark.sample
@pytest.mark.parametrize("method", every_method(among=["auto", "mprp", "lcg"]))
def test_learning_rate_can_be_tuned_by_its_gradient(method):
    def final_loss(rate):
        opt = jaxcg.cg(method, learning_rate=rate)

        def step(carry, _):
            value, grad = jax.value_and_grad(bowl)(carry[0])
            updates, state = opt.update(grad, carry[1], carry[0], value=value)
            return (optax.apply_updates(carry[0], updates), state), None

        return bowl(jax.lax.scan(step, (X0, opt.init(X0)), length=6)[0][0])

    both = jax.jit(jax.value_and_grad(final_loss))
    difference = (both(0.05 + 1e-7)[0] - both(0.05 - 1e-7)[0]) / 2e-7
    assert both(0.05)[1] == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.sweep
def test_callback_is_neither_dropped_nor_repeated():
    seen = []

    def x(a):
        return jaxcg.solve(shifted, X0, args=(a,), callback=lambda it: seen.append(int(it.nit))).x[
            0
        ]

    for run in (jax.jit(lambda a: (x(a), a)[1]), jax.grad(jax.checkpoint(lambda a: x(a) ** 2))):
        seen.clear()
        jax.block_until_ready(run(2.0))
        jax.effects_barrier()
        assert seen and seen == list(range(1, len(seen) + 1))


@pytest.mark.sample
@pytest.mark.parametrize(("method", "n"), [("auto", 4), ("auto", 100), ("wfr", 4)])
def test_accelerators_get_one_loop_and_no_host_call(method, n):
    def solve(x):
        return jaxcg.solve(lambda p: rosenbrock(p[0]) + p[1] ** 2, (x, 1.0), method).x

    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(np.ones(n))
    text = exported.mlir_module()
    assert text.count("stablehlo.while") == 1 and "callback" not in text
    # The choice of platform leaves a `case` on a constant, and one with a single region.
    text = re.sub(r'"stablehlo\.case"\(%c\w*\).*?}\)', "", text, flags=re.DOTALL)
    assert "xla_cpu" not in text and not re.search(r"stablehlo\.if|}, {\n", text)
    assert "}, {\n" in jax.jit(lambda p: jax.lax.cond(p, int, int)).lower(True).as_text()
    assert (
        jax.export.export(jax.jit(solve), platforms=["cpu", "tpu"])(np.ones(n)).platforms[1]
        == "tpu"
    )


@pytest.mark.sample
@pytest.mark.parametrize("bounded", [False, True])
def test_numpy_data_mapped_over_inside_jit(bounded):
    targets = np.arange(1.0, 7).reshape(3, 2)

    def nearest(a):
        bounds = (-a, a) if bounded else None
        return jaxcg.solve(lambda x: jnp.sum((x - a) ** 2), np.zeros(2), bounds=bounds).x

    np.testing.assert_allclose(jax.jit(lambda: jax.vmap(nearest)(targets))(), targets)


def test_a_vmapped_solve_holds_no_copy_for_its_branches():
    starts = jax.ShapeDtypeStruct((2, 10**6), float)
    solve = jax.jit(jax.vmap(lambda x: jaxcg.solve(lambda x: jnp.sum((x - 1) ** 4 + x**2), x).x))
    scratch = solve.lower(starts).compile().memory_analysis().temp_size_in_bytes
    assert scratch < 20 * starts.size * starts.dtype.itemsize


@pytest.mark.sweep
@pytest.mark.parametrize("manifold", [jaxcg.manifolds.Sphere(0), jaxcg.manifolds.Stiefel()])
def test_export_of_many_starts_on_a_manifold_of_any_size(manifold):
    def run(starts):
        return jaxcg.multistart(lambda x: -jnp.sum(x), starts, manifold=manifold).best.fun

    shape = jax.export.symbolic_shape("count, n, 1", constraints=["n >= 2"])
    exported = jax.export.export(jax.jit(run))(jax.ShapeDtypeStruct(shape, float))
    assert exported.call(np.random.default_rng(0).normal(size=(3, 4, 1))) == pytest.approx(-2)
