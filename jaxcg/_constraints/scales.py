"""The scales of a constrained problem at a point: those of its unknowns, of `f` and of its rows."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, entrywise
from jaxcg._constraints.lagrangian import Penalty, Terms
from jaxcg._constraints.rows import Rows
from jaxcg._descent.records import Plan, State
from jaxcg._descent.trials import usable
from jaxcg._problem.objective import Point
from jaxcg._space import sizes
from jaxcg._space.charts import box_of
from jaxcg._space.space import Space

# Without a Jacobian, its products with random vectors give the norms of its rows. The more rows
# there are, the more products it takes for none to come out near 0 by chance.
_FEWEST_SAMPLES, _MOST_SAMPLES = 4, 16
# When all unknowns shrink together, their sizes follow within this factor.
_LAG = 10
# A row has other terms if all of them are this many times an unknown's.
_AMONG_OTHERS = 3


class Local(NamedTuple):
    """The scales that depend on the point alone. A verdict may rest only on these."""

    of_f: Array  # the size of the terms of f
    terms: Array  # that of each row's
    zero: Array  # the same, for unknowns that are just large enough to count


class Scaling(NamedTuple):
    """The scales that choose the penalties and the steps. They depend on earlier sizes too."""

    size: Tree
    slope: Array  # by how much f changes as the unknowns move by their sizes
    rows: Array  # by how much each row does, with its excess
    extent: Array  # the largest unknown, in units of its earlier size


class Jacobian(NamedTuple):
    """What the scales need of one. Its vectors are flat."""

    magnitudes: Array  # |Jᵀ|

    def sums(self, *moves: Array) -> tuple[Array, ...]:
        """The change of each row over the first move, and the sum of its terms over each other."""
        total, *others = (xla.times_matrix(v, self.magnitudes) for v in moves)
        shares = moves[0][:, None] * self.magnitudes / usable(total, 1.0)[None]  # fit to be squared
        return total * jnp.sqrt(jnp.sum(shares**2, axis=0)), *others

    def reach(self, totals: Array, floor: Array) -> Array:
        """For each unknown, the least move above its `floor` that changes a row by its total."""
        reach = totals[None] / self.magnitudes
        return jnp.min(jnp.where(reach > floor[:, None], reach, jnp.inf), axis=1)


def measured(
    plan: Plan, rows: Rows, descent: State, earlier: Tree, is_start: Array
) -> tuple[Local, Scaling]:
    """Those at the best point. The unknowns have had `earlier` sizes, unless it `is_start`."""
    space, x, terms = plan.space, vectors.widen(descent.x), descent.aux
    value, eps = space.magnitude(x), vectors.epsilon(x)
    jacobian = None if terms.jacobian is None else Jacobian(_finite(terms.jacobian))
    excess = jnp.abs(terms.c - jnp.clip(terms.c, rows.lower, rows.upper))
    g = space.gradient(x, Point(x, terms.fun, terms.g, None), one_sided=True)
    g = entrywise(_finite, g)
    fun = jnp.abs(terms.fun).astype(terms.c.dtype)
    of_f = fun + vectors.dot(g, value)
    # Where the terms of f vanish, so does every reach in it. Then the other unknowns give a floor.
    floor = eps + eps**0.5 * jnp.minimum(vectors.largest(value), 1)
    in_rows = _reach_in_rows(jacobian, excess, x, value)
    reach = entrywise(_reach, g, in_rows, scalars=[of_f, floor])

    least = vectors.combine((sizes.NEGLIGIBLE, reach))
    extent = vectors.largest(
        entrywise(lambda *v: jnp.maximum(*v[:2]) / v[2], value, least, earlier)
    )
    most = vectors.combine((jnp.minimum(_LAG * extent, 1), earlier))
    first = entrywise(sizes.at_start, value, reach, _widths(space, x))
    size = optax.tree.where(is_start, first, entrywise(sizes.of, value, reach, most))
    size = entrywise(
        lambda size, least, in_rows: jnp.where(
            jnp.isfinite(in_rows) | (size == 0), jnp.maximum(size, least), size
        ),
        size,
        least,
        in_rows,
    )

    slope = vectors.norm(entrywise(jnp.multiply, g, size))
    if jacobian is None:  # then the slope is that of a typical unknown
        slope /= jnp.sqrt(vectors.count(x, slope.dtype))
        changes, row_terms, zero = _by_products(space, rows, terms, x, (size, value, least))
    else:
        changes, row_terms, zero = jacobian.sums(*map(Flattener(x).flatten, (size, value, least)))
    changes = usable(changes + jnp.where(is_start, to_limit(rows, terms.c), excess), 1.0)
    local = Local(of_f, jnp.abs(terms.c) + excess + row_terms, zero)
    return local, Scaling(size, usable(slope + eps**0.5 * fun, 0.0), changes, extent)


def _reach(g: Array, in_rows: Array, of_f: Array, floor: Array) -> Array:
    """That in `f`. It is vast where the slope is 0, so the rows limit it, or else 1 does."""
    is_known = jnp.isfinite(in_rows)
    least = jnp.maximum(jnp.where(is_known, sizes.NEGLIGIBLE * in_rows, 0), floor)
    return jnp.maximum(jnp.fmin(of_f / g, jnp.where(is_known, in_rows, 1)), least)


def _reach_in_rows(jacobian: Jacobian | None, excess: Array, x: Tree, value: Tree) -> Tree:
    """The least reach in any row that has other terms than the unknown's own, or else infinity."""
    if jacobian is None:
        return entrywise(lambda v: v + jnp.inf, value)
    layout = Flattener(x)
    value = layout.flatten(value)
    reach = jacobian.reach(jacobian.sums(value, value)[1] + excess, _AMONG_OTHERS * value)
    # One that dwarfs every unknown comes from a derivative that happens to vanish.
    is_credible = sizes.NEGLIGIBLE * reach < jnp.maximum(vectors.largest(value), 1)
    return layout.restore(jnp.where(is_credible, reach, jnp.inf))


def _widths(space: Space, x: Tree) -> Tree:
    """The most that is guessed for a size: the width of the box."""
    if (box := box_of(space)) is None:
        return vectors.combine((jnp.inf, vectors.ones_like(x)))
    return entrywise(lambda a, b: jnp.where(b > a, b - a, jnp.inf), *box.room(x))


def to_limit(rows: Rows | Penalty, c: Array) -> Array:
    """How far each row is from its nearer limit; 0 if it has none."""
    distance = jnp.minimum(jnp.abs(c - rows.lower), jnp.abs(c - rows.upper))
    return _finite(distance)


def _by_products(
    space: Space, rows: Rows, terms: Terms, x: Tree, moves: tuple[Tree, Tree, Tree]
) -> tuple[Array, Array, Array]:
    """The `sums` of a Jacobian, estimated."""
    stacked = jax.tree.map(lambda *v: jnp.stack(v), *moves)
    norms, curvatures = jax.lax.map(functools.partial(_sampled, space, rows, x), stacked)
    # A row such as the length of a short link is linear only over a small part of that move. A
    # descent that has no Jacobian and strays beyond it does not find its way back.
    linear = norms[0] * (norms[0] / curvatures[0]) + to_limit(rows, terms.c)
    return jnp.fmin(norms[0], linear), _finite(rows.push(x, x)) + norms[1], norms[2]


def _sampled(space: Space, rows: Rows, x: Tree, size: Tree) -> tuple[Array, Array]:
    """The norm of each row's gradient, and that of its Hessian, in units of the `size`."""
    zeros, count = jnp.zeros_like(rows.lower), min(_FEWEST_SAMPLES * len(rows.lower), _MOST_SAMPLES)
    step = jnp.asarray(vectors.epsilon(x) ** 0.25, zeros.dtype)

    def move(seed: Array | int) -> Tree:
        return entrywise(jnp.multiply, size, vectors.random_like(x, seed))

    def add(seed: Array, carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        (u, slopes, bends), v = carry, move(seed)
        here, there = rows.push(x, v), rows.push(space.retract(x, u, step), v)
        return v, jnp.hypot(slopes, _finite(here)), jnp.hypot(bends, _finite(there - here))

    _, slopes, bends = jax.lax.fori_loop(0, count, add, (move(count), zeros, zeros))
    return slopes / count**0.5, bends / (step * count**0.5)


def _finite(derivatives: Array) -> Array:
    return jnp.nan_to_num(jnp.abs(derivatives), posinf=0)
