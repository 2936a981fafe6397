"""Solving with the Hessian of `f`, from its products with vectors alone, in any units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import shards, vectors, xla
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._problem import krylov

# Rows within this factor of the largest count as balanced. Each round halves the logarithm of what
# is left, so this many rounds balance any that a float can hold.
_BALANCED, _MOST_ROUNDS = 4, 12
# The size of a row is the largest that so many random vectors show: one alone may miss it.
_PROBES = 4


def solve(
    gradient: Callable[[Tree], Tree], x: Tree, b: Tree, success: Array, definite: bool
) -> Tree:
    """`H⁻¹b`, itself differentiable; NaN unless the run succeeded and the system has a solution.

    A symmetry of `f` makes `H` singular, but a loss that does not feel it still has a derivative.
    """

    # JAX transposes complex maps without conjugating, so it is conj(H·) that is symmetric.
    symmetric = linearised(lambda x: optax.tree.conj(gradient(x)), x)

    def forward(operator: Callable[[Tree], Tree], rhs: Tree) -> Tree:
        def hessian(v: Tree) -> Tree:
            return optax.tree.conj(operator(v))

        def balanced(v: Tree) -> Tree:
            return _scaled(scales, hessian(_scaled(scales, v)))

        scales = _equilibrated(hessian, vectors.random_like(rhs))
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
    equations = xla.equations(jax.make_jaxpr(gradient)(x))
    if any(equation.primitive.name == "custom_vjp_call" for equation in equations):
        pullback = jax.vjp(gradient, x)[1]
        return lambda v: pullback(v)[0]
    return jax.linearize(gradient, x)[1]


def _scaled(scales: Tree, v: Tree) -> Tree:
    return entrywise(jnp.multiply, scales, v)


def _equilibrated(hessian: Callable[[Tree], Tree], like: Tree) -> Tree:
    """A diagonal `D` that gives the rows of `DHD` one size: Ruiz's iteration, on random probes."""

    def rescale(carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        scales, _, count = carry

        def probe(carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
            rows, k = carry
            signs = entrywise(lambda v: v / 4 + jnp.sign(v), vectors.random_like(like, k + 1))
            image = _scaled(scales, hessian(_scaled(scales, signs)))
            return entrywise(lambda a, b: jnp.maximum(a, jnp.abs(b)), rows, image), k + 1

        first = (vectors.zeros_like(scales), _PROBES * count)
        rows, _ = shards.while_loop(lambda c: c[1] < _PROBES * (count + 1), probe, first)
        top = vectors.largest(rows)

        def small(row: Array, top: Array) -> Array:
            return ((row > 0) & (_BALANCED * row < top)).astype(row.dtype)

        def rescaled(scale: Array, row: Array, top: Array) -> Array:
            return scale / jnp.sqrt(jnp.where(small(row, top) > 0, row, top))

        goes_on = vectors.largest(entrywise(small, rows, scalars=[top])) > 0
        return entrywise(rescaled, scales, rows, scalars=[top]), goes_on, count + 1

    ones = vectors.ones_like(like)
    first = (ones, jnp.ones((), bool), jnp.int32(0))
    return shards.while_loop(lambda c: c[1] & (c[2] < _MOST_ROUNDS), rescale, first)[0]
