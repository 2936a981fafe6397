"""How the cost of a pass and of compiling grows: with n, with the method, and with the leaves."""

import functools

import jax
import jax.numpy as jnp
from problems import workloads

import jaxcg
from runners import timing

PASSES = 20


def passes(workload, methods, count):
    """Milliseconds per pass and scratch vectors, for each method and for the floor."""
    arguments = (workload.x0, *workload.args)

    def solver(method):
        def run(x0, *args):
            result = jaxcg.solve(workload.f, x0, method, args=args, gtol=0, maxfev=count)
            return result.x, result.nfev

        return run

    functions = {method: solver(method) for method in methods}
    functions["floor"] = functools.partial(timing.floor(workload.f), count)
    programs = {name: timing.compiled(run, *arguments)[0] for name, run in functions.items()}
    results = timing.race({name: functools.partial(p, *arguments) for name, p in programs.items()})
    assert all(results[method][0][1] == count for method in methods)
    return {
        name: (1e3 * seconds / count, timing.scratch_vectors(programs[name], workload.x0))
        for name, (_, seconds) in results.items()
    }


def growth_with_n():
    small, large = (passes(workloads.field(side), ["auto"], PASSES) for side in (1000, 3162))
    for name in small:
        (before, vectors_before), (after, vectors_after) = small[name], large[name]
        print(
            f"{name:6} n from 1e6 to 1e7: {before:.1f} to {after:.1f} ms a pass "
            f"(x{after / before:.1f}), {vectors_before:.1f} to {vectors_after:.1f} scratch vectors"
        )


def cost_by_method():
    methods = ["auto", "wfr", "mfr", "mprp", "rdl", "hz"]
    for label, workload, count in (
        ("n = 1e3", workloads.rosenbrock(1000), 2000),
        ("n = 1e6", workloads.field(1000), PASSES),
    ):
        results = passes(workload, methods, count)
        ratios = (f"{name} {results[name][0] / results['auto'][0]:.2f}" for name in methods[1:])
        print(f"a pass over auto's, {label}: {', '.join(ratios)}")


def growth_with_leaves():
    def f(tree):
        return jnp.sum(jnp.stack([jnp.sum(jnp.cosh(leaf - 1)) for leaf in tree]))

    for count in (50, 150, 500):
        tree = [jnp.zeros(10) for _ in range(count)]
        seconds = timing.compiled(lambda x: jaxcg.solve(f, x).x, tree)[1]
        print(f"{count:3} leaves compile in {seconds:.1f} s, {1e3 * seconds / count:.0f} ms a leaf")


def cost_of_progress():
    workload = workloads.rosenbrock(20_000)

    def solve(progress):
        return lambda x: jaxcg.solve(workload.f, x, maxfev=10_000, progress=progress).x

    for label, wrap in (("eager", lambda function: function), ("jitted", jax.jit)):
        runs = {on: functools.partial(wrap(solve(on)), workload.x0) for on in (False, True)}
        timing.race(runs, rounds=1)
        (_, plain), (_, watched) = timing.race(runs, rounds=5, seconds_each=15).values()
        print(f"progress bar, {label}: {watched / plain:.3f} of the time without ({plain:.1f} s)")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    growth_with_n()
    cost_by_method()
    growth_with_leaves()
    cost_of_progress()
