"""The sparse jobs: with the factor, by a plain default call, and by the peers.

    python benchmarks/run.py sparse ways [JOB ...] [--ways sparse default wfr ...]
    python benchmarks/run.py sparse peers | float32 | scaling | turning

Times leave out compiling, and include the search for the pattern.
"""

import argparse
import functools
import statistics
import time

import jax
import numpy as np
from peers import sparse as sparse_peers
from problems import sparse_jobs
from problems.sparse_jobs import JOBS

import jaxcg
from runners import timing

BUDGET = 20_000
# A run has solved a job if it is within this share of the whole fall of the least value.
SHARE = {"float64": 1e-8, "float32": 1e-3}
# A peer is stopped after this many times our time.
PATIENCE = 20


def run(job, way="sparse", **options):
    kind, f, x0, own = job
    method = "auto" if way in ("sparse", "default") else way
    options = {"preconditioner": None if way == "default" else "sparse", "maxfev": BUDGET} | options
    return jax.block_until_ready(getattr(jaxcg, kind)(f, x0, method, **own, **options))


def forget():
    """The structures and the factor that earlier runs have left."""
    from jaxcg._sparse import matrices, structure  # an earlier release may run this module too

    structure._kept.clear()
    matrices._left.clear()


def timed(call):
    output = call()
    forget()
    began = time.perf_counter()
    call()
    return output, time.perf_counter() - began


def target(job, least, dtype="float64"):
    """The value that counts as the least. A bad start makes the fall vast, so f limits it too."""
    fall = float(sparse_peers.flat(job).value_and_grad(sparse_peers.flat(job).x0)[0]) - least
    return least + SHARE[dtype] * min(fall, 100 * abs(least))


def ways(names, options):
    counts = {way: [] for way in options.ways}
    for name in names:
        job = JOBS[name]()
        runs = {way: timed(functools.partial(run, job, way)) for way in options.ways}
        results = {way: result for way, (result, _) in runs.items()}
        enough = target(job, min(float(v.fun) for v in results.values()))
        cells = []
        for way, result in results.items():
            is_solved = result.success and result.fun <= enough
            counts[way].append(int(result.nfev) if is_solved else BUDGET)
            ending = "" if is_solved else f" ({jaxcg.Status(int(result.status)).name})"
            cells.append(f"{way} {result.nfev}{ending} in {runs[way][1]:.2f} s")
        size = sum(v.size for v in jax.tree.leaves(result.x))
        print(f"{name:11}{size:8,}  {', '.join(cells)}", flush=True)
    for way, own in counts.items():
        solved, worst = sum(v < BUDGET for v in own), max(np.divide(own, counts[options.ways[0]]))
        print(f"{way}: {solved} solved, median {statistics.median(own)}, at most {worst:.1f} times")


def peers(names, options):
    speeds = []
    for name in names:
        job = JOBS[name]()
        result, ours = timed(functools.partial(run, job))
        times = sparse_peers.times(job, target(job, float(result.fun)), PATIENCE * ours)
        speeds.append(min(PATIENCE, min(times.values()) / ours))
        cells = ", ".join(f"{peer} {seconds / ours:.2g}" for peer, seconds in times.items())
        print(f"{name:11}{ours:6.2f} s; speed over {cells}", flush=True)
    print(
        f"Over the best peer, counting at most {PATIENCE}: {statistics.geometric_mean(speeds):.1f}"
    )


def float32(names, options):
    for name in names:
        job = JOBS[name]()
        least = float(run(job).fun)
        with jax.enable_x64(False):
            result = run(JOBS[name](), maxfev=1000, dtype=np.float32)
        x = np.float64(jax.flatten_util.ravel_pytree(result.x)[0])
        value = float(sparse_peers.flat(job).value_and_grad(x)[0])
        place = "right" if value <= target(job, least, "float32") else "elsewhere"
        status = jaxcg.Status(int(result.status)).name
        print(
            f"{name:11}{status:19}{place:10}{value:.7g} for {least:.7g}, {result.nfev} evaluations"
        )


def scaling(names, options):
    for make, sizes in (
        (sparse_jobs.volatility, (10**4, 10**5)),
        (sparse_jobs.membrane, (100, 316)),
    ):
        small, large = (timed(functools.partial(run, make(size)))[1] for size in sizes)
        print(f"{make.__name__}: ten times the unknowns take {large / small:.1f} times as long")


def turning(names, options):
    """A default call beside the same run under `jit`, which never turns."""
    for name, job in sparse_jobs.without_gain().items():
        plain = functools.partial(run, job, "default")
        jitted = jax.jit(lambda x0, job=job: jaxcg.solve(job[1], x0, maxfev=BUDGET))
        runs = {"plain": plain, "jitted": functools.partial(jitted, job[2])}
        for call in runs.values():
            call()
        (result, ours), (_, theirs) = timing.race(runs).values()
        print(
            f"{name}: {result.nfev} evaluations, {result.metric}, {ours / theirs:.2f} times as long"
        )


def main():
    parts = {part.__name__: part for part in (ways, peers, float32, scaling, turning)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)}")
    parser.add_argument("--ways", nargs="+", default=["sparse", "default"], help="or a method")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    parts[options.part](options.jobs or list(JOBS), options)


if __name__ == "__main__":
    main()
