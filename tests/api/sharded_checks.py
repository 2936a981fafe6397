"""Checks that need several devices. `test_devices.py` runs each in a process of its own."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcg


def collectives(function, *arguments):
    """The (kind, result type, computation) of each collective in the compiled program."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    pattern = r"= (.+?) (all-\w+|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\((.*)"
    return [(kind, types, rest) for types, kind, rest in re.findall(pattern, text)]


def spread(array, mesh):
    sharding = NamedSharding(mesh, PartitionSpec("devices"))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def separable(x, target):
    return jnp.sum((1 + target**2) * jnp.cosh(x - target))


def check_one_solve(mesh, n, method):
    x0, target = spread(np.zeros(n), mesh), spread(np.linspace(-1, 1, n), mesh)

    def solve(x, target):
        return jaxcg.solve(separable, x, method, args=(target,))

    result = solve(x0, target)
    assert result.success and jnp.abs(result.x - target).max() < 1e-6
    for vector in (result.x, result.jac, result.state.line.d):
        assert vector.sharding.is_equivalent_to(x0.sharding, 1), vector.sharding
    assert_only_small_reductions(collectives(solve, x0, target), 25 if n <= 64 else 1)


def assert_only_small_reductions(found, most):
    assert found
    for kind, types, _ in found:
        sizes = [int(size or 1) for size in re.findall(r"\[(\d*)\]", types)]
        assert kind == "all-reduce" and max(sizes) <= most, (kind, types)


def check_optax(mesh, rate):
    x0, target = spread(np.zeros(400), mesh), spread(np.linspace(-1, 1, 400), mesh)
    opt = jaxcg.cg("rdl", rate)

    def step(x, state, target):
        value, grad = jax.value_and_grad(separable)(x, target)
        updates, state = opt.update(
            grad, state, x, value=value, grad=grad, value_fn=separable, target=target
        )
        return x + updates, state

    x, state = jax.jit(step)(x0, opt.init(x0), target)
    assert separable(x, target) < separable(x0, target)
    for vector in (v for v in jax.tree.leaves((x, state)) if v.ndim):
        assert vector.sharding.is_equivalent_to(x0.sharding, 1)
    assert_only_small_reductions(collectives(step, x, state, target), 1)


def check_derivative(mesh):
    x0, target = spread(np.zeros(400), mesh), spread(np.linspace(-1, 1, 400), mesh)
    slope = jax.grad(lambda t, x: jaxcg.solve(separable, x, args=(t,)).x.sum())(target, x0)
    assert jnp.abs(slope - 1).max() < 1e-5


def check_multistart(mesh):
    def run(starts):
        return jaxcg.multistart(lambda x: jnp.sum(x**4 - 2 * x**2 + x), starts, "rdl", batch_size=4)

    starts = spread(np.random.default_rng(0).uniform(-2, 2, (40, 2)), mesh)
    for runs in (run(starts), jax.jit(run)(starts)):
        assert runs.all.success.all() and runs.best.fun == runs.all.fun.min()
        assert np.allclose(runs.best.x, -1.1071599)
        assert runs.all.x.sharding.is_equivalent_to(starts.sharding, 2)
    found = collectives(run, starts)
    assert_only_small_reductions(found, 2)
    assert not any("while" in rest for _, _, rest in found), "a device waits inside the loop"


def main(axis_type, process=None, port=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4 if process is None else 2)
    if process is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(AxisType[axis_type],))
    check_one_solve(mesh, 40_000, "auto")
    check_multistart(mesh)
    if process is None:
        with jax.set_mesh(mesh):
            check_one_solve(mesh, 48, "auto")
            check_one_solve(mesh, 400, "mprp")
            check_optax(mesh, None)
            check_optax(mesh, 0.1)
            check_derivative(mesh)
            check_multistart(mesh)
    print("checked")


if __name__ == "__main__":
    main(*sys.argv[1:])
