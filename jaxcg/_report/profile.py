"""Profile-likelihood intervals: hold one unknown, minimise over the others, and see `f` rise."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree
from jaxcg._choose.tasks import Task
from jaxcg._descent import tolerances
from jaxcg._descent.trials import usable
from jaxcg._error_bars import crossing
from jaxcg._error_bars.crossing import Crossing, ProfilePoint
from jaxcg._error_bars.reasons import Reason
from jaxcg._parse.uncertainty import Profile
from jaxcg._result.result import Result
from jaxcg._run import on_device, runs
from jaxcg._space import charts
from jaxcg._tracing.cache import Static, call_compiled

# A value below the minimum by this share of the wanted rise, and by its noise, is a lower minimum.
_LOWER = 1e-2
# An unknown with no standard error to go by first moves by this share of its value.
_FIRST_SHARE = 0.1
# An end is not known if the last bit of f is this share of the rise.
_TOO_NOISY = 0.02


def intervals(task: Task, wanted: Profile, kind: Static, result: Result) -> dict[str, Any]:
    """The fields of a result that hold them. It has its errors of this `kind`."""
    dof = None if kind.value == "absolute" else result.dof
    own = dataclasses.replace(result, residuals=None, covariance=None, dof=dof, _factor=None)
    interval, is_lower, is_noisy = call_compiled(_intervals, task, wanted, own)
    return {"interval": interval, "_found_lower": is_lower, "_is_too_noisy": is_noisy}


class _Walk(NamedTuple):
    """Along one side of one unknown's profile."""

    search: Crossing
    state: Any  # of the last run that has succeeded
    x: Array  # its point
    tangent: Array  # how the unknowns change with the distance
    is_lower: Array


def _intervals(
    task: Task, wanted: Profile, result: Result
) -> tuple[tuple[Tree, Tree], Array, Array]:
    x = vectors.widen(result.x)
    layout, n = Flattener(x), vectors.dimension(x)
    z = crossing.quantile(jnp.asarray(wanted.level).astype(layout.dtype), result.dof)
    rises, bounds = (
        z * z * result._spread.rises / 2,
        charts.flat_bounds(task.space.cast_for(result.x), x),
    )
    entries = (layout.flatten(vectors.cast_like(wanted.entries, x)) != 0) & result.success
    last_bit = vectors.epsilon(result.fun) * jnp.abs(result.fun).astype(layout.dtype)
    is_noisy = entries & (last_bit > _TOO_NOISY * rises) & (bounds[0] < bounds[1])
    entries &= ~is_noisy
    which = jnp.argsort(~entries).astype(jnp.int32)

    def one_more(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, ends, is_lower = carry
        j, side = which[k // 2], k % 2
        sign, bound = (2 * side - 1).astype(layout.dtype), jnp.stack(bounds)[side, j]
        end, is_below = _end(task, result, j, sign, bound, z, rises[j])
        return k + 1, ends.at[side, j].set(end), is_lower | is_below

    first = jnp.int32(0), jnp.full((2, n), jnp.nan, layout.dtype), jnp.zeros((), bool)
    count = 2 * entries.sum(dtype=jnp.int32)
    _, ends, is_lower = shards.while_loop(lambda carry: carry[0] < count, one_more, first)
    lower, upper = (vectors.cast_like(layout.restore(v), result.x) for v in ends)
    return (lower, upper), is_lower, is_noisy.any()


def _end(
    task: Task, result: Result, j: Array, side: Array, bound: Array, z: Array, wanted_rise: Array
) -> tuple[Array, Array]:
    """The end on this side of unknown `j`, and whether the way there has led to a lower value."""
    x, spread, dtype = vectors.widen(result.x), result._spread, side.dtype
    layout = Flattener(x)
    centre, is_own = layout.flatten(x), jnp.arange(vectors.dimension(x), dtype=j.dtype) == j
    room, error = side * (bound - centre[j]), layout.flatten(result.stderr)[j]
    noise = tolerances.relative_rounding(vectors.epsilon(result.fun)) * jnp.abs(result.fun)

    # The others follow by the covariance, if there is one. Later they do by the secant.
    column = jnp.sum(
        spread.directions * jnp.where(spread.doubts == 0, spread.directions[j], 0)[None], 1
    )
    has_error = jnp.isfinite(error) & (error > 0)
    tangent = side * jnp.where(
        has_error & (column[j] > 0), column / column[j], is_own.astype(dtype)
    )
    # An unknown that is held has no error, but a slope, which can hold the answer next to 0.
    reason = result._reasons[np.argsort(layout.tree_order())][j]
    is_tied = reason == int(Reason.TIED)
    is_held = is_tied | (reason == int(Reason.ON_A_BOUND))
    by_slope = wanted_rise / jnp.abs(layout.flatten(result.jac)[j])
    by_value = usable(
        jnp.where(is_tied, 0, _FIRST_SHARE * jnp.abs(centre[j])), jnp.where(is_held, by_slope, 1)
    )
    guess = usable(jnp.fmin(by_value, by_slope), 1.0)
    first = jnp.where(has_error, z * error, guess)
    sizes = first + jnp.abs(centre[j]), jnp.where(is_held, usable(by_slope, 0.0), 0)

    def advance(walk: _Walk) -> _Walk:
        d = walk.search.trial
        to = jnp.where(d >= room, bound, centre[j] + side * d)
        moved = side * (to - walk.x[j])
        start = layout.restore(jnp.where(is_own, to, walk.x + moved * walk.tangent))
        state, g = _minimised(task, walk.state, start, layout.restore(is_own.astype(dtype)))
        rise, is_solved = (
            (state.fun - result.fun).astype(dtype),
            state.status == int(Status.CONVERGED),
        )
        slope, is_infeasible = side * layout.flatten(g)[j], state.status == int(Status.INFEASIBLE)
        # Just beyond the edge of the constraints, the violation is too small to prove.
        is_infeasible |= (walk.search.at_high < 0) & (state.status == int(Status.PRECISION_LIMIT))
        at = ProfilePoint(rise / wanted_rise, slope / wanted_rise, is_solved, is_infeasible)
        reached = layout.flatten(state.x)
        secant = jnp.where(moved != 0, (reached - walk.x) / moved, walk.tangent)
        kept = optax.tree.where(is_solved & (at.rise < 4), (state, reached, secant), walk[1:4])
        is_lower = is_solved & (rise < -_LOWER * wanted_rise - noise.astype(dtype))
        search = crossing.update(walk.search, at, room, sizes)
        return _Walk._make((search, *kept, walk.is_lower | is_lower))

    # Data without scatter leave no room to move.
    search = crossing.start(first, jnp.where(wanted_rise == 0, 0, room), wanted_rise >= 0)
    walk = _Walk(search, result.state, centre, tangent, jnp.zeros((), bool))
    walk = shards.while_loop(lambda now: now.search.goes_on, advance, walk)
    d = walk.search.end
    return jnp.where(d >= room, bound, centre[j] + side * d), walk.is_lower


def _minimised(task: Task, earlier: Any, start: Tree, held: Tree) -> tuple[Any, Tree]:
    """A warm start with the `held` unknown fixed, and the gradient that gives the slope."""
    start = vectors.cast_like(start, earlier.x)
    task = task.with_fixed(jax.tree.map(lambda v: v.real != 0, held), start)
    run = runs.run_from(task, earlier)
    state = on_device.drive(run, task.objective, run.restarted_at(earlier, start))
    return state, run.gradient(state)
