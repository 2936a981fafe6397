"""Large constrained jobs under the sparse factor, beside IPOPT with exact sparse derivatives.

    python benchmarks/run.py control [JOB ...] [--default | --warm]

Each runs as posed, and with a unit between 10⁻³ and 10³ for `f`, each vector of unknowns and each
set of rows. A run has solved a job if it reports success, misses no row by more than 10⁻⁶, and
ends no more than a relative 10⁻⁵ above the lowest value that any run has reached. Times leave out
compiling, and building IPOPT's derivatives. They include our search for the pattern.
"""

import argparse
import functools
import statistics
import time
import types
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from problems.control_jobs import JOBS, driving

import jaxcg
from runners.sparse import forget

BUDGET = 3000


class Outcome(NamedTuple):
    x: dict
    success: bool
    evaluations: int
    seconds: float
    steps: int = 0  # our factorisations, or IPOPT's iterations
    found: dict | None = None  # for a warm start of IPOPT


def units_of(job, drawn, seed=0):
    """Those of `f`, of the unknowns and of the rows."""
    rng, count = np.random.default_rng(seed), len(job.parts(as_arrays(job.start), np)[1])
    of_f, *others = 10 ** (drawn * rng.uniform(-3, 3, 1 + len(job.start) + count))
    return of_f, dict(zip(job.start, others, strict=False)), others[-count:]


def as_arrays(tree):
    return {k: np.asarray(v, float) for k, v in tree.items()}


def restated(job, units, xp):
    """`parts`, the start, and the lower and the upper bounds, in these units."""
    of_f, of_x, of_rows = units

    def parts(x):
        f, rows = job.parts({k: v * of_x[k] for k, v in x.items()}, xp)
        return f / of_f, [[v / unit for v in own] for own, unit in zip(rows, of_rows, strict=True)]

    start = {k: v / of_x[k] for k, v in as_arrays(job.start).items()}
    ends = (
        {k: 0 * v + job.bounds.get(k, (-np.inf, np.inf))[side] / of_x[k] for k, v in start.items()}
        for side in (0, 1)
    )
    return parts, start, *ends


def by_jaxcg(job, preconditioner="sparse"):
    def solve(units):
        parts, start, *bounds = restated(job, units, jnp)
        rows = [
            jaxcg.Constraint(lambda x, k=k: parts(x)[1][k][0], lower=lower, upper=upper)
            for k, (_, lower, upper) in enumerate(parts(start)[1])
        ]
        options = {"bounds": tuple(bounds), "preconditioner": preconditioner, "maxfev": BUDGET}
        return jaxcg.solve(lambda x: parts(x)[0], start, constraints=rows, **options)

    @functools.cache
    def compiled():
        return jax.jit(solve).lower(units_of(job, 0)).compile() if preconditioner else solve

    def run(units):
        program, began = compiled(), time.perf_counter()
        result = jax.block_until_ready(program(units))
        seconds = time.perf_counter() - began
        x = {k: np.asarray(v) * units[1][k] for k, v in result.x.items()}
        return Outcome(x, bool(result.success), int(result.nfev), seconds)

    return run


class PredictiveControl:
    """The car of `driving`, whose plan is made again from each state that it reaches."""

    STATES = ("x", "y", "angle", "v")

    def __init__(self, **options):
        job = driving()
        parts, self.start, *bounds = restated(job, units_of(job, 0), jnp)
        rows = [
            jaxcg.Constraint(lambda x, k=k: parts(x)[1][k][0], lower=lower, upper=upper)
            for k, (_, lower, upper) in enumerate(job.parts(self.start, np)[1])
        ]

        def solve(start, first):
            box = tuple(
                side
                | {k: jnp.asarray(side[k]).at[0].set(first[i]) for i, k in enumerate(self.STATES)}
                for side in bounds
            )
            own = {"bounds": box, "constraints": rows, "preconditioner": "sparse"}
            return jaxcg.solve(lambda x: parts(x)[0], start, **own, **options)

        self.solve = jax.jit(solve)

    def next_state(self, plan):
        return np.array([plan[k][1] for k in self.STATES])


def control_loop(steps=20):
    loop, times, peer = PredictiveControl(), [], None
    result = loop.solve(loop.start, first := np.zeros(4))
    loop.solve(result.state, first)
    for _ in range(steps):
        first, seconds = loop.next_state(result.x), []
        for start in (loop.start, result.state):
            began = time.perf_counter()
            result = jax.block_until_ready(loop.solve(start, first))
            seconds.append(time.perf_counter() - began)
        job = driving(first=first)
        peer = by_ipopt(job)(units_of(job, 0), peer)
        assert result.success and peer.success
        times.append([*seconds, peer.seconds])
    cold, warm, ipopt = np.array(times)[1:].mean(0)
    print(f"A warm step takes {warm / cold:.2f} of a cold one, and {warm / ipopt:.1f} of IPOPT's")


def by_ipopt(job):
    import casadi

    warnings.filterwarnings("ignore", "\\s*casadi", FutureWarning)
    names = ("sqrt", "exp", "sin", "cos")
    xp = types.SimpleNamespace(sum=casadi.sum1, **{k: getattr(casadi, k) for k in names})

    def run(units, earlier=None):
        parts, *trees = restated(job, units, xp)
        x = {k: casadi.SX.sym(k, len(v)) for k, v in trees[0].items()}
        f, rows = parts(x)
        problem = {
            "x": casadi.vertcat(*x.values()),
            "f": f,
            "g": casadi.vertcat(*(v[0] for v in rows)),
        }
        options = {"print_level": 0, "sb": "yes", "max_iter": 500, "bound_relax_factor": 0}
        if earlier:
            options |= {"warm_start_init_point": "yes", "mu_init": 1e-4}
        solver = casadi.nlpsol("ipopt", "ipopt", problem, {"print_time": False, "ipopt": options})
        inputs = dict(
            zip(("x0", "lbx", "ubx"), (np.hstack([*v.values()]) for v in trees), strict=True)
        )
        for name, side in (("lbg", 1), ("ubg", 2)):
            inputs[name] = np.hstack([np.full(v[0].numel(), v[side]) for v in rows])
        inputs |= {f"{k}0": earlier.found[k] for k in ("x", "lam_x", "lam_g")} if earlier else {}
        began = time.perf_counter()
        own = solver(**inputs)
        seconds, stats, flat = time.perf_counter() - began, solver.stats(), np.ravel(own["x"])
        pieces = np.split(flat, np.cumsum([v.numel() for v in x.values()])[:-1])
        found = {k: v * units[1][k] for k, v in zip(x, pieces, strict=True)}
        return Outcome(
            found, stats["success"], stats["n_call_nlp_f"], seconds, stats["iter_count"], own
        )

    return run


def with_factorisations(run, units):
    """The outcome of a run that finds its structure anew."""
    from jaxcg._interior import kkt  # an earlier release may run this module too

    forget()
    kkt._left.clear()
    with mock.patch.object(kkt.KKT, "factor", autospec=True, side_effect=kkt.KKT.factor) as factor:
        return run(units)._replace(steps=factor.call_count)


def value_if_feasible(job, outcome):
    f, rows = job.parts(outcome.x, np)
    violation = max(np.max(np.abs(c - np.clip(c, lower, upper))) for c, lower, upper in rows)
    return f if violation <= 1e-6 else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)}")
    parser.add_argument("--default", action="store_true", help="a plain call, without the option")
    parser.add_argument("--seed", type=int, default=0, help="other units")
    parser.add_argument("--warm", action="store_true", help="a control loop")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.warm:
        return control_loop()
    ratios = []
    for name in options.jobs or JOBS:
        job = JOBS[name]()
        solvers = {
            "jaxcg": by_jaxcg(job, None if options.default else "sparse"),
            "IPOPT": by_ipopt(job),
        }
        runs = {
            (solver, drawn): run(units_of(job, drawn, options.seed))
            for drawn in (0, 1)
            for solver, run in solvers.items()
        }
        values = {key: value_if_feasible(job, outcome) for key, outcome in runs.items()}
        lowest = min(values.values())
        print(f"{name}, {sum(map(len, job.start.values())):,} unknowns, f = {lowest:.9g}")
        for (solver, drawn), (_, success, count, seconds, *_) in runs.items():
            is_right = values[solver, drawn] <= lowest + 1e-5 * abs(lowest)
            ending = ("solved" if is_right else "success elsewhere") if success else "failed"
            setting = ("as posed", "in random units")[drawn]
            value = f"{values[solver, drawn]:.9g}"
            print(f"  {solver} {setting}: {ending}, {value}, {count} evaluations, {seconds:.2f} s")
        theirs = runs["IPOPT", 0]
        ours = with_factorisations(solvers["jaxcg"], units_of(job, 0))
        ratios.append((theirs.seconds / ours.seconds, ours.steps / theirs.steps))
        print("  speed {:.2f}; factorisations over its iterations {:.2f}".format(*ratios[-1]))
    means = map(statistics.geometric_mean, zip(*ratios, strict=True))
    print("As posed: speed {:.2f}; factorisations over IPOPT's iterations {:.2f}".format(*means))
    return None


if __name__ == "__main__":
    main()
