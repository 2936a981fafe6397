"""Run methods and peers over the unconstrained CUTEst problems, and write a CSV.

Solved means `‖g‖∞ ≤ 1e-6` at the returned point, recomputed here, within 20,000 gradients.

    python benchmarks/run.py cutest auto rdl l-cg_descent scipy-lbfgsb --out cutest.csv
"""

import argparse
import csv
import statistics
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from peers.general import BUDGET, GTOL, HOST_PEERS, HostProblem
from problems import cutest_problems
from tqdm import tqdm

import jaxcg
from jaxcg import bench
from runners import timing

FIELDS = (
    "problem",
    "n",
    "method",
    "solved",
    "status",
    "iterations",
    "evaluations",
    "seconds",
    "f",
    "gnorm",
)
BASELINES = ("l-cg_descent", "scipy-lbfgsb")


def run_jaxcg(f, x0, method):
    def solve(x0):
        result = jaxcg.solve(f, x0, method, gtol=GTOL, maxfev=BUDGET)
        return result.x.ravel(), result.status, result.nit, result.nfev

    program, _ = timing.compiled(solve, x0)
    (((x, status, nit, nfev), seconds),) = timing.race(
        {method: lambda: program(x0)}, 5, 0.02
    ).values()
    return x, jaxcg.Status(int(status)).name, int(nit), int(nfev), f"{seconds:.3g}"


def run_problem(problem, methods):
    """A row for each method."""

    def f(x):
        return problem.objective(x, problem.args)

    x0 = jnp.asarray(problem.y0, float)
    host = HostProblem(f, x0)
    for method in methods:
        if method in HOST_PEERS:
            x, evaluations = host.run(HOST_PEERS[method])
            status = iterations = seconds = ""
        else:
            x, status, iterations, evaluations, seconds = run_jaxcg(f, x0, method)
        value, grad = host.check(x)
        gnorm = np.abs(grad).max()
        row = (problem.name, x0.size, method, int(gnorm <= GTOL), status, iterations, evaluations)
        yield dict(zip(FIELDS, (*row, seconds, f"{value:.10g}", f"{gnorm:.3g}"), strict=True))


def run_all(problems, names, methods):
    rows = []
    for name in (bar := tqdm(names)):
        bar.set_postfix_str(name)
        rows += run_problem(problems[name], methods)
    return rows


def as_table(rows, methods):
    """These methods' rows as a table that draws profiles. Host peers have no steps or time."""

    def convert(row):
        counts = (int(row["iterations"] or 0), *[int(row["evaluations"])] * 2)
        outcome = (bool(int(row["solved"])), row["status"], *counts, float(row["seconds"] or "nan"))
        return bench.Row(
            row["problem"], int(row["n"]), row["method"], *outcome, float(row["f"]), None
        )

    return bench.Table(tuple(convert(r) for m in methods for r in rows if r["method"] == m))


def summarise(rows, title):
    """Print each method's successes, and its evaluations over the baselines' where both solve."""
    runs = {}
    for row in rows:
        runs.setdefault(row["method"], []).append(row)
    costs = {
        method: {r["problem"]: int(r["evaluations"]) for r in own if int(r["solved"])}
        for method, own in runs.items()
    }
    print(f"\n{title}")
    for method, own in runs.items():
        false = sum(r["status"] == "CONVERGED" and not int(r["solved"]) for r in own)
        line = f"{method:14} solved {len(costs[method]):3} of {len(own)}, {false} false successes"
        for baseline in BASELINES:
            common = costs[method].keys() & costs.get(baseline, {}).keys()
            if common:
                ratios = [costs[method][name] / costs[baseline][name] for name in common]
                line += f", {statistics.geometric_mean(ratios):.2f} of {baseline}"
        print(line)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("methods", nargs="*", help=f"jaxcg's methods, or: {', '.join(HOST_PEERS)}")
    parser.add_argument("--problems", nargs="+", help="names; by default all 192")
    parser.add_argument("--out", type=Path, default=Path("cutest.csv"))
    parser.add_argument("--add", action="store_true", help="keep the other rows of --out")
    parser.add_argument("--plot", type=Path, help="draw auto's and the peers' profiles here")
    options = parser.parse_args()
    methods = options.methods or ([] if options.add else ["auto"])
    if unknown := set(methods) - {*jaxcg.methods.NAMES, *HOST_PEERS}:
        parser.error(f"unknown {unknown}; choose from {[*jaxcg.methods.NAMES, *HOST_PEERS]}")

    jax.config.update("jax_enable_x64", True)
    problems = cutest_problems.load()
    names = options.problems or list(problems)
    rows = []
    if options.add:
        with options.out.open(newline="") as file:
            old = csv.DictReader(file)
            rows = [r for r in old if r["method"] not in methods or r["problem"] not in names]
    if methods:
        rows += run_all(problems, names, methods)
    rows.sort(key=lambda row: (row["problem"], row["method"]))
    with options.out.open("w", newline="") as file:
        writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    if options.plot:
        as_table(rows, ["auto", *HOST_PEERS]).plot_profiles("evaluations").savefig(options.plot)

    held_out = set(list(problems)[1::2])
    summarise(rows, "All problems")
    summarise([r for r in rows if r["problem"] in held_out], "Every second problem")


if __name__ == "__main__":
    main()
