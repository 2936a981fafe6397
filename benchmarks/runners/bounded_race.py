"""Race bounded solves against jaxopt's and SciPy's L-BFGS-B, to `‖x − clip(x − g)‖∞ ≤ 1e-6`."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from peers import general
from peers.general import BUDGET, GTOL
from problems import workloads
from problems.workloads import Workload

import jaxcg
from runners import timing


def obstacle(side=320):
    """An elastic sheet on a soft bed, pushed up by a dome."""
    u = np.linspace(-1, 1, side)

    def f(x):
        edged = jnp.pad(x, 1)
        return (
            jnp.sum(jnp.diff(edged, axis=0) ** 2) + jnp.sum(jnp.diff(edged, axis=1) ** 2)
        ) / 2 + 1e-3 * jnp.sum(x**2)

    dome = jnp.asarray(0.5 - u[:, None] ** 2 - 2 * u**2)
    return Workload(f, jnp.maximum(dome, 0)), (dome, jnp.full_like(dome, jnp.inf))


def deblurring(side=128):
    """Stars from a blurred, noisy picture, with no pixel below 0."""

    def blur(x):
        for axis in (0, 1):
            x = (jnp.roll(x, 1, axis) + 2 * x + jnp.roll(x, -1, axis)) / 4
        return x

    def f(x, seen):
        return jnp.sum((blur(x) - seen) ** 2) + 1e-3 * jnp.sum(x**2)

    rng = np.random.default_rng(0)
    seen = blur(1.0 * (rng.random((side, side)) < 0.05)) + 0.01 * rng.normal(size=(side, side))
    return Workload(f, jnp.zeros_like(seen), (seen,)), (
        jnp.zeros_like(seen),
        jnp.full_like(seen, jnp.inf),
    )


def fits():
    """The curve fits, with limits that about half of them meet."""
    return workloads.curve_fits(1024), (jnp.array([0, 0.5, 0, -0.5]), jnp.array([2.5, 5, 5, 5]))


def by_jaxcg(f, bounds, x0, *args):
    result = jaxcg.solve(f, x0, args=args, bounds=bounds, gtol=GTOL, maxfev=BUDGET)
    return result.x, result.nfev


def residual(x, g, bounds):
    return jnp.abs(x - jnp.clip(x - g, *bounds)).max()


def by_jaxopt(f, bounds, x0, *args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    solver = jaxopt.LBFGSB(f, verbose=False)

    def goes_on(carry):
        x, state = carry
        return (state.num_fun_eval < 2000) & (residual(x, state.grad, bounds) > GTOL)

    first = jaxopt.OptStep(x0, solver.init_state(x0, bounds, *args))
    x, state = jax.lax.while_loop(
        goes_on, lambda carry: solver.update(*carry, bounds, *args), first
    )
    return x, state.num_fun_eval


def by_scipy(workload, bounds):
    """A call that solves on the host, one member of a batch after another."""
    members = (
        list(zip(workload.x0, *workload.args, strict=True))
        if workload.batched
        else [(workload.x0, *workload.args)]
    )
    problem = general.HostProblem(workload.f, members[0][0], members[0][1:])
    solver = general.scipy_lbfgsb(*map(np.ravel, bounds))

    def solve(x0, *args):
        problem.x0, problem.args = np.ravel(x0), args
        return problem.run(solver)

    def run():
        points, counts = zip(*(solve(*member) for member in members), strict=True)
        return np.reshape(points, workload.x0.shape), np.array(counts)

    return run


def race(workload, bounds):
    lift, arguments = jax.vmap if workload.batched else lambda f: f, (workload.x0, *workload.args)
    runs = {"scipy": by_scipy(workload, bounds)}
    for name, solver in (("auto", by_jaxcg), ("jaxopt", by_jaxopt)):
        program, _ = timing.compiled(
            lift(functools.partial(solver, workload.f, bounds)), *arguments
        )
        runs[name] = functools.partial(program, *arguments)
    check = lift(lambda x, *args: residual(x, jax.grad(workload.f)(x, *args), bounds) <= GTOL)
    results = timing.race(runs, seconds_each=1)
    for name, ((x, count), seconds) in results.items():
        print(
            f"  {name:8} solved {np.mean(check(x, *workload.args)):.1%}, {np.mean(count):.0f} "
            f"evaluations, {seconds / results['auto'][1]:.1f} of auto's time",
            flush=True,
        )


def inactive_bounds():
    f, x0, args, _ = workloads.denoising(1000)

    def program(bounds):
        solve = jax.jit(lambda x, *a: jaxcg.solve(f, x, args=a, bounds=bounds, gtol=0, maxfev=30).x)
        return functools.partial(solve.lower(x0, *args).compile(), x0, *args)

    runs = {
        "none": program(None),
        "numbers": program((-9.0, 9.0)),
        "arrays": program((x0 - 9, x0 + 9)),
    }
    times = {name: seconds for name, (_, seconds) in timing.race(runs).items()}
    for name in ("numbers", "arrays"):
        print(f"a pass with inactive bounds as {name}, n = 10⁶: {times[name] / times['none']:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    inactive_bounds()
    for make in (obstacle, deblurring, fits):
        print(make.__name__)
        race(*make())
