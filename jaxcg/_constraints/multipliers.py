"""The multipliers at the point of a descent."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, entrywise
from jaxcg._constraints.lagrangian import Penalty
from jaxcg._constraints.rows import Rows
from jaxcg._constraints.scales import Scaling, to_limit
from jaxcg._derivatives import krylov
from jaxcg._descent import restarts
from jaxcg._descent.records import Plan, State
from jaxcg._problem.objective import Point
from jaxcg._space.charts import box_of

# A fit of multipliers takes at most so many steps of CG.
_MOST_STEPS = 30


def estimated(plan: Plan, penalty: Penalty, descent: State, tolerance: Array) -> Array:
    """`λ + ρc`. A large `ρ` magnifies the rounding of `c`, which a model's step takes out again.

    That step is believed if it gives multipliers only to rows within the `tolerance` of a limit.
    """
    c, plain = descent.aux.c, penalty.estimate(descent.aux.c)
    change = plan.preconditioner.change_of_rows(descent.learned, vectors.widen(descent.x))
    if change is None:
        return plain
    own = penalty.around(c).estimate(change)
    is_sound = ((own == 0) | (to_limit(penalty, c) <= tolerance)).all()
    return jnp.where(descent.done & is_sound, own, plain)


def at_start(plan: Plan, rows: Rows, descent: State, scales: Scaling, tolerance: Array) -> Array:
    """Those of the rows that are on their limits. So a run that starts at an answer stays there."""
    c = descent.aux.c
    sides = jnp.where(c - rows.lower < rows.upper - c, -1, 1).astype(c.dtype)
    is_on = jnp.minimum(jnp.abs(c - rows.lower), jnp.abs(c - rows.upper)) <= tolerance
    return fitted(
        plan, rows, descent, (0 * c, jnp.where(is_on, sides, 0)), (scales.size, scales.rows)
    )


def fitted(
    plan: Plan, rows: Rows, descent: State, guess: tuple[Array, Array], sizes: tuple[Tree, Array]
) -> Array:
    """The multipliers that leave the least gradient, by least squares.

    The `guess` has their signs beside it, 0 for an inactive row. The `sizes` are those of the
    unknowns and of the rows.
    """
    (x, slope), terms, space = restarts.best_point(plan, descent), descent.aux, plan.space
    (multipliers, signs), (size, row_sizes), layout = guess, sizes, Flattener(descent.origin)
    weights, box = jnp.where(signs != 0, 1 / row_sizes, 0), box_of(space)
    if box is not None:  # an unknown on a bound, or next to one, has a multiplier of its own
        size = entrywise(lambda v, a, b: jnp.minimum(v, jnp.minimum(-a, b)), size, *box.room(x))

    def pull(mu: Array) -> Tree:
        if terms.jacobian is None:
            return rows.pull(x, mu)[1]
        return layout.restore(xla.times_vector(terms.jacobian, mu))

    def push(g: Tree) -> Array:
        g = space.gradient(x, Point(x, terms.fun, g, None))
        v = entrywise(lambda size, g: jnp.where(size > 0, size * (size * g), 0), size, g)
        v = space.free(x, vectors.zeros_like(slope), v)
        if terms.jacobian is None:
            return weights * rows.push(x, v)
        return weights * xla.times_matrix(layout.flatten(v), terms.jacobian)

    left = push(vectors.combine((-1, terms.g), (-1, pull(multipliers))))
    change = krylov.approximate(lambda v: push(pull(weights * v)), left, _MOST_STEPS)
    new = multipliers + weights * change
    keeps_sign = (new * signs >= 0) | (rows.lower == rows.upper)
    return jnp.where(jnp.isfinite(new).all(), jnp.where(keeps_sign, new, 0), multipliers)
