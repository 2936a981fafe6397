"""The objectives of the race. Each is `f(x, *args)` in float64, with a start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    f: Callable[..., Any]
    x0: Any
    args: tuple = ()
    batched: bool = False  # whether x0 and args have a first axis of separate problems


def rosenbrock(n: int) -> Workload:
    """The chained Rosenbrock function: cheap, with a long curved valley."""

    def f(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Workload(f, jnp.tile(jnp.array([-1.2, 1.0]), n // 2))


def springs(n: int) -> Workload:
    """A loaded chain of stiffening springs: cheap, convex and ill-conditioned."""

    def f(x, load):
        stretch = jnp.diff(x)
        return jnp.sum(stretch**2 / 2 + stretch**4 / 4) + jnp.sum(1e-3 * x**2 - load * x)

    return Workload(f, jnp.zeros(n), (jnp.asarray(0.1 * np.random.default_rng(0).normal(size=n)),))


def denoising(side: int) -> Workload:
    """Smoothed total-variation denoising of a square image."""

    def f(x, noisy):
        down, right = jnp.diff(x, axis=0)[:, :-1], jnp.diff(x, axis=1)[:-1]
        return jnp.sum((x - noisy) ** 2) / 2 + 0.1 * jnp.sum(jnp.sqrt(down**2 + right**2 + 1e-3))

    wave = np.sin(np.linspace(0, 20, side))
    noise = np.random.default_rng(0).normal(size=(side, side))
    noisy = jnp.asarray((np.outer(wave, wave) > 0.2) + 0.1 * noise)
    return Workload(f, noisy, (noisy,))


def field(side: int) -> Workload:
    """A φ⁴ field on a periodic lattice, with a random source."""

    def f(x, source):
        kinetic = (x - jnp.roll(x, 1, 0)) ** 2 + (x - jnp.roll(x, 1, 1)) ** 2
        return jnp.sum(kinetic / 2 + 0.05 * x**2 + x**4 / 4 - source * x)

    source = jnp.asarray(0.1 * np.random.default_rng(0).normal(size=(side, side)))
    return Workload(f, jnp.zeros((side, side)), (source,))


def regression(rows: int, n: int) -> Workload:
    """Dense logistic regression on features of unequal scale: the objective is the whole cost."""

    def f(w, features, signs):
        return jnp.mean(jax.nn.softplus(-signs * (features @ w))) + 1e-4 * jnp.sum(w**2)

    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, n)) * np.logspace(0, -1, n)
    signs = np.sign(features @ rng.normal(size=n) + 2 * rng.logistic(size=rows))
    return Workload(f, jnp.zeros(n), (jnp.asarray(features), jnp.asarray(signs)))


def curve_fits(count: int) -> Workload:
    """Separate fits of a damped oscillation, four parameters each, to 40 noisy points."""
    t = np.linspace(0, 4, 40)

    def model(p):
        return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t) + p[3]

    def f(p, y):
        return jnp.sum((model(p) - y) ** 2)

    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.3, 1.5, -1], [3, 1, 2.5, 1], (count, 4))
    data = jax.vmap(model)(truth) + 0.05 * rng.normal(size=(count, len(t)))
    return Workload(f, jnp.tile(jnp.array([1.5, 0.5, 2.0, 0.0]), (count, 1)), (data,), batched=True)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "rosenbrock-100": lambda: rosenbrock(100),
    "rosenbrock-1000": lambda: rosenbrock(1000),
    "springs-20": lambda: springs(20),
    "springs-100": lambda: springs(100),
    "springs-1000": lambda: springs(1000),
    "springs-5000": lambda: springs(5000),
    "regression-4000x300": lambda: regression(4000, 300),
    "curve-fits-1024": lambda: curve_fits(1024),
    "denoising-1e6": lambda: denoising(1000),
    "field-1e6": lambda: field(1000),
}
