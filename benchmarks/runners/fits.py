"""Curve fits in natural units from random starts, with default options, judged by `least_squares`.

    python benchmarks/run.py fits

A run is right if its sum of squares is within 1e-5 of the one that `least_squares` reaches from the
true parameters in float64, or within 1% in float32. It is "elsewhere" if it reports success short
of that.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from problems.fit_list import FITS
from scipy.optimize import least_squares

import jaxcg
from runners import tables

TABLE = tables.of(__file__)
STARTS = 10
SHARE = {"float64": 1e-5, "float32": 1e-2}


def least_sum(fit, y):
    def residuals(u):
        return np.asarray(fit.model(u * fit.truth, fit.t) - y) / y.std()

    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    return 2 * least_squares(residuals, np.ones(len(fit.truth)), **tolerances).cost * y.var()


def run_fit(name, dtype, seed=0, count=STARTS):
    """A row for each start. It needs `jax_enable_x64`."""
    fit, rng = FITS[name], np.random.default_rng(seed)
    y, starts = fit.data(rng), np.array([fit.start(rng) for _ in range(count)], dtype)

    def f(p):
        return jnp.sum((fit.model(p, fit.t.astype(dtype)) - y.astype(dtype)) ** 2)

    with jax.enable_x64(dtype == "float64"):
        results = jax.device_get([jaxcg.solve(f, x0) for x0 in starts])
    least = least_sum(fit, y)
    for number, result in enumerate(results):
        value = np.sum((np.asarray(fit.model(np.float64(result.x), fit.t)) - y) ** 2)
        right = value <= least * (1 + SHARE[dtype])
        yield {
            "problem": f"{name} {number} {dtype}",
            "method": "auto",
            "outcome": "right" if right else "elsewhere" if result.success else "failed",
            "success": int(result.success),
            "evaluations": int(result.nfev),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seed", type=int, default=0, help="other draws; nothing is stored")
    seed = parser.parse_args().seed
    jax.config.update("jax_enable_x64", True)
    for dtype in SHARE:
        rows = [row for name in FITS for row in run_fit(name, dtype, seed)]
        if not seed:
            tables.update(TABLE, rows)
        outcomes = [row["outcome"] for row in rows]
        print(
            f"{dtype}: right {outcomes.count('right')} of {len(rows)}, "
            f"elsewhere {outcomes.count('elsewhere')}, success {sum(r['success'] for r in rows)}, "
            f"median evaluations {np.median([row['evaluations'] for row in rows]):.0f}"
        )


if __name__ == "__main__":
    main()
