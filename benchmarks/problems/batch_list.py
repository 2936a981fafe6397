"""Batches of small problems. Each member has a start and data of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Batch(NamedTuple):
    residuals: Callable  # of the parameters and one member's data
    starts: Any
    data: Any
    bounds: Any = None

    def cost(self, p, y):
        return jnp.sum(self.residuals(p, y) ** 2) / 2


def fitted(model, low, high, start, count, noise, bounds=None):
    rng = np.random.default_rng(0)
    clean = np.asarray(model(rng.uniform(low, high, (count, len(low))).T[..., None]))
    data = jnp.asarray(clean + noise * rng.normal(size=clean.shape))
    return Batch(lambda p, y: model(p) - y, jnp.tile(jnp.array(start), (count, 1)), data, bounds)


def tiny(count=8192):
    t = np.linspace(0.2, 5, 9)

    def model(p):
        return p[0] - p[1] * jnp.exp(-t / p[2])

    return fitted(model, [0.8, 1.5, 0.7], [1.2, 2.2, 1.6], [1.0, 2.0, 1.0], count, 0.01)


def stragglers(count=2048):
    """Two decays, which are hard to tell apart in some members."""
    b = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0, 1.5])

    def model(p):
        return p[0] * (p[1] * jnp.exp(-b * p[2]) + (1 - p[1]) * jnp.exp(-b * p[3]))

    bounds = (jnp.array([0.0, 0, 4, 0]), jnp.array([2.0, 1, 100, 3]))
    low, high = [0.8, 0.0, 5, 0.5], [1.2, 0.4, 50, 2]
    return fitted(model, low, high, [1.0, 0.1, 20.0, 1.0], count, 0.02, bounds)


def peaks(points, count):
    t = np.linspace(-3, 3, points)

    def model(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]

    return fitted(model, [1, -0.5, 0.5, 0], [3, 0.5, 1, 0.5], [2.0, 0.1, 0.8, 0.2], count, 0.05)


def shared_design(count=256):
    rng = np.random.default_rng(0)
    design = jnp.asarray(rng.normal(size=(1000, 30)) / 30**0.5)
    data = np.tanh(rng.normal(size=(count, 30)) @ design.T) + 0.1 * rng.normal(size=(count, 1000))
    return Batch(lambda w, y: jnp.tanh(design @ w) - y, jnp.zeros((count, 30)), jnp.asarray(data))


BATCHES = {
    "tiny": tiny,
    "stragglers": stragglers,
    "50-points": lambda: peaks(50, 2048),
    "500-points": lambda: peaks(500, 512),
    "shared-design": shared_design,
}
