"""NIST's certified fits from both starts, with every solver's default options.

    python benchmarks/run.py nist FOLDER    # it holds the StRD files, such as Misra1a.dat
    python benchmarks/run.py nist FOLDER --peers --float32

Each fit runs as printed, and with each parameter in a random unit of 10⁻⁶ to 10⁶. A run is right
if it reaches the certified sum of squares, and "elsewhere" if it reports success short of that.
"""

import argparse
import collections
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from peers import general
from problems import nist_fits
from scipy import optimize

import jaxcg
from runners import tables

TABLE = tables.of(__file__)


def solvers(residuals):
    """By name, functions `(x0, units) -> (x, success, evaluations)`."""

    def f(x, units):
        return jnp.sum(residuals(x * units) ** 2)

    def by_jaxcg(x0, units):
        result = jaxcg.solve(f, x0, args=(units,))
        return result.x, result.success, result.nfev

    def by_optax(x0, units):
        """It has no rule of its own, so it runs until the gradient is below SciPy's default."""
        x, count = general.optax_lbfgs(f, 1e-5)(x0, units)
        return x, general.largest(jax.grad(f)(x, units)) <= 1e-5, count

    def by_optimistix(x0, units):
        """It has no default tolerances; these are the square root of the machine epsilon."""
        solver = optimistix.BFGS(*[float(np.finfo(x0.dtype).eps) ** 0.5] * 2)
        solution = optimistix.minimise(f, solver, x0, units, max_steps=general.BUDGET, throw=False)
        success = solution.result == optimistix.RESULTS.successful
        return solution.value, success, solution.stats["num_steps"]

    def on_host(function):
        compiled = jax.jit(function)
        return lambda x, units: jax.tree.map(np.float64, compiled(x.astype(units.dtype), units))

    both, vector = on_host(jax.value_and_grad(f)), on_host(lambda x, units: residuals(x * units))
    jacobian = on_host(jax.jacfwd(lambda x, units: residuals(x * units)))

    def by_scipy(method):
        def run(x0, units):
            x0 = np.float64(x0)
            if method == "least_squares":
                result = optimize.least_squares(vector, x0, jacobian, args=(units,))
            else:
                result = optimize.minimize(both, x0, (units,), method, jac=True)
            return result.x, result.success, result.nfev

        return run

    return {
        "auto": jax.jit(by_jaxcg),
        "scipy-bfgs": by_scipy("BFGS"),
        "scipy-lbfgsb": by_scipy("L-BFGS-B"),
        "scipy-least_squares": by_scipy("least_squares"),
        "optax-lbfgs": jax.jit(by_optax),
        "optimistix-bfgs": jax.jit(by_optimistix),
    }


def run_fit(fit, dtype, with_peers, rng):
    """A row for each start, choice of units and solver."""
    runs = solvers(fit.residuals)
    for number, start in enumerate(fit.starts, 1):
        drawn = 10 ** rng.uniform(-6, 6, len(start))
        for label, units in (("printed", np.ones_like(start)), ("random", drawn)):
            for name in runs if with_peers else ["auto"]:
                x, success, count = runs[name]((start / units).astype(dtype), units.astype(dtype))
                with jax.enable_x64(True):
                    value = jnp.sum(fit.residuals(np.float64(x) * units.astype(dtype)) ** 2)
                    right = fit.is_right(value, dtype == "float32")
                yield {
                    "problem": f"{fit.name} {number} {dtype} {label}",
                    "method": name,
                    "outcome": "right" if right else "elsewhere" if success else "failed",
                    "success": int(success),
                    "evaluations": int(count),
                }


def summarise(rows):
    groups = collections.defaultdict(list)
    for row in rows:
        groups[row["method"], row["problem"].split(" ", 2)[2]].append(row)
    for (name, setting), own in sorted(groups.items()):
        outcomes = collections.Counter(row["outcome"] for row in own)
        median = np.median([int(row["evaluations"]) for row in own])
        print(
            f"{name:20}{setting:16} right {outcomes['right']} of {len(own)}, "
            f"elsewhere {outcomes['elsewhere']}, median evaluations {median:.0f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="other units; nothing is stored")
    for switch in ("--peers", "--float32"):
        parser.add_argument(switch, action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.simplefilter("ignore", RuntimeWarning)
    dtype, rng = "float32" if options.float32 else "float64", np.random.default_rng(options.seed)
    fits = nist_fits.load(options.folder)
    rows = [row for fit in fits for row in run_fit(fit, dtype, options.peers, rng)]
    summarise(rows if options.seed else tables.update(TABLE, rows))


if __name__ == "__main__":
    main()
