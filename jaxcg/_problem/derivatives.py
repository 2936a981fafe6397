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
from jax.custom_derivatives import SymbolicZero

from jaxcg._base import shards, vectors, xla
from jaxcg._base.box import Box
from jaxcg._base.vectors import Tree, combine, dot
from jaxcg._problem.objective import Objective, Point


def differentiable(objective: Objective, solution: Point, success: Array) -> Point:
    """`solution` itself, with derivatives in the objective's constants."""
    return _attach(*_explicit(objective), solution, success)


def _explicit(objective: Objective) -> tuple[Callable[[list[Any], Tree], Point], list[Any]]:
    """`(constants, x) -> Point`, and the constants."""
    constants, structure = jax.tree.flatten(objective)
    return lambda constants, x: jax.tree.unflatten(structure, constants)(x), constants


def in_box(objective: Objective, box: Box, solution: Point, success: Array) -> Point:
    """The same within bounds: a held unknown follows its bound, and the rest stay stationary."""
    x, g, fixed = lax.stop_gradient((solution.x, solution.g, box))

    def side(low: Array, high: Array, x: Array, g: Array) -> Array:
        on_low, on_high = x.real == low, x.real == high
        return jnp.where(
            on_high & (g.real < 0), 1, jnp.where(on_low & ((g.real > 0) | on_high), -1, 0)
        )

    def place(side: Array, low: Array, high: Array, free: Array) -> Array:
        return jnp.where(side == 0, free, jnp.where(side < 0, low, high).astype(free.dtype))

    sides = jax.tree.map(side, *fixed, x, g)
    extras, structure = jax.tree.flatten((sides, box))
    as_traced, constants = _explicit(objective)
    own = len(constants)

    def evaluate(constants: list[Any], u: Tree) -> Point:
        sides, box = jax.tree.unflatten(structure, constants[own:])
        point = as_traced(constants[:own], jax.tree.map(place, sides, *box, u))
        # A held unknown gets a row of the identity in the Hessian.
        return point._replace(
            g=jax.tree.map(lambda s, g, u: jnp.where(s == 0, g, u), sides, point.g, u)
        )

    point = _attach(evaluate, [*constants, *extras], solution, success)
    # It adds 0, whose derivative is NaN after a failure.
    placed = jax.tree.map(place, sides, *box, x)
    return point._replace(x=combine((1, placed), (1, vectors.subtract(point.x, x))))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(evaluate: Any, constants: list[Any], solution: Point, success: Array) -> Point:
    return solution


def _attach_jvp(evaluate: Any, primals: Any, tangents: Any) -> tuple[Point, Point]:
    constants, _, success = primals
    solution = _attach(evaluate, *primals)  # not the bare value, so that higher orders are right
    x = solution.x
    # Fixed data may have an infinite derivative, which even a tangent of 0 would turn into NaN.
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

    def at_fixed_x(changed: dict[int, Any]) -> Point:
        return evaluate([changed.get(i, v) for i, v in enumerate(constants)], x)

    # By the envelope theorem, this is already the whole change of the minimum.
    _, direct = jax.jvp(at_fixed_x, ({i: constants[i] for i in moving},), (moving,))
    dx = _solve_hessian(lambda x: evaluate(constants, x).g, x, combine((-1, direct.g)), success)
    _, through_x = jax.jvp(lambda x: evaluate(constants, x).aux, (x,), (dx,))

    def total(direct: Array, through_x: Array) -> Array:
        return (
            direct if direct.dtype == jax.dtypes.float0 else _if_solved(success, direct) + through_x
        )

    aux = jax.tree.map(total, direct.aux, through_x)
    return solution, Point(dx, _if_solved(success, direct.fun), vectors.zeros_like(solution.g), aux)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _if_solved(success: Array, tangent: Array) -> Array:
    """The tangent, or NaN. In reverse, a value that nothing uses spoils no other's derivative."""

    def forward(_: Any, v: Array) -> Array:
        return combine((jnp.where(success, 1.0, jnp.nan), v))

    def backward(_: Any, v: Array) -> Array:
        return jnp.where(v == 0, v, forward(_, v))

    return lax.custom_linear_solve(lambda v: v, tangent, forward, backward)


def _solve_hessian(gradient: Callable[[Tree], Tree], x: Tree, b: Tree, success: Array) -> Tree:
    """`H⁻¹b`, itself differentiable; NaN unless the run succeeded and `H` is positive definite."""

    # JAX transposes complex maps without conjugating, so it is conj(H·) that is symmetric.
    symmetric = _linearised(lambda x: optax.tree.conj(gradient(x)), x)

    def solve(operator: Callable[[Tree], Tree], rhs: Tree) -> Tree:
        def hessian(v: Tree) -> Tree:
            return optax.tree.conj(operator(v))

        solution, solved = _linear_cg(hessian, optax.tree.conj(rhs), success)
        # A singular system can be solvable for this right-hand side, but not for a random one.
        _, regular = _linear_cg(hessian, _random_like(rhs), success)
        return combine((jnp.where(solved & regular, 1.0, jnp.nan), solution))

    def backward(operator: Callable[[Tree], Tree], rhs: Tree) -> Tree:
        return optax.tree.where(vectors.largest(rhs) == 0, rhs, solve(operator, rhs))

    # JAX transposes a linear solve only if every leaf of its right-hand side is a tangent, and a
    # leaf whose gradient ignores the constants is not. Adding a zero tangent makes it one.
    zero = sum(jnp.sum(0 * v).real.astype(jnp.float32) for v in jax.tree.leaves(b))
    b = jax.tree.map(lambda v: v + jnp.asarray(zero).astype(v.real.dtype).astype(v.dtype), b)
    return lax.custom_linear_solve(symmetric, optax.tree.conj(b), solve, backward, symmetric=True)


def _linearised(gradient: Callable[[Tree], Tree], x: Tree) -> Callable[[Tree], Tree]:
    """The derivative of a gradient. It is symmetric, so either mode of differentiation serves."""
    equations = xla.equations(jax.make_jaxpr(gradient)(x))
    if any(equation.primitive.name == "custom_vjp_call" for equation in equations):
        pullback = jax.vjp(gradient, x)[1]
        return lambda v: pullback(v)[0]
    return jax.linearize(gradient, x)[1]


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


def _linear_cg(hessian: Callable[[Tree], Tree], b: Tree, wanted: Array) -> tuple[Tree, Array]:
    """`H⁻¹b`, and whether it was found with positive curvature all the way.

    `jax.scipy.sparse.linalg.cg` reports neither a miss nor negative curvature.
    """
    eps, size = vectors.epsilon(b), vectors.norm(b)
    b = combine((1 / jnp.where(size > 0, size, 1), b))
    most_steps = 200 + 20 * jnp.minimum(vectors.count(b, jnp.int32), 50_000)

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

    first = _Iterate(vectors.zeros_like(b), b, b, dot(b, b), wanted, jnp.int32(0))
    last = shards.while_loop(goes_on, step, first)
    # The recurrence goes on shrinking after the true residual has stopped.
    error = vectors.norm(vectors.subtract(hessian(last.x), b))
    return combine((size, last.x)), last.positive & (error <= 10 * eps**0.5)
