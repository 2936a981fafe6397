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


def check_bounds(mesh):
    x0, target = spread(np.zeros(400), mesh), spread(np.linspace(-1, 1, 400), mesh)

    def solve(x, target):
        return jaxcg.solve(separable, x, args=(target,), bounds=(-target, 2.0))

    assert jnp.abs(solve(x0, target).x - jnp.abs(target)).max() < 1e-6
    assert_only_small_reductions(collectives(solve, x0, target), 1)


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


def check_spins(mesh):
    field = spread(np.random.default_rng(0).normal(size=(400, 3)), mesh)

    def solve(x, field):
        return jaxcg.solve(lambda x: -jnp.sum(x * field), x, manifold=jaxcg.manifolds.Sphere())

    x0 = spread(np.ones((400, 3)), mesh)
    result = solve(x0, field)
    assert result.success and result.x.sharding.is_equivalent_to(x0.sharding, 2)
    assert jnp.abs(result.fun + jnp.sum(jnp.sqrt(jnp.sum(field**2, axis=1)))) < 1e-9
    assert_only_small_reductions(collectives(solve, x0, field), 4)  # a number for each pair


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


def check_inside_shard_map(mesh):
    def own_problem(target):
        return jaxcg.solve(separable, np.zeros(1), args=(target,)).x

    def shared_problem(target):
        return jaxcg.solve(
            lambda x: jax.lax.psum(jnp.sum((x - target) ** 2), "devices"), 0.0, "rdl"
        ).x

    target, split = spread(np.arange(4.0), mesh), PartitionSpec("devices")
    each = jax.jit(jax.shard_map(own_problem, mesh=mesh, in_specs=split, out_specs=split))
    assert np.allclose(each(target), np.arange(4.0))
    assert np.allclose(jax.grad(lambda t: each(t).sum())(target), 1)
    both = jax.shard_map(shared_problem, mesh=mesh, in_specs=split, out_specs=PartitionSpec())
    assert np.allclose(jax.jit(both)(target), 1.5)


def check_fits_inside_shard_map(mesh):
    t, slopes, split = np.linspace(0, 1, 40), np.arange(4.0), PartitionSpec("devices")

    def misfit(p, y):
        return p[0] + p[1] * t - y

    def fits(y):
        fit = jaxcg.least_squares(misfit, np.zeros(2), args=(y[0],), covariance="absolute")
        row = jaxcg.Constraint(lambda p: p[0], equals=1)
        held = jaxcg.least_squares(misfit, np.zeros(2), args=(y[0],), constraints=row)
        other = jaxcg.solve(
            lambda p: jnp.sum(misfit(p, y[0]) ** 2) / 2, np.zeros(2), covariance=True
        )
        return jnp.stack([fit.x, held.x, fit.stderr, other.stderr])[None]

    each = jax.jit(jax.shard_map(fits, mesh=mesh, in_specs=split, out_specs=split))
    found = np.asarray(each(spread(1 + slopes[:, None] * t, mesh)))
    np.testing.assert_allclose(found[:, :2, 1].T, [slopes] * 2, atol=1e-5)
    np.testing.assert_allclose(found[:, 2:, 1], 1 / np.sqrt(40 * t.var()), rtol=1e-5)


def check_sparse_inside_shard_map(mesh):
    y, split = np.sin(np.arange(1.0, 5)[:, None] * np.linspace(0, 1, 50)), PartitionSpec("devices")
    inverse = np.linalg.inv(np.eye(50) + np.diff(np.eye(50)) @ np.diff(np.eye(50)).T)

    def solve(y, **options):
        def f(x):
            return jnp.sum((x - y) ** 2) + jnp.sum(jnp.diff(jax.nn.relu(x + 9)) ** 2)

        return jaxcg.solve(f, np.zeros(50), preconditioner="sparse", **options)

    def own(y):
        result, slope = solve(y[0], covariance=True), jax.grad(lambda y: solve(y).x[0])(y[0])
        return jnp.stack([result.x, 2 * result.stderr**2, slope])[None]

    each = jax.jit(jax.shard_map(own, mesh=mesh, in_specs=split, out_specs=split))
    truth = np.broadcast_arrays(y @ inverse, np.diag(inverse), inverse[0])
    np.testing.assert_allclose(each(spread(y, mesh)), np.stack(truth, 1), atol=1e-6)


def check_doubles_with_x64_off(mesh):
    with jax.enable_x64(False):
        check_one_solve(mesh, 48, "auto")
        check_derivative(mesh)
        check_batches(mesh)
        check_inside_shard_map(mesh)
        check_fits_inside_shard_map(mesh)
        check_sparse_inside_shard_map(mesh)
        check_multistart(mesh)
        check_constraints(mesh)


def check_batches(mesh):
    """With data that f closes over, and either axis of the starts sharded."""
    target = jnp.linspace(-1, 1, 8)
    for spec in (PartitionSpec("devices"), PartitionSpec(None, "devices")):
        starts = jax.device_put(np.zeros((4, 8)), NamedSharding(mesh, spec))
        runs = jaxcg.multistart(
            lambda x, t: jax.lax.fori_loop(0, 1, lambda _, v: v + separable(x, t), target[0]),
            starts,
            args=(target,),
        )
        batch = jax.vmap(lambda x: jaxcg.solve(separable, x, args=(target,)))(starts)
        assert np.allclose(runs.all.x, np.asarray(target)) and np.allclose(
            batch.x, np.asarray(target)
        )


def check_frames_and_callbacks(mesh):
    target = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 2)))[0]
    cases = [(target + 0.1, target, jaxcg.manifolds.Stiefel())]
    cases += [(np.stack([np.eye(2)] * 4), 2 * np.eye(2), jaxcg.manifolds.PositiveDefinite())]
    for x0, answer, manifold in cases:
        result = jaxcg.solve(
            lambda x, t: jnp.sum((x - t) ** 2), spread(x0, mesh), args=(answer,), manifold=manifold
        )
        assert result.success and result.fun < 1e-20
    stopped = jax.vmap(
        lambda x: jaxcg.solve(lambda x: separable(x, 1.0), x, callback=lambda it: it.nit == 2)
    )
    assert (stopped(spread(np.zeros((4, 2)), mesh)).nit == 2).all()


def check_constraints(mesh):
    x0, target = spread(np.zeros(400), mesh), spread(np.linspace(-1, 1, 400), mesh)

    @jax.jit
    def solve(x0, target):
        rows = jaxcg.Constraint(jnp.mean, equals=1)
        return jaxcg.solve(lambda x: jnp.sum((x - target) ** 2), x0, constraints=rows)

    result = solve(x0, target)
    assert result.success and jnp.abs(result.x - target - 1).max() < 1e-6
    assert result.x.sharding.is_equivalent_to(x0.sharding, 1)


def check_many_leaves():
    def size(count):
        solve = jax.jit(lambda x: jaxcg.solve(lambda x: jnp.sum(jnp.stack(x) ** 4), x).fun)
        return solve.lower([np.ones(70)] * count).as_text().count("\n")

    assert size(60) < 1.5 * size(20)


def check_placement(mesh):
    starts, centres = np.zeros((8, 2)), np.arange(8.0)
    runs = jaxcg.multistart(separable, spread(starts, mesh), args=(centres,), in_axes=0)
    np.testing.assert_allclose(runs.all.x[:, 0], centres, atol=1e-6)
    t = spread(np.linspace(0, 1, 400), mesh)
    fit = jaxcg.least_squares(lambda p, t: p[0] + p[1] * t - 2 * t, np.zeros(2), args=(t,))
    assert fit.metric == "gauss-newton" and abs(fit.x[1] - 2) < 1e-9


def check_second_device():
    starts = jax.device_put(np.zeros((8, 2)), jax.devices()[1])
    runs = jaxcg.multistart(separable, starts, args=(1.0,))
    assert runs.all.x.devices() == runs.best.x.devices() == starts.devices()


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
    if process is not None:
        with jax.enable_x64(False):
            check_one_solve(mesh, 48, "auto")
            check_multistart(mesh)
    else:
        check_many_leaves()
        check_second_device()
        with jax.enable_x64(False):
            check_second_device()
        with jax.set_mesh(mesh):
            check_one_solve(mesh, 48, "auto")
            check_one_solve(mesh, 400, "mprp")
            check_optax(mesh, None)
            check_optax(mesh, 0.1)
            check_derivative(mesh)
            check_bounds(mesh)
            check_constraints(mesh)
            check_spins(mesh)
            check_batches(mesh)
            check_placement(mesh)
            check_frames_and_callbacks(mesh)
            check_inside_shard_map(mesh)
            check_fits_inside_shard_map(mesh)
            check_sparse_inside_shard_map(mesh)
            check_multistart(mesh)
            check_doubles_with_x64_off(mesh)
    print("checked")


if __name__ == "__main__":
    main(*sys.argv[1:])
