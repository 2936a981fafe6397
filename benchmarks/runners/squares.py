"""`least_squares` beside SciPy's: its answers, its error bars and its speed.

    python benchmarks/run.py squares [fits nist million network building] [--nist FOLDER]

`fits.py` and `nist.py` say when a run is right. `batches.py` has the batches.
"""

import argparse
import functools
import re
import statistics
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from problems import nist_fits
from problems.fit_list import FITS
from scipy import optimize

import jaxcg
from runners import timing
from runners.fits import SHARE, STARTS, least_sum


def by_scipy(residuals, method="trf"):
    vector, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def run(x0):
        try:
            return optimize.least_squares(
                vector, x0, lambda x: np.array(jacobian(x)), method=method
            )
        except ValueError:  # the start is not finite
            return optimize.OptimizeResult(x=x0, success=False, nfev=1)

    return run


def report(runs):
    """For each label, a list of `(name, is_right, result)`."""
    for label, own in runs.items():
        wrong = [name + "!" * bool(result.success) for name, right, result in own if not right]
        failed = sum(right and not result.success for _, right, result in own)
        median = statistics.median(int(result.nfev) for *_, result in own)
        print(
            f"{label:32} right {len(own) - len(wrong)} of {len(own)} ({failed} without success), "
            f"median evaluations {median:g}; wrong, with ! for a success: {', '.join(wrong[:12])}",
            flush=True,
        )


def fits(options):
    runs = {}
    for name, fit in FITS.items():
        rng = np.random.default_rng(options.seed)
        y, near = fit.data(rng), np.array([fit.start(rng) for _ in range(STARTS)])
        least, far = least_sum(fit, y), fit.truth * (near / fit.truth) ** 3

        def residuals(p, fit=fit, y=y):
            return fit.model(p, fit.t.astype(p.dtype)) - y.astype(p.dtype)

        def ours(x0, dtype, residuals=residuals):
            with jax.enable_x64(dtype == "float64"):
                return jax.device_get(jaxcg.least_squares(residuals, x0.astype(dtype)))

        solvers = {dtype: functools.partial(ours, dtype=dtype) for dtype in SHARE}
        solvers |= {"MINPACK": by_scipy(residuals, "lm"), "trf": by_scipy(residuals)}
        for label, solver in solvers.items():
            for distance, starts in (("near", near), ("far", far)):
                for k, result in enumerate(map(solver, starts)):
                    value = np.sum(np.square(residuals(np.float64(result.x))))
                    right = value <= least * (1 + SHARE.get(label, SHARE["float64"]))
                    runs.setdefault(f"{distance}, {label}", []).append(
                        (f"{name} {k}", right, result)
                    )
    report(dict(sorted(runs.items())))


def nist(options):
    runs, rng = {}, np.random.default_rng(options.seed)
    for fit in nist_fits.load(options.nist):

        def residuals(x, units, fit=fit):
            return fit.residuals(x * units)

        for number, start in enumerate(fit.starts, 1):
            units, name = 10 ** rng.uniform(-6, 6, len(start)), f"{fit.name} {number}"
            for dtype in SHARE:
                x0, own = np.array([start / units, units], dtype)
                is_double = dtype == "float64"
                with jax.enable_x64(is_double):
                    result = jaxcg.least_squares(residuals, x0, args=(own,), covariance=is_double)
                value = np.sum(np.square(residuals(np.float64(result.x), np.float64(own))))
                right = fit.is_right(value, not is_double)
                runs.setdefault(f"random units, {dtype}", []).append((name, right, result))
                if is_double:  # terms of one form may have changed places
                    errors = np.sort(result.stderr * units) / np.sort(fit.deviations) - 1
                    right = np.abs(errors).max() < 1e-4
                    runs.setdefault("deviations to four digits", []).append((name, right, result))
    report(runs)


def million(options):
    t = jnp.linspace(-3, 3, 10**6)

    def model(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]

    y = model([2, 0.3, 0.7, 0.1]) + 0.05 * np.random.default_rng(0).normal(size=t.shape)
    x0, residuals = np.array([1.0, 0.1, 1, 0.2]), lambda p: model(p) - y
    solvers = {
        "ours": functools.partial(jaxcg.least_squares, residuals),
        "SciPy": by_scipy(residuals),
    }
    runs = {name: functools.partial(solver, x0) for name, solver in solvers.items()}
    timing.race(runs, rounds=1)
    (ours, seconds), (theirs, their_seconds) = timing.race(runs).values()
    assert np.allclose(ours.x, theirs.x, rtol=1e-5)
    print(
        f"a million points: speed {their_seconds / seconds:.2f} over SciPy's, in {ours.nfev} "
        f"evaluations for its {theirs.nfev}"
    )


def network(options):
    """Two layers of 10 units solve u'' = −π² sin πt, with u(0) = u(2) = 0."""
    t, rng, wanted = jnp.linspace(0, 2, 64), np.random.default_rng(options.seed), 1e-4
    shapes = [(1, 10), (10, 10), (10, 1)]
    x0 = [(rng.normal(size=(a, b)) / a**0.5, rng.normal(size=b) / 2) for a, b in shapes]

    def u(weights, t):
        h = jnp.atleast_1d(t - 1)
        for w, b in weights[:-1]:
            h = jnp.tanh(h @ w + b)
        return (h @ weights[-1][0] + weights[-1][1])[0]

    def residuals(weights):
        bend = jax.vmap(jax.grad(jax.grad(functools.partial(u, weights))))(t)
        return jnp.append(
            bend + np.pi**2 * jnp.sin(np.pi * t), jnp.stack([u(weights, 0.0), u(weights, 2.0)])
        )

    def error(result):
        return jnp.abs(jax.vmap(functools.partial(u, result.x))(t) - jnp.sin(np.pi * t)).max()

    solvers = {
        "least_squares": lambda most: jaxcg.least_squares(residuals, x0, maxfev=most),
        "solve": lambda most: jaxcg.solve(
            lambda w: jnp.sum(residuals(w) ** 2) / 2, x0, maxfev=most
        ),
    }
    runs = {}
    for name, solver in solvers.items():
        program, _ = timing.compiled(solver, 1)
        budgets = map(int, np.geomspace(20, 3000, 25))
        enough = next(most for most in budgets if error(program(most)) < wanted)
        runs[name] = functools.partial(program, enough)
    (ours, seconds), (plain, plain_seconds) = timing.race(runs).values()
    print(
        f"a network, to an error of {wanted}: speed {plain_seconds / seconds:.2f} over solve, in "
        f"{ours.nfev} evaluations for its {plain.nfev}"
    )


def building(options):
    def residuals(x):
        return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])

    solvers = [
        lambda x: jaxcg.least_squares(residuals, x).x,
        lambda x: jaxcg.solve(lambda x: jnp.sum(residuals(x) ** 2), x).x,
    ]
    texts = (jax.jit(solver).lower(np.zeros(10)).as_text() for solver in solvers)
    pattern = r'= (?:"?stablehlo\.(?!constant)|call |chlo\.)'
    ours, plain = (len(re.findall(pattern, text)) for text in texts)
    ratios = []
    for _ in range(5):
        times = [jax.clear_caches() or timing.compiled(run, np.zeros(10))[1] for run in solvers]
        ratios.append(times[0] / times[1])
    print(
        f"over solve: operations {ours / plain:.2f}, time to build {statistics.median(ratios):.2f}"
    )


def main():
    parts = {part.__name__: part for part in (fits, nist, million, network, building)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}")
    parser.add_argument("--nist", type=Path, help="the folder of NIST's files")
    parser.add_argument("--seed", type=int, default=0, help="other data, starts and units")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in options.parts or [name for name in parts if name != "nist" or options.nist]:
        parts[name](options)


if __name__ == "__main__":
    main()
