"""Coordinates `u` in which a minimum in a box or on a manifold is an unconstrained one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._space.box import Box
from jaxcg._space.manifolds import Manifold
from jaxcg._space.product import Product
from jaxcg._space.space import Padded, Space


class Chart(NamedTuple):
    """Those around a minimum. On a manifold, the coordinates are a step from it."""

    x: Tree
    centre: Tree  # its own coordinates
    sides: Tree  # −1 or 1 for an unknown that follows its lower or upper bound, and else 0


def around(space: Space, x: Tree, g: Tree) -> Chart:
    """The chart of the minimum `x`, where the gradient is `g`."""

    def side(low: Array, high: Array, x: Array, g: Array) -> Array:
        on_low, on_high = x.real == low, x.real == high
        lower = on_low & ((g.real > 0) | on_high)
        return jnp.where(on_high & (g.real < 0), 1, jnp.where(lower, -1, 0))

    box = box_of(space)
    sides = None if box is None else jax.tree.map(side, box.lower, box.upper, x, g)
    if not isinstance(space, Product):
        return Chart(x, x, sides)
    return Chart(x, space.on_manifolds(x, lambda _, x: vectors.zeros_like(x), x), sides)


def place(space: Space, chart: Chart, u: Tree) -> Tree:
    """The point with these coordinates."""

    def on_leaf(low: Array, high: Array, side: Array, free: Array) -> Array:
        return jnp.where(side == 0, free, jnp.where(side < 0, low, high).astype(free.dtype))

    box = box_of(space)
    x = u if box is None else jax.tree.map(on_leaf, box.lower, box.upper, chart.sides, u)
    if not isinstance(space, Product):
        return x
    return space.on_manifolds(x, lambda m, x, u: m._retract(x, m._tangent(x, u)), chart.x, u)


def normal_part(space: Space, chart: Chart, u: Tree) -> Tree:
    """The part of `u − centre` that does not move the point. It keeps a Hessian regular."""

    def held(side: Array, centre: Array, u: Array) -> Array:
        return jnp.where(side == 0, 0, u - centre)

    def normal(manifold: Manifold, x: Array, u: Array) -> Array:
        u = u - manifold._tangent(x, u)
        return u - manifold._cotangent(x, u)

    part = vectors.zeros_like(u)
    if chart.sides is not None:
        part = jax.tree.map(held, chart.sides, chart.centre, u)
    return space.on_manifolds(part, normal, chart.x, u) if isinstance(space, Product) else part


def free_entries(space: Space, x: Tree, g: Tree) -> Array | None:
    """Which entries of the flat vector no bound holds still; None without bounds."""
    if isinstance(space, Padded):
        return space.is_used
    box = box_of(space)
    return None if box is None else Flattener(g).flatten(box.free(x, g, vectors.ones_like(g))) > 0


def flat_bounds(space: Space, x: Tree) -> tuple[Array, Array]:
    """The lower and the upper bound of each entry of the flat vector."""
    layout, zeros = Flattener(x), vectors.zeros_like(x)
    if (box := box_of(space)) is None:
        return layout.flatten(zeros) - jnp.inf, layout.flatten(zeros) + jnp.inf
    lower, upper = box.room(zeros)
    return layout.flatten(lower), layout.flatten(upper)


def in_tangent_space(space: Space, point: Any, gradients: Array) -> Array:
    """The columns, which are flat gradients at the `point`, as tangent vectors."""
    if not isinstance(space, Product):
        return gradients
    layout = Flattener(point.x)

    def converted(g: Array) -> Array:
        tree = layout.restore(g)
        return layout.flatten(
            space.on_manifolds(tree, lambda m, *v: m._gradient(*v), point.x, tree)
        )

    return jax.vmap(converted, 1, 1)(gradients)


def with_fixed(space: Space, is_fixed: Tree, x: Tree) -> Space:
    """The space in which these entries cannot leave `x`."""
    if isinstance(space, Product):
        return Product(with_fixed(space.rest, is_fixed, x), space.manifolds)
    if not isinstance(space, Box):
        space = Box(
            *(jax.tree.map(lambda _, end=end: np.float64(end), x) for end in (-np.inf, np.inf))
        )  # type: ignore[misc]
    return space.with_fixed(is_fixed, x)


def box_of(space: Space) -> Box | None:
    """The bounds of a space, if it has any."""
    flat = space.rest if isinstance(space, Product) else space
    return flat if isinstance(flat, Box) else None
