"""sif2jax's constrained problems of 100 to 10,000 unknowns, under the sparse factor.

    python benchmarks/run.py control_cutest [--every K] [--budget N]

None was used for tuning. Each runs as printed, and with a unit between 10⁻³ and 10³ for `f`, each
unknown and each row. A success counts if it misses no row by more than 10⁻⁶, and if its multipliers
leave a projected gradient of the Lagrangian under 10⁻⁵ of that of `f`, or of 1.
"""

import argparse
import collections

import jax
from jax.flatten_util import ravel_pytree
from problems import cutest_problems

import jaxcg
from runners.constrained import Problem


def solver(problem, budget):
    def run(of_f, of_x, of_c):
        result = jaxcg.solve(
            lambda x: problem.f(x * of_x) / of_f,
            problem.x0 / of_x,
            bounds=(problem.lower / of_x, problem.upper / of_x),
            constraints=jaxcg.Constraint(
                lambda x: problem.c(x * of_x) / of_c, lower=0, upper=problem.top
            ),
            preconditioner="sparse",
            maxfev=budget,
        )
        x, g = result.x * of_x, result.jac * of_f / of_x
        c, pull_back = jax.vjp(problem.c, x)
        slope = g + pull_back(result.multipliers * of_f / of_c)[0]
        residual = abs(x - (x - slope).clip(problem.lower, problem.upper)).max()
        is_right = residual <= 1e-5 * abs(g).max().clip(1)
        return (
            result.status,
            is_right & (abs(c - c.clip(0, problem.top)).max() <= 1e-6),
            result.nfev,
        )

    return jax.jit(run)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--every", type=int, default=1, help="take only one problem in so many")
    parser.add_argument("--budget", type=int, default=500, help="of evaluations")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sources = cutest_problems.load("constrained").values()
    sources = [p for p in sources if 100 <= ravel_pytree(p.y0)[0].size <= 10_000]
    counts = collections.Counter()
    for problem in map(Problem, sources[:: options.every]):
        run, cells = solver(problem, options.budget), []
        for drawn, setting in enumerate(("as printed", "in random units")):
            status, is_right, count = run(*problem.units(drawn, 0))
            ending = jaxcg.Status(int(status)).name
            ending = ending if status else "solved" if is_right else "success, but not by the judge"
            counts[setting, ending] += 1
            cells.append(f"{ending}, {count}")
        print(f"{problem.name:10}{len(problem.x0):6}  {'; '.join(cells)}", flush=True)
        jax.clear_caches()
    for (setting, ending), count in sorted(counts.items()):
        print(
            f"{setting}: {ending}, {count} of {len(sources[:: options.every])} from {len(sources)}"
        )


if __name__ == "__main__":
    main()
