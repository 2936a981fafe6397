"""Diagonals to start afresh from. Each changes with the unit of an unknown as it should."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree, dots, entrywise


def guessed(x: Tree, g: Tree) -> Tree:
    """A first diagonal: `x²`, as far as the gradient bears it out.

    A change of unit makes an entry of `x` large and its gradient small by the same factor. Random
    weights, coordinates and a tiny number meant as zero show no such link.
    """
    known = entrywise(lambda x, g: ((x != 0) & (g != 0)).astype(x.dtype), x, g)
    size, ease = (entrywise(lambda v: jnp.log(jnp.where(v == 0, 1, jnp.abs(v))), v) for v in (x, g))
    masked = entrywise(jnp.multiply, known, size)
    count, a, b, aa, ab = dots(
        (known, known), (known, size), (known, ease), (masked, size), (masked, ease)
    )
    mean = a / jnp.maximum(count, 1)
    link = jnp.clip(3 * (mean * b - ab) / (aa - mean * a + 1e-3), 0, 1)

    def square(x: Array, size: Array, mean: Array, link: Array) -> Array:
        most = jnp.log(jnp.finfo(x.dtype).max) / 3
        return jnp.exp(jnp.clip(jnp.where(x == 0, 0, 2 * link * (size - mean)), -most, most))

    return entrywise(square, x, size, scalars=(mean, link))


def by_curvature(yy: Tree, g: Tree, span: Array) -> Tree:
    """One over the curvature met so far, which errs on the long side for an unexplored unknown.

    No unknown is given more room than it needs to change `f` by `span` at its present slope.
    """

    def inverse(yy: Array, g: Array, span: Array) -> Array:
        return _in_range(1 / (yy + g * (g / span)))

    return entrywise(inverse, yy, g, scalars=(span,))


def by_size(x: Tree, inverse_curvature: Tree, span: Array) -> Tree:
    """`x²`; for an entry near 0, the square of the least distance that `f` can feel."""

    def square(x: Array, inverse: Array, span: Array) -> Array:
        return _in_range(x * (x / span) + jnp.finfo(x.dtype).eps * inverse)

    return entrywise(square, x, inverse_curvature, scalars=(span,))


def displacement(size: Tree, spacing: Tree, yy: Tree, energy: Array) -> Tree:
    """A fixed pseudo-random move, by which each unknown raises `f` by about `energy`.

    Where no curvature is known, it moves by `ε^(1/3)` of its size, or of 1 if that is 0.
    """

    def move(size: Array, spacing: Array, yy: Array, sign: Array, energy: Array) -> Array:
        small = float(jnp.finfo(size.dtype).eps) ** (1 / 3)
        known = jnp.sqrt(energy) / jnp.sqrt(yy)
        limited = jnp.where(size == 0, known, jnp.minimum(known, jnp.maximum(size, small)))
        length = jnp.where((yy > 0) & (known > 0), limited, small * jnp.where(size == 0, 1, size))
        return sign * jnp.maximum(length, 4 * spacing)

    return entrywise(move, size, spacing, yy, vectors.scrambled(size), scalars=(energy,))


def _in_range(diagonal: Array) -> Array:
    """An unknown with no evidence at all keeps the plain scale."""
    return jnp.where((diagonal > 0) & jnp.isfinite(diagonal), diagonal, 1)
