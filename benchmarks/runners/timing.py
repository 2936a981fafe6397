"""Timing that is fair on a busy machine: contestants take turns, and medians are compared."""

import statistics
import time

import jax


def compiled(function, *arguments):
    """The compiled program, and the seconds that tracing and compiling took."""
    began = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return program, time.perf_counter() - began


def race(runs, rounds=15, seconds_each=3.0):
    """For each named call, its output and its median time. Slow ones drop out of later rounds."""
    outputs, times = {}, {name: [] for name in runs}
    for round_ in range(rounds):
        for name, run in runs.items():
            spent = sum(times[name])
            if spent < seconds_each or (round_ < 3 and spent < 4 * seconds_each):
                began = time.perf_counter()
                outputs[name] = jax.block_until_ready(run())
                times[name].append(time.perf_counter() - began)
    return {name: (outputs[name], statistics.median(times[name])) for name in runs}


def floor(f):
    """A bare loop of evaluations: what any solver must spend on that many."""

    def run(count, x0, *args):
        def evaluate(_, carry):
            value, grad = jax.value_and_grad(f)(carry[0], *args)
            return carry[0] - 1e-9 * grad, carry[1] + value

        return jax.lax.fori_loop(0, count, evaluate, (x0, 0.0))

    return run


def scratch_vectors(program, x):
    """A program's temporary memory, in vectors like `x`."""
    return program.memory_analysis().temp_size_in_bytes / x.nbytes
