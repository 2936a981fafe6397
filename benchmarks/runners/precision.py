"""With x64 off: the default, which computes in doubles, beside `dtype=jnp.float32`.

    python benchmarks/run.py precision regressions [--seed 0] [--single]
    python benchmarks/run.py precision nist FOLDER [--seed 0] [--single]
    python benchmarks/run.py precision costs

With `--single` the answers are those of `dtype=jnp.float32`.
"""

import argparse
import collections
import functools
import statistics
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from problems import nist_fits, workloads
from problems.batch_list import BATCHES
from problems.regressions import REGRESSIONS

import jaxcg
from runners import timing

DATA_SETS, DTYPES = 10, (None, jnp.float32)


def outcome(is_right, result):
    return ("right" if is_right else "elsewhere") if result.success else "no success"


def outcomes(regression, rng, count=DATA_SETS, wraps=(lambda run: run, jax.jit), dtype=None):
    """Of its fits from zeros, by each front end that suits it, as plain calls and under `jit`."""
    fronts = [(jaxcg.solve, regression.cost)]
    fronts += [(jaxcg.least_squares, regression.residuals)] * regression.has_residuals
    data, x0 = [regression.data(rng) for _ in range(count)], np.zeros(regression.degree + 1)
    for front, f in fronts:
        for wrap in wraps:
            run = wrap(lambda y, s=front, f=f: s(f, x0, args=(regression.t, y), dtype=dtype))
            for y in data:
                result = run(y)
                yield outcome(regression.is_right(np.float64(result.x), y), result)


def regressions(options):
    rng, total = np.random.default_rng(options.seed), collections.Counter()
    for name, regression in REGRESSIONS.items():
        own = collections.Counter(outcomes(regression, rng, dtype=options.dtype))
        total += own
        print(f"{name:36}{dict(own)}", flush=True)
    print(f"{'all':36}{dict(total)}")


def nist(options):
    rng, found = np.random.default_rng(options.seed), collections.defaultdict(list)
    for fit in nist_fits.load(options.folder):

        def residuals(x, units, fit=fit):
            return fit.residuals(x * units)

        fronts = {
            "solve": functools.partial(jaxcg.solve, lambda *v, r=residuals: jnp.sum(r(*v) ** 2)),
            "least_squares": functools.partial(jaxcg.least_squares, residuals),
        }
        for number, start in enumerate(fit.starts, 1):
            drawn = 10 ** rng.uniform(-6, 6, len(start))
            for label, units in (("as printed", np.ones_like(start)), ("in random units", drawn)):
                for name, front in fronts.items():
                    result = front(start / units, args=(units,), dtype=options.dtype)
                    with jax.enable_x64(True):
                        value = float(jnp.sum(fit.residuals(np.float64(result.x) * units) ** 2))
                    own = outcome(fit.is_right(value, True), result)
                    found[name, label].append((own, f"{fit.name} {number}"))
    for (name, label), runs in found.items():
        others = "".join(f"; {case}: {own}" for own, case in runs if own != "right")
        print(f"{name}, {label}: {sum(v[0] == 'right' for v in runs)} of {len(runs)} right{others}")


def jobs():
    """By name, a function of the dtype and of these inputs, and the inputs."""
    for name in ("tiny", "50-points", "500-points"):
        batch = BATCHES[name]()

        def fit(dtype, x0, y, batch=batch):
            return jaxcg.solve(batch.cost, x0, args=(y,), dtype=dtype).x

        yield (
            f"the batch {name}",
            lambda dtype, *v, fit=fit: jax.vmap(functools.partial(fit, dtype))(*v),
            (batch.starts, batch.data),
        )
    f, x0, *_ = workloads.rosenbrock(10)
    yield "a jitted wfr", lambda dtype, x0: jaxcg.solve(f, x0, "wfr", dtype=dtype).x, (x0,)


def first_call(run, *inputs):
    jax.clear_caches()
    began = time.perf_counter()
    jax.block_until_ready(run(*inputs))
    return time.perf_counter() - began


def over_single(run_in, *inputs):
    """The time of the default's first call over that of float32, which take turns."""
    times = [[first_call(run_in(dtype), *inputs) for dtype in DTYPES] for _ in range(3)]
    return np.divide(*np.median(times, 0))


def costs(options):
    later, first = [], []
    for name, job, inputs in jobs():
        programs = {v: timing.compiled(functools.partial(job, v), *inputs)[0] for v in DTYPES}
        runs = {dtype: functools.partial(program, *inputs) for dtype, program in programs.items()}
        (_, doubles), (_, singles) = timing.race(runs, rounds=200, seconds_each=1).values()
        later.append(doubles / singles)
        first.append(over_single(lambda v, job=job: jax.jit(functools.partial(job, v)), *inputs))
        print(f"{name:24} time {later[-1]:.2f}, first call {first[-1]:.2f}", flush=True)
    means = map(statistics.geometric_mean, (later, first))
    print("{:24} time {:.2f}, first call {:.2f}".format("mean", *means))

    batch = BATCHES["tiny"](1)

    def plain(dtype):
        inputs = {"args": (batch.data[0],), "dtype": dtype, "covariance": True}
        return lambda: jaxcg.least_squares(batch.residuals, batch.starts[0], **inputs)

    cold = over_single(plain)
    (_, doubles), (_, singles) = timing.race({v: plain(v) for v in DTYPES}, 50).values()
    print(f"{'a plain fit':24} time {doubles / singles:.2f}, first call {cold:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parts = {part.__name__: part for part in (regressions, nist, costs)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", nargs="?", type=Path, help="that of NIST's files")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--single", dest="dtype", action="store_const", const=jnp.float32)
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
