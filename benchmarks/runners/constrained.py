"""The 201 small constrained problems of sif2jax, beside SLSQP and IPOPT.

    python benchmarks/run.py constrained [--every K] [--slsqp]

A run has solved a problem if it reports success, misses no constraint by more than 10⁻⁶, and either
meets the KKT conditions to 10⁻⁵ or comes within 10⁻⁶ of the lowest known value. Each runs again
with a unit between 10⁻³ and 10³ for `f`, each unknown and each row, and is judged as printed.
`constrained.csv` holds what is known of each problem, and the evaluations of each peer that solved
it as printed: SciPy 1.17.1's SLSQP, and IPOPT through ipyopt 0.12.10 with a limited memory.
"""

import argparse
import functools
import statistics

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxcg
from runners import tables, timing

TABLE = tables.of(__file__)
BUDGET = 5000


class Problem:
    """One in the form `0 <= c(x) <= top`, with a jitted `(f, g, c, J)`."""

    def __init__(self, source):
        self.name, self.source = source.name, source
        x0, self.unravel = ravel_pytree(source.y0)
        bounds = source.bounds or (-np.inf, np.inf)
        self.lower, self.upper = (np.broadcast_to(ravel_pytree(v)[0], x0.shape) for v in bounds)
        self.x0 = np.clip(np.float64(x0), self.lower, self.upper)
        sizes = [ravel_pytree(part)[0].size for part in source.constraint(source.y0)]
        self.top = np.repeat([0, np.inf], sizes)
        self.everything = jax.jit(
            lambda x: (*jax.value_and_grad(self.f)(x), self.c(x), jax.jacfwd(self.c)(x))
        )

    def f(self, x):
        return self.source.objective(self.unravel(x), self.source.args)

    def c(self, x):
        return ravel_pytree(self.source.constraint(self.unravel(x)))[0]

    def judge(self, x):
        """The value, the violation, and the least residual under multipliers of the right signs."""
        f, g, c, jacobian = map(np.asarray, self.everything(x))
        violation = np.abs(c - np.clip(c, 0, self.top)).max()
        near, axes = 1e-6 * np.maximum(1, np.abs(x)), np.eye(len(x))
        normals = [jacobian[c < 1e-6], -jacobian[self.top == 0], axes[x - self.lower < near]]
        normals = np.concatenate([*normals, -axes[self.upper - x < near], 0 * axes[:1]])
        if not np.isfinite(normals).all() or not np.isfinite(g).all():
            return f, violation, np.inf
        residual = optimize.nnls(normals.T, g, maxiter=10**5)[1]
        return f, violation, residual / max(1, np.linalg.norm(g))

    def units(self, drawn, seed):
        """Those of `f`, of the unknowns and of the rows."""
        rng = np.random.default_rng([seed, *self.name.encode()])
        return [
            10 ** (drawn * rng.uniform(-3, 3, shape))
            for shape in ((), self.x0.shape, self.top.shape)
        ]


def by_jaxcg(problem):
    def run(of_f, of_x, of_c):
        rows = jaxcg.Constraint(lambda x: problem.c(x * of_x) / of_c, lower=0, upper=problem.top)
        bounds = (problem.lower / of_x, problem.upper / of_x)
        result = jaxcg.solve(
            lambda x: problem.f(x * of_x) / of_f,
            problem.x0 / of_x,
            bounds=bounds,
            constraints=rows,
            maxfev=BUDGET,
        )
        return result.x * of_x, result.success, result.nfev

    return jax.jit(run)


def by_slsqp(problem):
    is_equality = problem.top == 0

    def run(of_f, of_x, of_c):
        seen = {}

        def at(x):
            if (key := x.tobytes()) not in seen:
                f, g, c, jacobian = map(np.asarray, problem.everything(x * of_x))
                seen[key] = f / of_f, g * of_x / of_f, c / of_c, jacobian * of_x / of_c[:, None]
            return seen[key]

        rows = [
            {
                "type": kind,
                "fun": lambda x, own=own: at(x)[2][own],
                "jac": lambda x, own=own: at(x)[3][own],
            }
            for kind, own in (("eq", is_equality), ("ineq", ~is_equality))
            if own.any()
        ]
        result = optimize.minimize(
            lambda x: at(x)[:2],
            problem.x0 / of_x,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(problem.lower / of_x, problem.upper / of_x),
            constraints=rows,
            options={"ftol": 1e-10, "maxiter": 1000},
        )
        return result.x * of_x, result.success, len(seen)

    return run


def outcome(problem, known, x, success):
    f, violation, residual = problem.judge(np.asarray(x))
    lowest = float(known["lowest"] or "nan")
    is_optimal = residual <= 1e-5 or f <= lowest + 1e-6 * max(1, abs(lowest))
    if not success:
        return "failed"
    if not violation <= 1e-6:
        return "infeasible success"
    if known["kind"] == "unbounded":
        return "local minimum" if residual <= 1e-5 else "unbounded success"
    return "solved" if is_optimal else "elsewhere"


def report(label, runs, known):
    """`runs` holds `(outcome, evaluations)` by the problem's name."""
    posed = [name for name in known if known[name]["kind"] == "posed"]
    solved = [name for name in runs if name in posed and runs[name][0] == "solved"]
    ratios = [runs[k][1] / int(known[k]["slsqp"]) for k in solved if known[k]["slsqp"]]
    tuned, others = (len({*solved} & {*posed[k::2]}) for k in (0, 1))
    print(
        f"{label}: solved {len(solved)} of {len({*posed} & {*runs})} ({tuned} of the half that was "
        f"tuned on, {others} of the other), in {statistics.geometric_mean(ratios):.2f} of SLSQP's "
        "evaluations"
    )
    for kind in ("infeasible success", "unbounded success", "local minimum", "elsewhere", "failed"):
        names = [k for k in runs if runs[k][0] == kind and (kind != "failed" or k in posed)]
        print(f"  {kind}, {len(names)}: {' '.join(names[:15])}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--every", type=int, default=1, help="take only one problem in so many")
    parser.add_argument("--seed", type=int, default=0, help="other units")
    parser.add_argument("--slsqp", action="store_true", help="run it too, and compare the times")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    import sif2jax

    known = {row["problem"]: row for row in tables.read(TABLE)}
    sources = {p.name: p for p in sif2jax.constrained_minimisation_problems}
    runs, speeds = {}, []
    for name in [name for name in known if known[name]["kind"] != "unknown"][:: options.every]:
        problem = Problem(sources[name])
        solvers = {"jaxcg": by_jaxcg(problem)} | (
            {"SLSQP": by_slsqp(problem)} if options.slsqp else {}
        )
        for drawn, setting in enumerate(("as printed", "in random units")):
            units = problem.units(drawn, options.seed)
            for label, solver in solvers.items():
                x, success, count = solver(*units)
                ending = outcome(problem, known[name], x, success)
                runs.setdefault(f"{label}, {setting}", {})[name] = ending, int(count)
        if options.slsqp and all(runs[f"{k}, as printed"][name][0] == "solved" for k in solvers):
            calls = {k: functools.partial(run, *problem.units(0, 0)) for k, run in solvers.items()}
            (_, ours), (_, theirs) = timing.race(calls, 5, 0.2).values()
            speeds.append(theirs / ours)
        jax.clear_caches()
    for label, own in runs.items():
        report(label, own, known)
    if speeds:
        print(
            f"speed over SLSQP: {statistics.geometric_mean(speeds):.1f}, on {len(speeds)} problems"
        )


if __name__ == "__main__":
    main()
