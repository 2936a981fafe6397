"""The bound-constrained CUTEst problems, against SciPy's L-BFGS-B.

Solved means `‖x − clip(x − g)‖∞ ≤ 1e-6` at a feasible point, within 20,000 evaluations.

    python benchmarks/run.py bounded auto scipy-lbfgsb
"""

import argparse
import statistics

import jax
import numpy as np
from peers import general
from peers.general import BUDGET, GTOL
from problems import cutest_problems

import jaxcg
from runners import tables

TABLE = tables.of(__file__)
PEER = "scipy-lbfgsb"
TOO_SLOW = {"CHARDIS0", "CYCLOOCTLS", "DEGDIAG", "DEGTRID", "DEGTRID2"}


def run_problem(problem, methods):
    """A row for each method."""

    def f(x):
        return problem.objective(x, problem.args)

    lower, upper = (np.asarray(side, float) for side in problem.bounds)
    x0 = np.clip(np.asarray(problem.y0, float), lower, upper)
    host = general.HostProblem(f, x0)
    for method in methods:
        if method == PEER:
            (x, evaluations), status = host.run(general.scipy_lbfgsb(lower, upper)), ""
        else:
            result = jaxcg.solve(f, x0, method, bounds=(lower, upper), gtol=GTOL, maxfev=BUDGET)
            x, evaluations = np.asarray(result.x), int(result.nfev)
            status = jaxcg.Status(int(result.status)).name
        value, g = host.check(x)
        inside = ((lower <= x) & (x <= upper)).all()
        solved = int(inside and np.abs(x - np.clip(x - g, lower, upper)).max() <= GTOL)
        print(
            f"{problem.name:12}{x0.size:7} {method:14}{solved}{evaluations:7} {status}", flush=True
        )
        outcome = {"solved": solved, "status": status, "evaluations": evaluations}
        yield {
            "problem": problem.name,
            "n": x0.size,
            "method": method,
            **outcome,
            "f": f"{value:.10g}",
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("methods", nargs="*", default=["auto"])
    parser.add_argument("--problems", nargs="+", help="names; by default all 84")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    problems = cutest_problems.load("bounded")
    names = options.problems or [name for name in problems if name not in TOO_SLOW]
    new = [row for name in names for row in run_problem(problems[name], options.methods)]
    rows = tables.update(TABLE, new)
    costs = {row["method"]: {} for row in rows}
    for row in filter(lambda row: int(row["solved"]), rows):
        costs[row["method"]][row["problem"]] = int(row["evaluations"])
    for method, own in costs.items():
        runs = [row for row in rows if row["method"] == method]
        false = sum(row["status"] == "CONVERGED" and not int(row["solved"]) for row in runs)
        ratios = [own[name] / costs[PEER][name] for name in own.keys() & costs.get(PEER, {})]
        print(
            f"{method} solves {len(own)} of {len(runs)}, {false} false successes, "
            f"{statistics.geometric_mean(ratios or [np.nan]):.2f} of L-BFGS-B's evaluations"
        )


if __name__ == "__main__":
    main()
