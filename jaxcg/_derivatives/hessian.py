"""Solving with the Hessian of `f`, from its products with vectors alone, in any units."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._derivatives import krylov
from jaxcg._tracing import modes

# Rows within this factor of the largest count as balanced. Each round halves the logarithm of what
# is left, so this many rounds balance any that a float can hold, twice.
_BALANCED, _MOST_ROUNDS = 4, 24
# The size of a row is the largest that so many random vectors show: one alone may miss it.
_PROBES = 4


def solve(
    gradient: Callable[[Tree], Tree],
    x: Tree,
    b: Tree,
    success: Array,
    definite: bool,
    solver: Any = None,
) -> Tree:
    """`H⁻¹b`, itself differentiable; NaN unless the run succeeded and the system has a solution.

    A symmetry of `f` makes `H` singular, but a loss that does not feel it still has a derivative.
    A `solver`, `(H, b, wanted) -> (x, solved)`, takes the place of the scaled Krylov method.
    """

    # JAX transposes complex maps without conjugating, so it is conj(H·) that is symmetric.
    symmetric = linearised(lambda x: optax.tree.conj(gradient(x)), x)

    def forward(operator: Callable[[Tree], Tree], rhs: Tree) -> Tree:
        def hessian(v: Tree) -> Tree:
            return optax.tree.conj(operator(v))

        if solver is not None:
            solution, solved = solver(hessian, optax.tree.conj(rhs), success)
            return combine((jnp.where(solved, 1.0, jnp.nan), solution))

        def balanced(v: Tree) -> Tree:
            return _scaled(scales, hessian(_scaled(scales, v)))

        first = vectors.ones_like(rhs)
        if not definite:  # the curvature sets the units of x, and those the multipliers'
            first = (first[0], vectors.zeros_like(first[1]))
        scales = _equilibrated(hessian, first)
        solution, solved = krylov.solve(
            balanced, _scaled(scales, optax.tree.conj(rhs)), success, definite
        )
        return combine((jnp.where(solved, 1.0, jnp.nan), _scaled(scales, solution)))

    def backward(operator: Callable[[Tree], Tree], rhs: Tree) -> Tree:
        return optax.tree.where(vectors.largest(rhs) == 0, rhs, forward(operator, rhs))

    # JAX transposes a linear solve only if every leaf of its right-hand side is a tangent, and a
    # leaf whose gradient ignores the constants is not. Adding a zero tangent makes it one.
    zero = sum(jnp.sum(0 * v).real.astype(jnp.float32) for v in jax.tree.leaves(b))
    b = jax.tree.map(lambda v: v + jnp.asarray(zero).astype(v.real.dtype).astype(v.dtype), b)
    return lax.custom_linear_solve(symmetric, optax.tree.conj(b), forward, backward, symmetric=True)


def linearised(gradient: Callable[[Tree], Tree], x: Tree) -> Callable[[Tree], Tree]:
    """The derivative of a gradient. It is symmetric, so either mode of differentiation serves."""
    return modes.linearised(gradient, x, is_symmetric=True)[1]


def _scaled(scales: Tree, v: Tree) -> Tree:
    return entrywise(jnp.multiply, scales, v)


def _equilibrated(hessian: Callable[[Tree], Tree], first: Tree) -> Tree:
    """A diagonal `D` that gives the rows of `DHD` one size: Ruiz's iteration, on random probes.

    Entries that are 0 in the `first` diagonal, or that the others do not reach, wait until those
    are balanced. A KKT matrix has many balanced forms, and in most its Hessian is lost.
    """

    def rescale(carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        scales, _, count = carry
        reached = _row_sizes(hessian, scales, count)
        top = vectors.largest(_scaled(scales, reached))
        is_first, top = (count == 0) & (top > 0), jnp.where(top > 0, top, 1)

        def has(test: Callable[..., Array]) -> Array:
            flags = entrywise(
                lambda *v: test(*v).astype(v[0].dtype), scales, reached, scalars=[top]
            )
            return vectors.largest(flags) > 0

        def is_small(scale: Array, row: Array, top: Array) -> Array:
            return (scale * row > 0) & (_BALANCED * scale * row < top)

        is_balanced = ~has(is_small)
        is_last = is_balanced & ~has(lambda scale, row, _: (scale == 0) & (row > 0))

        def rescaled(scale: Array, row: Array, top: Array, *flags: Array) -> Array:
            is_first, is_balanced, is_last = (flag > 0 for flag in flags)
            own = scale / jnp.sqrt(jnp.where(is_small(scale, row, top), scale * row, top))
            joined = jnp.where(row > 0, jnp.sqrt(top) / row, is_last.astype(row.dtype))
            own = jnp.where(is_first & (row == 0), 0, own)
            return jnp.where(is_balanced & (scale == 0), joined, own)

        new = entrywise(rescaled, scales, reached, scalars=[top, is_first, is_balanced, is_last])
        waits = has(lambda scale, row, _: (scale == 0) | ((row == 0) & is_first))
        return new, ~is_balanced | waits, count + 1

    start = (first, jnp.ones((), bool), jnp.int32(0))
    scales = shards.while_loop(lambda c: c[1] & (c[2] < _MOST_ROUNDS), rescale, start)[0]
    return entrywise(lambda v: jnp.where(v == 0, 1, v), scales)


def _row_sizes(hessian: Callable[[Tree], Tree], scales: Tree, count: Array) -> Tree:
    """Those of `HD`, from random vectors that differ with the `count`."""

    def probe(carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        rows, k = carry
        signs = entrywise(lambda v: v / 4 + jnp.sign(v), vectors.random_like(scales, k + 1))
        image = hessian(_scaled(scales, signs))
        return entrywise(lambda a, b: jnp.maximum(a, jnp.abs(b)), rows, image), k + 1

    first = (vectors.zeros_like(scales), _PROBES * count)
    return shards.while_loop(lambda c: c[1] < _PROBES * (count + 1), probe, first)[0]
