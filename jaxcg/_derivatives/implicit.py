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

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree, combine
from jaxcg._derivatives import hessian
from jaxcg._problem.objective import Point
from jaxcg._space import charts
from jaxcg._space.space import Space


class _Equation(NamedTuple):
    """`∇f = 0`, in the coordinates `u` of a chart. Both functions take `(constants, u)`."""

    evaluate: Callable[[list[Any], Tree], Point]
    normal: Callable[[list[Any], Tree], Tree] | None  # the part of u that f does not depend on
    curved: tuple[int, ...]  # the leaves on manifolds
    definite: bool  # whether the solution is a minimum, and not the saddle of a Lagrangian


def differentiable(
    objective: Callable[[Tree], Point],
    space: Space,
    solution: Point,
    success: Array,
    definite: bool = True,
    solver: Any = None,
) -> Point:
    """`solution` itself, with derivatives in the constants of the objective and of the space.

    A `solver` is a pytree that can be called as `hessian.solve` says.
    """
    if not space.is_constrained:
        constants, structure = jax.tree.flatten(objective)
        plain = _Equation(lambda c, x: jax.tree.unflatten(structure, c)(x), None, (), definite)
        return _attach(plain, _as_jax_arrays(constants), solution, (success, solver))

    x, g, fixed = lax.stop_gradient((solution.x, solution.g, space))
    chart = charts.around(fixed, x, g)
    centre = chart.centre
    # A gradient may not be finite on a boundary, so f is looked at from just inside.
    inward = vectors.subtract(fixed.interior(x, jnp.ones((), bool)), x)
    constants, structure = jax.tree.flatten((objective, space, chart, inward))

    def evaluate(constants: list[Any], u: Tree) -> Point:
        objective, space, chart, inward = jax.tree.unflatten(structure, constants)
        x, pull_back = jax.vjp(lambda u: charts.place(space, chart, u), u)
        point = objective(combine((1, x), (1, inward)))
        return point._replace(x=u, g=optax.tree.conj(pull_back(optax.tree.conj(point.g))[0]))

    def normal(constants: list[Any], u: Tree) -> Tree:
        _, space, chart, _ = jax.tree.unflatten(structure, constants)
        return charts.normal_part(space, chart, u)

    equation = _Equation(evaluate, normal, space.curved_leaves(), definite)
    point = _attach(
        equation, _as_jax_arrays(constants), solution._replace(x=centre), (success, solver)
    )
    # Both differences are 0. The second has a NaN derivative after a failure, even at a bound.
    placed, moved = charts.place(space, chart, point.x), vectors.subtract(point.x, centre)
    change = vectors.subtract(placed, lax.stop_gradient(placed))
    change = jax.tree.map(lambda v, x: jnp.where(jnp.isfinite(x), v, 0), change, placed)
    return point._replace(x=combine((1, x), (1, change), (0, moved)))


def _as_jax_arrays(constants: list[Any]) -> list[Any]:
    """Under `jit`, a `custom_jvp` fails on a NumPy array that `vmap` is mapping over."""
    return [jnp.copy(v) if isinstance(v, jax.Array) else v for v in constants]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(equation: _Equation, constants: list[Any], solution: Point, rest: Any) -> Point:
    return solution


def _attach_jvp(equation: _Equation, primals: Any, tangents: Any) -> tuple[Point, Point]:
    (constants, _, (success, solver)), evaluate = primals, equation.evaluate
    solution = _attach(equation, *primals)  # not the bare value, so that higher orders are right
    x = solution.x
    # Fixed data may have an infinite derivative, which even a tangent of 0 would turn into NaN.
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

    def at_fixed_x(changed: dict[int, Any]) -> Point:
        return evaluate([changed.get(i, v) for i, v in enumerate(constants)], x)

    # By the envelope theorem, this is already the whole change of the minimum.
    _, direct = jax.jvp(at_fixed_x, ({i: constants[i] for i in moving},), (moving,))
    gradient = _regular_gradient(equation, constants, x)
    dx = hessian.solve(gradient, x, combine((-1, direct.g)), success, equation.definite, solver)
    _, through_x = jax.jvp(lambda x: evaluate(constants, x).aux, (x,), (dx,))

    def total(direct: Array, through_x: Array) -> Array:
        return (
            direct if direct.dtype == jax.dtypes.float0 else _if_solved(success, direct) + through_x
        )

    aux = jax.tree.map(total, direct.aux, through_x)
    return solution, Point(dx, _if_solved(success, direct.fun), vectors.zeros_like(solution.g), aux)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _regular_gradient(equation: _Equation, constants: list[Any], u: Tree) -> Callable[[Tree], Tree]:
    """The gradient, with a spring on the normal coordinates, so that its derivative is regular."""
    normal, (leaves, structure) = equation.normal, jax.tree.flatten(u)
    if normal is None:
        return lambda u: equation.evaluate(constants, u).g
    stiffness: list[Any] = [1] * len(leaves)
    if equation.curved:  # no diagonal can part those from the others, so they must be as stiff
        fixed, at = lax.stop_gradient((constants, u))
        probes = enumerate(jax.tree.leaves(vectors.scrambled(at)))
        probe = [v if i in equation.curved else vectors.zeros_like(v) for i, v in probes]
        times = hessian.linearised(lambda u: optax.tree.conj(equation.evaluate(fixed, u).g), at)
        image = jax.tree.leaves(times(jax.tree.unflatten(structure, probe)))
        for i in equation.curved:
            stiffness[i] = vectors.largest(image[i])

    def gradient(u: Tree) -> Tree:
        parts = (
            jax.tree.leaves(v) for v in (equation.evaluate(constants, u).g, normal(constants, u))
        )
        sums = [combine((1, g), (k, v)) for k, g, v in zip(stiffness, *parts, strict=True)]
        return jax.tree.unflatten(structure, sums)

    return gradient


def _if_solved(success: Array, tangent: Array) -> Array:
    """The tangent, or NaN. In reverse, a value that nothing uses spoils no other's derivative."""

    def forward(_: Any, v: Array) -> Array:
        return combine((jnp.where(success, 1.0, jnp.nan), v))

    def backward(_: Any, v: Array) -> Array:
        return jnp.where(v == 0, v, forward(_, v))

    return lax.custom_linear_solve(lambda v: v, tangent, forward, backward)
