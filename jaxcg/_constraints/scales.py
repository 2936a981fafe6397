"""The size of each row: how much it changes as the unknowns move by their own sizes."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, entrywise
from jaxcg._constraints.lagrangian import Terms
from jaxcg._constraints.rows import Rows
from jaxcg._space.space import Space

# Without a Jacobian, its products with random vectors give the norms of its rows. The more rows
# there are, the more products it takes for none to come out near 0 by chance.
_FEWEST_SAMPLES, _MOST_SAMPLES = 4, 16


def of_rows(space: Space, rows: Rows, terms: Terms, x: Tree, size: Tree) -> tuple[Array, Array]:
    """Their sizes, and those of their terms, which set their rounding."""
    if terms.jacobian is not None:
        layout, jacobian = Flattener(x), _finite(terms.jacobian)
        norms = jnp.sqrt(xla.times_matrix(layout.flatten(size) ** 2, jacobian**2))
        return norms, jnp.abs(terms.c) + xla.times_matrix(jnp.abs(layout.flatten(x)), jacobian)
    norms, curvatures = _sampled(space, rows, x, size)
    # A row such as the length of a short link is linear only over a small part of that move. A
    # descent that has no Jacobian and strays beyond it does not find its way back.
    to_limit = jnp.minimum(jnp.abs(terms.c - rows.lower), jnp.abs(terms.c - rows.upper))
    linear = norms * (norms / curvatures) + to_limit
    return jnp.fmin(norms, linear), jnp.abs(terms.c) + _finite(rows.push(x, x)) + norms


def _sampled(space: Space, rows: Rows, x: Tree, size: Tree) -> tuple[Array, Array]:
    """The norm of each row's gradient, and that of its Hessian, in units of the `size`."""
    zeros, count = jnp.zeros_like(rows.lower), min(_FEWEST_SAMPLES * len(rows.lower), _MOST_SAMPLES)
    step = jnp.asarray(vectors.epsilon(x) ** 0.25, zeros.dtype)

    def move(seed: Array | int) -> Tree:
        return entrywise(jnp.multiply, size, vectors.random_like(x, seed))

    def add(seed: Array, carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        (u, slopes, bends), v = carry, move(seed)
        here, there = rows.push(x, v), rows.push(space.retract(x, u, step), v)
        return v, jnp.hypot(slopes, _finite(here)), jnp.hypot(bends, _finite(there - here))

    _, slopes, bends = jax.lax.fori_loop(0, count, add, (move(count), zeros, zeros))
    return slopes / count**0.5, bends / (step * count**0.5)


def _finite(derivatives: Array) -> Array:
    return jnp.nan_to_num(jnp.abs(derivatives), posinf=0)
