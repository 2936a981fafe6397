"""Five classic functions of global optimisation. Each start is one of those in the `mprp` paper."""

import jax.numpy as jnp
from jax import Array

from jaxcg.problems._andrei import staircase1
from jaxcg.problems._family import Family, indices


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def rastrigin(x: Array) -> Array:
    return 10 * len(x) + jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))


def schwefel(x: Array) -> Array:
    return 418.9829 * len(x) + jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def griewank(x: Array) -> Array:
    return 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(indices(x))))


FAMILIES = {
    "sphere": Family(sphere, 5),
    "schwefel_double_sum": Family(staircase1, 0.001),
    "rastrigin": Family(rastrigin, 2),
    # Unbounded below; this is the least value for |x| ≤ 500, at x = −420.9687.
    "schwefel": Family(schwefel, -200, lambda n: 1.27276e-5 * n),
    "griewank": Family(griewank, 25),
}
