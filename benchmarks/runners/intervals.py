"""Profile intervals beside iminuit's MINOS and lmfit's `conf_interval`, and the coverage of errors.

python benchmarks/run.py intervals [agreement coverage speed]
"""

import argparse
import functools
import warnings

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
from iminuit import Minuit
from problems.fit_list import FITS

import jaxcg
from runners import timing

LEVEL = 0.6827


def by_minos(residuals, x0):
    minuit = Minuit(lambda p: float(np.sum(np.square(residuals(p)))), x0)
    minuit.migrad().minos()
    ends = np.array([(error.lower, error.upper) for error in minuit.merrors.values()])
    return np.array(minuit.values) + ends.T


def by_lmfit(residuals, x0):
    start = lmfit.create_params(**{f"p{k}": v for k, v in enumerate(x0)})
    fitter = lmfit.Minimizer(
        lambda p: np.asarray(residuals(np.array([*p.valuesdict().values()]))), start
    )
    found = lmfit.conf_interval(fitter, fitter.leastsq(), sigmas=[LEVEL], min_rel_change=1e-5)
    return np.array([(ends[0][1], ends[-1][1]) for ends in found.values()]).T


def agreement():
    """Ten models of three parameters, with ten times their usual noise, which skews some."""
    fits = [fit._replace(noise=10 * fit.noise) for fit in FITS.values() if len(fit.truth) == 3][:10]
    data, points = [fit.data(np.random.default_rng(0)) for fit in fits], max(len(v.t) for v in fits)

    def weighted(fit, y, p):
        return (fit.model(p, fit.t) - y) / (fit.noise * y.std())

    models = [functools.partial(weighted, *pair) for pair in zip(fits, data, strict=True)]
    padded = [lambda p, r=r: jnp.pad(v := r(p), (0, points - len(v))) for r in models]
    for covariance, peer in (("absolute", by_minos), (True, by_lmfit)):
        gaps, skews = [], []
        for k, fit in enumerate(fits):
            result = jaxcg.least_squares(
                lambda p, k: jax.lax.switch(k, padded, p),
                np.array(fit.truth, float),
                args=(np.int32(k),),
                covariance=covariance,
                profile=True,
            )
            ours, x = np.array(result.interval), np.array(result.x)
            theirs = peer(jax.jit(models[k]), x)
            gaps.append(np.max(np.abs(ours - theirs) / (ours[1] - ours[0])))
            skews.append(np.exp(np.abs(np.log((ours[1] - x) / (x - ours[0])))).max())
        print(
            f"{peer.__name__}: gaps over the width {np.round(gaps, 4)}; skews {np.round(skews, 1)}"
        )


def coverage(count=2000):
    rng, t, truth = np.random.default_rng(0), np.linspace(0, 4, 60), np.array([3, 0.7, 0.5])

    def residuals(p, y, weights):
        return weights * (p[0] * jnp.exp(-p[1] * t) + p[2] - y)

    noise, ones = 0.1 * rng.normal(size=(count, 60)), np.ones(60)
    outliers = 10 * rng.choice([-1, 0, 1], noise.shape, p=[0.025, 0.95, 0.025])
    cases = {
        "plain": (noise, ones, {}),
        "robust": (noise + outliers, ones, {"loss": "huber", "f_scale": 0.1345}),
        "sandwich": (noise * np.exp(t / 2 - 1), ones, {"covariance": "sandwich"}),
        "padded": (noise, 1.0 * (np.arange(60) % 4 == 0), {}),
        "profiled": (3 * noise, ones, {"profile": True}),
    }
    for label, (errors, weights, options) in cases.items():

        def ends(y, weights=weights, options=options):
            own = {"covariance": True} | options
            fit = jaxcg.least_squares(residuals, truth, args=(y, weights), **own)
            return fit.interval or (fit.x - fit.stderr, fit.x + fit.stderr)

        lower, upper = jax.jit(jax.vmap(ends))(residuals(truth, 0, 1) + errors)
        print(
            f"{label}: {np.mean((lower <= truth) & (truth <= upper), axis=0).round(3)}", flush=True
        )


def speed():
    rng, t = np.random.default_rng(0), np.linspace(-5, 5, 100)

    def spectra(p, xp):
        """Four, which share the places and the widths of two peaks."""
        peaks = xp.exp(-(((t[None] - p[:2, None]) / p[2:4, None]) ** 2) / 2)
        return (p[4:12].reshape(4, 2) @ peaks + p[12:, None]).ravel()

    def decay(p, xp):
        return p[0] * xp.exp(-p[1] * (t + 5)) + p[2]

    jobs = {
        "16 parameters": (
            spectra,
            np.array([-1, 1, 0.8, 1.1, *rng.uniform(1, 3, 8), 0, 0.1, 0.2, 0.3]),
            1,
        ),
        "1,000 fits": (decay, np.array([3, 0.7, 0.5]), 1000),
    }
    for label, (model, truth, count) in jobs.items():
        data = model(truth, np) + 0.1 * rng.normal(size=(count, len(model(truth, np))))

        def ours(y, model=model, truth=truth):
            options = {"covariance": "absolute", "profile": True}
            return jaxcg.least_squares(
                lambda p: (model(p, jnp) - y) / 0.1, truth, **options
            ).interval

        def peer(model=model, truth=truth, data=data):  # NumPy is its quickest way
            return [by_minos(lambda p, y=y: (model(p, np) - y) / 0.1, truth) for y in data]

        program, _ = timing.compiled(jax.vmap(ours), data)
        runs = {"ours": functools.partial(program, data), "peer": peer}
        (found, seconds), (expected, theirs) = timing.race(runs, 3, 1).values()
        gap = np.abs(np.stack(found, 1) - expected).max()
        print(
            f"{label}: speed {theirs / seconds:.1f} over MINOS; the largest gap {gap:.1e}",
            flush=True,
        )


def main():
    parts = {part.__name__: part for part in (agreement, coverage, speed)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
