"""`multistart` against plain `vmap` on starts of unequal difficulty, and a million starts."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import timing
import workloads

import jaxcg


def stragglers(method, count=10_000, n=10):
    f, rng = workloads.rosenbrock(n).f, np.random.default_rng(0)
    starts = jnp.asarray(1 + rng.normal(size=(count, n)) * 10 ** rng.uniform(-6, 1, (count, 1)))

    def answers(result):
        return result.x, result.nit, result.success

    functions = {
        "vmap": jax.vmap(lambda x: answers(jaxcg.solve(f, x, method, gtol=1e-6))),
        "multistart": lambda s: answers(jaxcg.multistart(f, s, method, gtol=1e-6).all),
    }
    programs = {name: timing.compiled(run, starts)[0] for name, run in functions.items()}
    results = timing.race({name: functools.partial(p, starts) for name, p in programs.items()})
    ((plain_x, plain_nit, _), plain), ((x, nit, success), pooled) = results.values()
    print(
        f"{method}: {count} starts, iterations {np.percentile(nit, [1, 50, 99, 100]).round()} "
        f"at percentiles 1, 50, 99, 100; {np.mean(success):.1%} solved\n"
        f"  vmap {plain:.2f} s, multistart {pooled:.2f} s: {plain / pooled:.1f} times as fast\n"
        f"  same iterations on {np.mean(nit == plain_nit):.1%}, "
        f"x within 1e-5 on {np.mean(np.abs(x - plain_x).max(axis=1) < 1e-5):.2%}"
    )


def million():
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    starts = jax.random.uniform(jax.random.key(0), (10**6, 2), minval=-5, maxval=5)
    program, _ = timing.compiled(lambda s: jaxcg.multistart(himmelblau, s), starts)
    began = time.perf_counter()
    runs = jax.block_until_ready(program(starts))
    seconds, memory = time.perf_counter() - began, program.memory_analysis()
    print(
        f"a million starts: {seconds:.1f} s, {np.mean(runs.all.success):.2%} solved; "
        f"results {memory.output_size_in_bytes / 1e6:.0f} MB, "
        f"scratch {memory.temp_size_in_bytes / 1e6:.0f} MB"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stragglers("auto")
    stragglers("rdl")
    million()
