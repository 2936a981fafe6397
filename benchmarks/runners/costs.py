"""The costs that `compare.py` looks at. Times are ratios to a peer's. Lower is better."""

import functools
import re
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from peers.general import GTOL, jaxcg_solver, optax_lbfgs
from problems import workloads

import jaxcg
from runners import timing

# The share by which a count, and a ratio of times, may differ between two runs of the same code.
EXACT, TIMED = 0.02, 0.25
RACE = ("springs-20", "springs-1000", "rosenbrock-100", "curve-fits-1024", "denoising-1e6")


class Cost(NamedTuple):
    value: float
    noise: float


def solver(f, *arguments, **options):
    def run(x0, *args):
        result = jaxcg.solve(f, x0, *arguments, args=args, **options)
        return result.x, result.nfev

    return run


def seconds(functions, *arguments):
    """For each function of these arguments, its output and its time once it is compiled."""
    programs = {k: timing.compiled(run, *arguments)[0] for k, run in enumerate(functions)}
    runs = {k: functools.partial(program, *arguments) for k, program in programs.items()}
    return timing.race(runs, rounds=200, seconds_each=1.5).values()


def building(options):
    for n in (10, 1000):
        f, x0, *_ = workloads.rosenbrock(n)
        calls = {
            "default": {},
            "gtol": {"gtol": GTOL},
            "wfr, gtol": {"method": "wfr", "gtol": GTOL},
        }
        for label, call in calls.items():
            text = jax.jit(solver(f, **call)).lower(x0).as_text()
            count = len(re.findall(r'= (?:"?stablehlo\.(?!constant)|call |chlo\.)', text))
            yield f"operations, {label}, n = {n}", Cost(count, EXACT)
        times = {"default": [], "gtol": [], "optax": []}
        for _ in range(3):
            for label, own in times.items():
                jax.clear_caches()
                run = optax_lbfgs(f) if label == "optax" else solver(f, **calls[label])
                own.append(timing.compiled(run, x0)[1])
        for label in ("default", "gtol"):
            ratio = statistics.median(times[label]) / statistics.median(times["optax"])
            yield f"time to build over optax's, {label}, n = {n}", Cost(ratio, TIMED)


def race(options):
    for name in RACE if options.quick else workloads.WORKLOADS:
        f, x0, args, batched = workloads.WORKLOADS[name]()
        lift = jax.vmap if batched else lambda run: run
        solvers = [lift(build(f)) for build in (jaxcg_solver("auto"), optax_lbfgs)]
        (_, ours), (_, theirs) = seconds(solvers, x0, *args)
        yield f"time over optax's, {name}", Cost(ours / theirs, TIMED)


def batches(options):
    t, rng, count = np.linspace(0.2, 5, 9), np.random.default_rng(0), 4096

    def f(p, y):
        return jnp.sum((p[0] - p[1] * jnp.exp(-t / p[2]) - y) ** 2)

    a, b, c = rng.uniform([0.8, 1.5, 0.7], [1.2, 2.2, 1.6], (count, 3)).T[..., None]
    data = jnp.asarray(a - b * np.exp(-t / c) + 0.01 * rng.normal(size=(count, len(t))))
    starts = jnp.tile(jnp.array([1.0, 2.0, 1.0]), (count, 1))

    def in_turn(run):
        return lambda *rows: jax.lax.map(lambda row: run(*row), rows)

    for label, lift in (("lax.map", in_turn), ("vmap", jax.vmap)):
        solvers = [lift(solver(f)), lift(optax_lbfgs(f))]
        ((_, our_counts), ours), ((_, their_counts), theirs) = seconds(solvers, starts, data)
        yield f"time of a small fit over optax's, {label}", Cost(ours / theirs, TIMED)
        ratio = float(ours / our_counts.sum() / (theirs / their_counts.sum()))
        yield f"time of its evaluations over optax's, {label}", Cost(ratio, TIMED)

    large = jax.ShapeDtypeStruct((2, 10**6), float)
    program, _ = timing.compiled(jax.vmap(solver(lambda x: jnp.sum((x - 1) ** 4 + x**2))), large)
    vectors = program.memory_analysis().temp_size_in_bytes / (8 * large.size)
    yield "scratch vectors of a vmapped solve, n = 1e6", Cost(vectors, EXACT)


def inactive_bounds(options):
    f, x0, args, _ = workloads.denoising(1000)
    kinds = (None, (-9.0, 9.0), (x0 - 9, x0 + 9))
    solvers = [solver(f, bounds=bounds, gtol=0, maxfev=30) for bounds in kinds]
    (_, free), (_, numbers), (_, arrays) = seconds(solvers, x0, *args)
    for label, time in (("numbers", numbers), ("arrays", arrays)):
        yield f"a pass with inactive bounds over one without, {label}", Cost(time / free, TIMED)


GROUPS = {group.__name__: group for group in (building, race, batches, inactive_bounds)}
