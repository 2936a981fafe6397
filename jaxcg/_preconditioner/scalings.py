"""Diagonals to start afresh from. Each changes with the unit of an unknown as it should."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.vectors import Tree, clip, dots, entrywise


def guessed(size: Tree, g: Tree) -> Tree:
    """A first diagonal: `x²`, as far as the gradient bears it out.

    A change of unit makes an entry of `x` large and its gradient small by the same factor. Random
    weights, coordinates and a tiny number meant as zero show no such link.
    """
    slope = entrywise(jnp.abs, g)
    known = entrywise(lambda x, g: jnp.sign(jnp.minimum(x, g)), size, slope)
    u, v = (entrywise(lambda v: jnp.log(v + jnp.finfo(v.dtype).tiny), w) for w in (size, slope))
    ku = entrywise(jnp.multiply, known, u)
    count, sum_u, sum_v, uu, uv = dots((known, known), (known, u), (known, v), (ku, u), (ku, v))
    mean = sum_u / jnp.maximum(count, 1)
    link = clip(6 * (mean * sum_v - uv) / (uu - mean * sum_u + 1e-3), 0.0, 2.0)

    def power(x: Array, u: Array, mean: Array, link: Array) -> Array:
        most = math.log(jnp.finfo(x.dtype).max) / 3
        return jnp.exp(clip(jnp.sign(x) * link * (u - mean), -most, most))

    return entrywise(power, size, u, scalars=(mean, link))


class Scalings(NamedTuple):
    """Two diagonals, and how far each unknown can move at a small cost."""

    by_size: Tree
    by_curvature: Tree
    lengths: Tree


def at(size: Tree, spacing: Tree, yy: Tree, g: Tree, span: Array, energy: Array) -> Scalings:
    """From the curvatures `yy` met so far, where the values of `f` have this `span`.

    `by_curvature` is their inverse, but no unknown gets more room than its slope needs to cross
    that span. `by_size` is `x²`, or near 0 the least distance that `f` can feel. Each of the
    `lengths` raises `f` by about `energy`.
    """

    def inverse(x: Array, yy: Array, g: Array, span: Array, energy: Array) -> Array:
        known = 1 / (yy + g * (g / span))
        guess = small(x) * jnp.where(x == 0, 1.0, x)
        return jnp.where(jnp.isfinite(known), known, guess * (guess / energy))

    def square(x: Array, inverse: Array, span: Array) -> Array:
        return x * (x / span) + float(jnp.finfo(x.dtype).eps) * inverse

    def length(x: Array, spacing: Array, inverse: Array, energy: Array) -> Array:
        return jnp.minimum(jnp.sqrt(energy * inverse), x + small(x)) + spacing

    by_curvature = entrywise(inverse, size, yy, g, scalars=(span, energy))
    return Scalings(
        entrywise(square, size, by_curvature, scalars=(span,)),
        by_curvature,
        entrywise(length, size, spacing, by_curvature, scalars=(energy,)),
    )


def small(like: Array) -> float:
    """The share of its size by which an unknown of no known curvature moves, as for differences."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3)
