"""Derivatives of a minimiser, by the implicit function theorem and without forming a Hessian.

At a minimum `∇f(x, θ) = 0`, so `H dx = −(∂∇f/∂θ) dθ`. Where that does not hold or does not
determine `dx`, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree, combine, dot
from jaxcg._problem.objective import Objective, Point


def differentiable(objective: Objective, solution: Point, success: Array) -> Point:
    """`solution` itself, with derivatives in the objective's constants."""
    return _attach(objective.evaluate, objective.constants, solution, success)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(evaluate: Any, constants: list[Any], solution: Point, success: Array) -> Point:
    return solution


@_attach.defjvp
def _attach_jvp(evaluate: Any, primals: Any, tangents: Any) -> tuple[Point, Point]:
    constants, _, success = primals
    solution = _attach(evaluate, *primals)  # not the bare value, so that higher orders are right
    x = solution.x

    # At fixed x. By the envelope theorem, this is already the whole change of the minimum.
    _, direct = jax.jvp(lambda c: evaluate(c, x), (constants,), (tangents[0],))
    dx = _solve_hessian(lambda x: evaluate(constants, x).g, x, combine((-1, direct.g)))
    _, through_x = jax.jvp(lambda x: evaluate(constants, x).aux, (x,), (dx,))

    def if_solved(*parts: Array) -> Array:
        if parts[0].dtype == jax.dtypes.float0:
            return parts[0]
        return combine(*((jnp.where(success, 1.0, jnp.nan), part) for part in parts))

    return solution, Point(
        x=jax.tree.map(if_solved, dx),
        fun=if_solved(direct.fun),
        g=vectors.zeros_like(solution.g),
        aux=jax.tree.map(if_solved, direct.aux, through_x),
    )


def _solve_hessian(gradient: Callable[[Tree], Tree], x: Tree, b: Tree) -> Tree:
    """`H⁻¹b`, itself differentiable; NaN unless `H` is positive definite."""

    # JAX transposes complex maps without conjugating, so it is conj(H·) that is symmetric.
    def symmetric(v: Tree) -> Tree:
        return optax.tree.conj(jax.jvp(gradient, (x,), (v,))[1])

    def solve(operator: Callable[[Tree], Tree], rhs: Tree) -> Tree:
        def hessian(v: Tree) -> Tree:
            return optax.tree.conj(operator(v))

        solution, solved = _linear_cg(hessian, optax.tree.conj(rhs))
        # A singular system can be solvable for this right-hand side, but not for a random one.
        _, regular = _linear_cg(hessian, _random_like(rhs))
        return combine((jnp.where(solved & regular, 1.0, jnp.nan), solution))

    # JAX transposes a linear solve only if every leaf of its right-hand side is a tangent, and a
    # leaf whose gradient ignores the constants is not. Adding a zero tangent makes it one.
    zero = sum(jnp.sum(0 * v).real.astype(jnp.float32) for v in jax.tree.leaves(b))
    b = jax.tree.map(lambda v: v + jnp.asarray(zero).astype(v.real.dtype).astype(v.dtype), b)
    return lax.custom_linear_solve(symmetric, optax.tree.conj(b), solve, symmetric=True)


def _random_like(tree: Tree) -> Tree:
    noise = optax.tree.random_like(jax.random.key(0), tree)
    return optax.tree.add(vectors.zeros_like(tree), noise)  # keeps the sharding


class _Iterate(NamedTuple):
    x: Tree
    residual: Tree
    direction: Tree
    rr: Array
    positive: Array
    steps: Array


def _linear_cg(hessian: Callable[[Tree], Tree], b: Tree) -> tuple[Tree, Array]:
    """`H⁻¹b`, and whether it was found with positive curvature all the way.

    `jax.scipy.sparse.linalg.cg` reports neither a miss nor negative curvature.
    """
    eps, size = vectors.epsilon(b), vectors.norm(b)
    b = combine((1 / jnp.where(size > 0, size, 1), b))
    most_steps = min(200 + 20 * vectors.dimension(b), 10**6)

    def goes_on(it: _Iterate) -> Array:
        return (it.rr > eps**1.7) & it.positive & (it.steps < most_steps)

    def step(it: _Iterate) -> _Iterate:
        image = hessian(it.direction)
        curvature = dot(it.direction, image)
        alpha = it.rr / curvature
        residual = combine((1, it.residual), (-alpha, image))
        rr = dot(residual, residual)
        x = combine((1, it.x), (alpha, it.direction))
        direction = combine((1, residual), (rr / it.rr, it.direction))
        return _Iterate(x, residual, direction, rr, curvature > 0, it.steps + 1)

    first = _Iterate(vectors.zeros_like(b), b, b, dot(b, b), jnp.array(True), jnp.int32(0))
    last = lax.while_loop(goes_on, step, first)
    # The recurrence goes on shrinking after the true residual has stopped.
    error = vectors.norm(vectors.subtract(hessian(last.x), b))
    return combine((size, last.x)), last.positive & (error <= 10 * eps**0.5)
