"""The derivatives at a solution that its covariance comes from. Only this part runs user code."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, combine
from jaxcg._derivatives import hessian
from jaxcg._descent.trials import usable
from jaxcg._space import charts
from jaxcg._space.space import Space


class Solution(NamedTuple):
    """A minimum, and the functions that it is one of."""

    x: Tree
    jac: Tree  # that holds an unknown on its bound: with constraints, the Lagrangian's
    space: Space
    objective: Any  # with the Jacobian of a fit, or else the function whose Hessian counts
    held: Array | None  # the gradients of the active rows


class Derivatives(NamedTuple):
    """In the coordinates of a chart, as flat arrays."""

    matrix: Array  # the Jacobian of a fit, transposed, or else the Hessian
    gradient: Array | None  # beside a Hessian
    misfit: Any  # beside a Jacobian
    motion: Array  # of x, with the coordinates
    scales: Array  # which give the matrix a unit diagonal
    held: Array | None
    on_bound: Array  # but not fixed there
    inward: Array  # a step off the bounds, by next to nothing


def at(solution: Solution, shift: Array) -> Derivatives:
    """Those of a solution. A Hessian is taken after this `shift` of the coordinates."""
    space, x = solution.space.cast_for(solution.x), vectors.widen(solution.x)
    layout, chart = Flattener(x), charts.around(space, x, vectors.widen(solution.jac))
    # A gradient may not be finite on a boundary, so f is looked at from just inside.
    inward = vectors.subtract(space.interior(x, jnp.ones((), bool)), x)

    def place(u: Array) -> Array:
        return layout.flatten(charts.place(space, chart, layout.restore(u)))

    def evaluate(x: Array) -> Any:
        return solution.objective(combine((1, layout.restore(x)), (1, inward)))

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
        matrix = _times(motion.T, _or_zero(is_placed[:, None], point.jacobian))
        own, diagonal = (matrix, None, point.aux), jnp.sum(matrix**2, axis=1)
    else:
        matrix = _or_zero(moves[:, None] & moves[None], _hessian(gradient, centre + shift))
        own, diagonal = (matrix, gradient(centre), None), jnp.abs(jnp.diag(matrix))
    held = None if solution.held is None else _times(solution.held, motion)
    on_bound = jnp.zeros_like(centre, bool)
    if (box := charts.box_of(space)) is not None:
        is_free = jax.tree.map(
            lambda a, b, side: (a < b) & (side != 0), box.lower, box.upper, chart.sides
        )
        on_bound = layout.flatten(vectors.cast_like(is_free, x)) != 0
    scales = _scales(space, x, diagonal, held)
    return Derivatives._make((*own, motion, scales, held, on_bound, layout.flatten(inward)))


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _or_zero(counts: Array, v: Array) -> Array:
    return jnp.where(counts, v, 0)


def _hessian(gradient: Callable[[Array], Array], u: Array) -> Array:
    times = hessian.linearised(gradient, u)
    axes = shards.vary(jnp.eye(len(u), dtype=u.dtype), shards.varying(u))
    matrix = jax.lax.map(times, axes)  # one by one, in the memory of a single gradient
    return (matrix + matrix.T) / 2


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
