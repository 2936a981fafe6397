"""Real jobs, solved to `‖g‖∞ ≤ 1e-7 ‖g₀‖∞` in float64. A failure counts as 20,000 evaluations.

python benchmarks/run.py jobs                      # auto, against the peers' stored counts
python benchmarks/run.py jobs wfr wfr+auto         # other methods, and preconditioners
python benchmarks/run.py jobs --peers              # the peers' counts again
python benchmarks/run.py jobs --speed              # times, against optax.lbfgs
python benchmarks/run.py jobs --float32            # the default rule in single precision
"""

import argparse
import functools
import re
from statistics import geometric_mean

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from peers import general
from peers.general import BUDGET
from problems import job_list

import jaxcg
from runners import tables, timing

TABLE = tables.of(__file__)
HOST = {name: general.HOST_PEERS[name] for name in ("scipy-lbfgsb", "l-cg_descent")}
HOST |= general.DENSE_HOST_PEERS
TRACED = {"optax-lbfgs": general.optax_lbfgs} | general.DENSE_JAX_PEERS
PEERS = [*HOST, *TRACED]
MOST_DENSE_UNKNOWNS = 1500
SAME_VALUE = 1e-9  # values that differ by this share count as equal


def load(name, seed):
    f, x0 = job_list.load(name, seed)
    gradient = jax.jit(jax.grad(f))
    gtol = 1e-7 * float(general.largest(gradient(x0)))
    return f, x0, gtol, lambda x: bool(general.largest(gradient(x)) <= gtol)


def traced_solver(name):
    method, preconditioner = re.fullmatch(r"(.+?)(?:\+(diagonal|auto))?", name).groups()
    return TRACED.get(name) or general.jaxcg_solver(method, preconditioner=preconditioner)


def count(job, solvers, seed):
    """A row for each solver."""
    f, x0, gtol, is_solution = load(job, seed)
    n = ravel_pytree(x0)[0].size
    for name in solvers:
        if name.endswith("-bfgs") and n > MOST_DENSE_UNKNOWNS:
            continue
        if name in HOST:
            problem = general.HostProblem(f, x0, gtol=gtol)
            x, spent = problem.run(HOST[name])
            x = problem.unravel(x)
        else:
            x, spent = jax.jit(traced_solver(name)(f, gtol))(x0)
        spent = min(int(spent), BUDGET) if is_solution(x) else BUDGET
        print(f"{job:20}{n:7} {name:16}{spent:6}  f = {f(x):.9g}", flush=True)
        yield {"problem": job, "n": n, "method": name, "evaluations": spent}


def report(title, ratios, worst):
    """The geometric mean of a ratio, over all jobs and over those set aside."""
    aside = [ratios[job] for job in job_list.SET_ASIDE if job in ratios] or [np.nan]
    print(
        f"  {title}: {geometric_mean(ratios.values()):.2f}, worst {worst(ratios.values()):.2f}; "
        f"set aside {geometric_mean(aside):.2f}, worst {worst(aside):.2f}"
    )


def compare(rows):
    spent = {}
    for row in rows:
        spent.setdefault(row["method"], {})[row["problem"]] = int(row["evaluations"])
    best = {job: min(spent[p].get(job, BUDGET) for p in PEERS) for job in spent[PEERS[0]]}
    for name, own in spent.items():
        print(f"{name} solves {sum(v < BUDGET for v in own.values())} of {len(own)}")
        for title, base in (("L-BFGS-B's", spent["scipy-lbfgsb"]), ("the best peer's", best)):
            report(f"evaluations over {title}", {j: v / base[j] for j, v in own.items()}, max)


def to_value(f, x0, value):
    """A call of `auto` that stops once it is as low as `value`, or None if it never is."""

    def run(x0, maxfev):
        return jaxcg.solve(f, x0, gtol=0, maxfev=maxfev).x

    history = jaxcg.solve(f, x0, gtol=0, maxfev=BUDGET, history=BUDGET).history
    reached = np.asarray(history.fun) <= value + SAME_VALUE * abs(value)
    if not reached.any():
        return None
    count = history.nfev[np.argmax(reached)]
    return functools.partial(timing.compiled(run, x0, count)[0], x0, count)


def race(jobs, seed):
    speeds, first_calls, at_equal_values = {}, {}, {}
    for job in jobs:
        f, x0, gtol, _ = load(job, seed)
        builders = {name: traced_solver(name) for name in ("auto", "optax-lbfgs")}
        programs = {name: timing.compiled(build(f, gtol), x0) for name, build in builders.items()}
        runs = {name: functools.partial(program, x0) for name, (program, _) in programs.items()}
        # At another local minimum there is no equal value, so the whole run counts.
        runs["level"] = to_value(f, x0, float(f(runs["optax-lbfgs"]()[0]))) or runs["auto"]
        (_, ours), (_, theirs), (_, level) = timing.race(runs, seconds_each=0.5).values()
        (_, our_compile), (_, their_compile) = programs.values()
        speeds[job], at_equal_values[job] = theirs / ours, theirs / level
        first_calls[job] = (theirs + their_compile) / (ours + our_compile)
        print(
            f"{job:20} run {ours:8.4f} s to {theirs:8.4f} s, {level:8.4f} s to its value, "
            f"compile {our_compile:.1f} s to {their_compile:.1f} s",
            flush=True,
        )
    print(f"JAX {jax.__version__}")
    report("speed over optax.lbfgs", speeds, min)
    report("the same to its final value", at_equal_values, min)
    report("the same for the first call", first_calls, min)


def single_precision(jobs, seed):
    ratios, successes = {}, 0
    for job in jobs:
        result = jaxcg.solve(*job_list.load(job, seed), history=5 * BUDGET)
        values, counts = np.asarray(result.history.fun), np.asarray(result.history.nfev)
        settled = counts[np.argmax(values - result.fun <= 2e-6 * abs(result.fun))]
        ratios[job], successes = int(result.nfev) / settled, successes + int(result.success)
        status = jaxcg.Status(int(result.status)).name
        print(
            f"{job:20}{result.nfev:6} over {settled:6}  f = {result.fun:.7g} {status}", flush=True
        )
    print(f"{successes} of {len(jobs)} succeed")
    report("evaluations over those that settle f", ratios, max)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("solvers", nargs="*", default=["auto"])
    parser.add_argument("--jobs", nargs="+", choices=job_list.JOBS, default=list(job_list.JOBS))
    parser.add_argument("--seed", type=int, default=0, help="other starts; nothing is stored")
    for switch in ("--peers", "--speed", "--float32"):
        parser.add_argument(switch, action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    if options.speed or options.float32:
        (race if options.speed else single_precision)(options.jobs, options.seed)
        return
    solvers = PEERS if options.peers else options.solvers
    if options.seed:
        solvers = list(dict.fromkeys([*solvers, *PEERS]))
    rows = [row for job in options.jobs for row in count(job, solvers, options.seed)]
    compare(rows if options.seed else tables.update(TABLE, rows))


if __name__ == "__main__":
    main()
