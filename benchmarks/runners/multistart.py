"""A million starts in two unknowns: under `jit`, and from Python on one core and on all."""

import functools
import os

import jax
import numpy as np

import jaxcg
from runners import timing


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def on_cores(cores, starts):
    everywhere = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        return jaxcg.multistart(himmelblau, starts)
    finally:
        os.sched_setaffinity(0, everywhere)


def main():
    jax.config.update("jax_enable_x64", True)
    starts = jax.random.uniform(jax.random.key(0), (10**6, 2), minval=-5, maxval=5)
    program, _ = timing.compiled(lambda s: jaxcg.multistart(himmelblau, s), starts)
    cores = os.sched_getaffinity(0)
    runs = {
        "under jit": functools.partial(program, starts),
        "one core": functools.partial(on_cores, {min(cores)}, starts),
        f"{len(cores)} cores": functools.partial(on_cores, cores, starts),
    }
    results = timing.race(runs, rounds=3, seconds_each=10)
    for name, (output, seconds) in results.items():
        speed = results["one core"][1] / seconds
        solved = np.mean(output.all.success)
        print(f"{name:10}{seconds:6.1f} s, {speed:.2f} times one core's speed; {solved:.2%} solved")
    print(f"Under jit, scratch memory is {program.memory_analysis().temp_size_in_bytes:,} bytes.")


if __name__ == "__main__":
    main()
