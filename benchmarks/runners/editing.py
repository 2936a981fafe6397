"""What a user waits for in a notebook: the first call, an edit of the model, and a repeated call.

python benchmarks/run.py editing
"""

import itertools
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jaxcg
from runners import timing

TERMS = (jnp.sin, jnp.cos, jnp.sqrt, jnp.tanh, jnp.log1p, jnp.arctan, jnp.square, jnp.cbrt)
SIZES = (3, 4, 4, 5, 5, 6, 7, 6, 4, 3)


def residuals_of(edit, n, points=200):
    """A decay with `n - 2` linear terms, which differ with each `edit`."""
    t = np.linspace(0.1, 5, points)
    y = 3 * np.exp(-0.7 * t) + 0.02 * np.random.default_rng(0).normal(size=points)
    terms = [*itertools.islice(itertools.cycle(TERMS), edit, edit + n - 2)]
    return lambda p: (
        p[0] * jnp.exp(-p[1] * t) + sum(p[2 + k] * g(t) for k, g in enumerate(terms)) - y
    )


def likelihood(residuals):
    return lambda p: jnp.sum(jnp.log1p((residuals(p) / 0.05) ** 2))


def start(n):
    return np.array([2, 1, *[0.0] * (n - 2)])


def seconds(call):
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def fit(r, x0):
    return jaxcg.least_squares(r, x0, covariance=True).stderr


def fit_by_peer(r, x0):
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    x = optimistix.least_squares(lambda p, _: r(p), solver, jnp.asarray(x0), throw=False).value
    return jax.jit(jax.jacfwd(r))(x)


def solve(r, x0):
    return jaxcg.solve(likelihood(r), x0).x


def solve_by_peer(r, x0):
    f, solver = likelihood(r), optimistix.BFGS(1e-8, 1e-8)
    return optimistix.minimise(lambda p, _: f(p), solver, jnp.asarray(x0), throw=False).value


def edits(label, ours, peer, alone):
    def ten(solver):
        return [
            seconds(lambda k=k, n=n: solver(residuals_of(k, n), start(n)))
            for k, n in enumerate(SIZES)
        ]

    times, theirs, bare = map(ten, (ours, peer, alone))
    shorter = seconds(lambda: ours(residuals_of(9, 3, 199), start(3)))
    ratio = statistics.median(a / b for a, b in zip(times[1:], bare[1:], strict=True))
    print(
        f"{label}: the first call {times[0]:.1f} s; an edit {statistics.median(times[1:]):.2f} s, "
        f"{ratio:.1f} times its derivatives alone; one point fewer {shorter:.2f} s; ten edits "
        f"{sum(times):.1f} s, and optimistix {sum(theirs):.1f} s",
        flush=True,
    )


def repeats():
    def f(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    x0, r = np.zeros(60), residuals_of(0, 3)
    gradient, update = jax.jit(jax.value_and_grad(f)), jax.jit(lambda x, v, g: (x - 0 * g, v > 0))

    def bare(x=x0):
        for _ in range(280):
            x, goes_on = update(x, *gradient(x))
            bool(goes_on)

    runs = {most: lambda most=most: jaxcg.solve(f, x0, maxfev=most).x for most in (20, 300)}
    runs |= {"bare": bare, "fit": lambda: fit(r, start(3))}
    timing.race(runs, rounds=1)
    short, long, floor, whole = (1e3 * time for _, time in timing.race(runs, 31).values())
    print(
        f"repeated: 20 passes {short:.1f} ms, 300 passes {long:.1f} ms, a fit with error bars "
        f"{whole:.1f} ms; a pass costs {(long - short) / floor:.1f} times two bare calls and a read"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    edits("a fit", fit, fit_by_peer, lambda r, x0: (jax.jit(r)(x0), jax.jit(jax.jacfwd(r))(x0)))
    edits(
        "a likelihood",
        solve,
        solve_by_peer,
        lambda r, x0: jax.jit(jax.value_and_grad(likelihood(r)))(x0),
    )
    repeats()
