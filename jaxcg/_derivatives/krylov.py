"""Symmetric linear systems, from products with vectors. The rows must be of one size.

Each solver returns an `x` for a `b` of norm 1. `jax.scipy.sparse.linalg` has no MINRES, and its CG
neither stops at negative curvature nor keeps its best iterate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Tree, combine, dot

Operator = Callable[[Tree], Tree]


def solve(matrix: Operator, b: Tree, wanted: Array, definite: bool) -> tuple[Tree, Array]:
    """An `x` with `Ax = b`, if it is `wanted`; and whether it was found."""
    eps, size = vectors.epsilon(b), vectors.norm(b)
    b = combine((1 / jnp.where(size > 0, size, 1), b))
    most_steps = 200 + 20 * jnp.minimum(vectors.count(b, jnp.int32), 50_000)

    def goes_on(rr: Array, steps: Array) -> Array:
        return wanted & (rr > eps**1.7) & (steps < most_steps)

    x = (_cg if definite else _minres)(matrix, b, goes_on)
    # The recurrence goes on shrinking after the true residual has stopped.
    error = vectors.norm(vectors.subtract(matrix(x), b))
    return combine((size, x)), wanted & (error <= max(10 * eps**0.5, eps ** (1 / 3)))


def approximate(matrix: Operator, b: Tree, most_steps: int) -> Tree:
    """The best `x` that CG finds in so many steps, for a matrix that is positive semidefinite."""
    eps, size = vectors.epsilon(b), vectors.largest(b)
    b = combine((1 / jnp.where(size > 0, size, 1), b))
    return combine((size, _cg(matrix, b, lambda rr, steps: (rr > eps**1.7) & (steps < most_steps))))


class _Iterate(NamedTuple):
    x: Tree
    residual: Tree
    direction: Tree
    rr: Array
    positive: Array
    steps: Array
    best: tuple[Tree, Array]  # the `x` with the least `rr` so far, and that


def _cg(matrix: Operator, b: Tree, goes_on: Callable[[Array, Array], Array]) -> Tree:
    """Once only rounding is left in a null space, it diverges. So the best iterate counts."""

    def step(it: _Iterate) -> _Iterate:
        image = matrix(it.direction)
        curvature, dd = vectors.dots((it.direction, image), (it.direction, it.direction))
        positive, alpha = curvature > vectors.epsilon(b) * dd, it.rr / curvature
        residual = combine((1, it.residual), (-alpha, image))
        rr = dot(residual, residual)
        x = combine((1, it.x), (alpha, it.direction))
        direction = combine((1, residual), (rr / it.rr, it.direction))
        best = optax.tree.where(positive & (rr < it.best[1]), (x, rr), it.best)
        return _Iterate(x, residual, direction, rr, positive, it.steps + 1, best)

    zeros, bb = vectors.zeros_like(b), dot(b, b)
    first = _Iterate(zeros, b, b, bb, jnp.ones((), bool), jnp.int32(0), (zeros, bb))
    return shards.while_loop(lambda it: it.positive & goes_on(it.rr, it.steps), step, first).best[0]


class _Lanczos(NamedTuple):
    """Each pair holds the last but one and the last."""

    x: Tree
    v: tuple[Tree, Tree]
    w: tuple[Tree, Tree]
    cos: tuple[Array, Array]
    sin: tuple[Array, Array]
    beta: Array
    residual: Array  # its norm, with a sign
    steps: Array


def _minres(matrix: Operator, b: Tree, goes_on: Callable[[Array, Array], Array]) -> Tree:
    """Paige and Saunders' method, for an indefinite matrix."""

    def step(it: _Lanczos) -> _Lanczos:
        (v0, v), (w0, w), (c0, c), (s0, s) = it.v, it.w, it.cos, it.sin
        image = matrix(v)
        alpha = dot(v, image)
        image = combine((1, image), (-alpha, v), (-it.beta, v0))
        beta = jnp.sqrt(dot(image, image))
        # Givens rotations keep the tridiagonal matrix triangular.
        delta = c * alpha - c0 * s * it.beta
        pivot, above = jnp.hypot(delta, beta), s * alpha + c0 * c * it.beta
        cos, sin = delta / pivot, beta / pivot
        new = combine((1 / pivot, v), (-above / pivot, w), (-s0 * it.beta / pivot, w0))
        x = combine((1, it.x), (cos * it.residual, new))
        following = combine((jnp.where(beta > 0, 1 / beta, 0), image))
        return _Lanczos(
            x, (v, following), (w, new), (c, cos), (s, sin), beta, -sin * it.residual, it.steps + 1
        )

    zeros, size = vectors.zeros_like(b), jnp.sqrt(dot(b, b))
    zero, one = 0 * size, 0 * size + 1
    first = _Lanczos(
        zeros, (zeros, b), (zeros, zeros), (one, one), (zero, zero), zero, size, jnp.int32(0)
    )
    return shards.while_loop(lambda it: goes_on(it.residual**2, it.steps), step, first).x
