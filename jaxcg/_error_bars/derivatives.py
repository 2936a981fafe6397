"""The derivatives at a solution that its covariance comes from. Only this part runs user code."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import loops, shards, vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, combine
from jaxcg._derivatives import hessian
from jaxcg._descent.trials import usable
from jaxcg._error_bars.reasons import Reason
from jaxcg._space import charts
from jaxcg._space.space import Space

# The step of a difference is right after so many tries, even if the first is lost in rounding.
_REFINEMENTS = 3


class Solution(NamedTuple):
    """A minimum, and the functions that it is one of."""

    x: Tree
    jac: Tree  # that holds an unknown on its bound: with constraints, the Lagrangian's
    space: Space
    objective: Any  # with the Jacobian of a fit, or else the function whose Hessian counts
    held: Array | None  # the gradients of the active rows
    terms: Any = None  # for the sandwich of a likelihood: an objective with their Jacobian


class Curvature(NamedTuple):
    """In the coordinates of a chart, as flat arrays."""

    matrix: Array  # the Jacobian of a fit, transposed, or else the Hessian
    gradient: Array | None  # beside a Hessian
    misfit: Any  # beside a Jacobian
    motion: Array  # of x, with the coordinates
    scales: Array  # which give the matrix a unit diagonal
    held: Array | None
    reasons: Array  # of the unknowns that a bound holds
    scores: Array | None  # the Jacobian of the terms, transposed
    inward: Array  # a step off the bounds, by next to nothing


def at(solution: Solution, shift: Array) -> Curvature:
    """Those of a solution. A Hessian is taken after this `shift` of the coordinates."""
    space, x = solution.space.cast_for(solution.x), vectors.widen(solution.x)
    layout, chart = Flattener(x), charts.around(space, x, vectors.widen(solution.jac))
    # A gradient may not be finite on a boundary, so f is looked at from just inside.
    inward = vectors.subtract(space.interior(x, jnp.ones((), bool)), x)

    def place(u: Array) -> Array:
        return layout.flatten(charts.place(space, chart, layout.restore(u)))

    def evaluate(x: Array, objective: Any = solution.objective) -> Any:
        return objective(combine((1, layout.restore(x)), (1, inward)))

    def in_chart(transposed: Array) -> Array:
        return _times(motion.T, _or_zero(is_placed[:, None], transposed))

    def gradient(u: Array) -> Array:
        x, pull_back = jax.vjp(place, u)
        return _or_zero(moves, pull_back(_or_zero(is_placed, layout.flatten(evaluate(x).g)))[0])

    centre = layout.flatten(chart.centre)
    motion = jax.jacfwd(place)(centre)
    # A derivative by an unknown that stays where it is may not be finite, and does not count.
    is_placed, moves = (motion != 0).any(1), (motion != 0).any(0)
    own: tuple[Array, Any, Any]
    if solution.objective.has_jacobian:
        point = evaluate(layout.flatten(x))
        matrix = in_chart(point.jacobian)
        own, diagonal = (matrix, None, point.aux), jnp.sum(matrix**2, axis=1)
    else:
        matrix = _hessian(gradient, centre + shift, moves, charts.flat_bounds(space, x))
        own, diagonal = (matrix, gradient(centre), None), jnp.abs(jnp.diag(matrix))
    held = None if solution.held is None else in_chart(solution.held.T).T
    scores = solution.terms and in_chart(evaluate(layout.flatten(x), solution.terms).jacobian)
    is_held = jnp.zeros_like(centre, bool)
    if chart.sides is not None:
        is_held = layout.flatten(vectors.cast_like(chart.sides, x)) != 0
    scales, reasons = _scales(space, x, diagonal, held), held_reasons(space, x, is_held)
    return Curvature._make((*own, motion, scales, held, reasons, scores, layout.flatten(inward)))


def held_reasons(space: Space, x: Tree, is_held: Array) -> Array:
    """Whether each unknown is fixed, on a bound or neither."""
    lower, upper = charts.flat_bounds(space, x)
    held = jnp.where(lower == upper, np.int32(Reason.FIXED), np.int32(Reason.ON_A_BOUND))
    return jnp.where(is_held, held, np.int32(Reason.ESTIMATED))


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _or_zero(counts: Array, v: Array) -> Array:
    return jnp.where(counts, v, 0)


def _hessian(gradient: Callable[[Array], Array], u: Array, moves: Array, bounds: Any) -> Array:
    times = hessian.linearised(gradient, u)
    axes = shards.vary(jnp.eye(len(u), dtype=u.dtype), shards.varying(u))
    matrix = jax.lax.map(times, axes)  # one by one, in the memory of a single gradient
    counts = moves[:, None] & moves[None]
    matrix = loops.once_if(
        ~jnp.isfinite(_or_zero(counts, matrix)).all(),
        lambda _: jax.lax.map(functools.partial(_by_differences, gradient, u, bounds), axes),
        matrix,
    )
    return _or_zero(counts, matrix + matrix.T) / 2


def _by_differences(
    gradient: Callable[[Array], Array], u: Array, bounds: Any, axis: Array
) -> Array:
    """A column of the Hessian. A second derivative can be NaN where the first is fine, as t^1.5's.

    As in MINUIT, the step follows the curvature that it has found.
    """
    eps, value = vectors.epsilon(u), jnp.abs(vectors.dot(u, axis))

    def refined(_: Any, last: tuple[Array, Array]) -> tuple[Array, Array]:
        ends = jnp.stack([jnp.clip(u + sign * last[0] * axis, *bounds) for sign in (1, -1)])
        slopes = jax.lax.map(gradient, ends)
        column = (slopes[0] - slopes[1]) / vectors.dot(ends[0] - ends[1], axis)
        curvature = jnp.abs(jnp.sum(_or_zero(axis > 0, column)))
        step = eps ** (1 / 3) * jnp.fmin(jax.lax.rsqrt(curvature), last[0] / eps**0.75)
        return jnp.maximum(step, eps**0.5 * value), column

    first = eps ** (1 / 3) * usable(value, 1.0)
    return jax.lax.fori_loop(0, _REFINEMENTS, refined, (first, 0 * axis))[1]


def _scales(space: Space, x: Tree, diagonal: Array, held: Array | None) -> Array:
    """The entries of a leaf on a manifold share one, since some of them may not move at all.

    An unknown with no curvature of its own takes its reach in the rows that are `held`.
    """
    layout, curved = Flattener(x), space.curved_leaves()
    leaves, structure = jax.tree.flatten(layout.restore(diagonal))
    for i, size in enumerate(jax.tree.leaves(space.magnitude(x))):
        if i in curved:
            top = vectors.largest(vectors.entrywise(lambda d, s: d * s * s, leaves[i], size))
            leaves[i] = vectors.entrywise(lambda s, top: top / (s * s), size, scalars=[top])
    diagonal = layout.flatten(jax.tree.unflatten(structure, leaves))
    own = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
    if held is not None:
        reach = jnp.linalg.norm(held * own[None], axis=1, keepdims=True) / jnp.abs(held)
        own = jnp.where(own > 0, own, jnp.min(jnp.where(reach > 0, reach, jnp.inf), axis=0))
    return usable(own, usable(layout.flatten(space.magnitude(x)), 1.0))
