"""Profile-likelihood intervals: hold one unknown, minimise over the others, and see `f` rise."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcg._base import shards, vectors
from jaxcg._base.checks import Number, in_range
from jaxcg._base.flat import Flattener
from jaxcg._base.names import name_of
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree
from jaxcg._descent import tolerances
from jaxcg._descent.trials import usable
from jaxcg._errors import crossing
from jaxcg._errors.crossing import Crossing, Trial
from jaxcg._inputs.selection import selected
from jaxcg._inputs.start import StaticParts
from jaxcg._run import on_device
from jaxcg._run.result import Result
from jaxcg._run.tasks import Task
from jaxcg._space import charts
from jaxcg._tracing.cache import Static, call_compiled

# A value below the minimum by this share of the wanted rise, and by its noise, is a lower minimum.
_LOWER = 1e-2
# An unknown with no standard error to go by first moves by this share of its value.
_FIRST_SHARE = 0.1


class Wanted(NamedTuple):
    """The checked arguments."""

    entries: Tree
    level: Number


def checked(profile: Any, level: Number, task: Task, x: Tree, static: StaticParts) -> Wanted | None:
    """None if no interval is wanted. `True` stands for every unknown that can have one."""
    level = in_range("level", level, 0, 1, ends="()")
    if profile is None or profile is False:
        return None
    masks, structure = jax.tree.flatten(selected("profile", profile, x, static))
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(x)):
        if i in task.space.curved_leaves() or jnp.iscomplexobj(leaf):
            if profile is not True and isinstance(masks[i], np.ndarray) and masks[i].any():
                raise ValueError(
                    f"profile names {name_of(path)}, which is complex or on a manifold. Profile "
                    "real unknowns, or use result.propagate."
                )
            masks[i] = np.zeros(leaf.shape, bool)
    return Wanted(jax.tree.unflatten(structure, masks), level)


def intervals(task: Task, wanted: Wanted, kind: Static, result: Result) -> dict[str, Any]:
    """The fields of a result that hold them. It has its errors of this `kind`."""
    dof = None if kind.value == "absolute" else result.dof
    own = dataclasses.replace(result, residuals=None, dof=dof)
    interval, is_lower = call_compiled(_intervals, task, wanted, own)
    return {"interval": interval, "_found_lower": is_lower}


class _Walk(NamedTuple):
    """Along one side of one unknown's profile."""

    search: Crossing
    state: Any  # of the last run that has succeeded
    x: Array  # its point
    tangent: Array  # how the unknowns change with the distance
    is_lower: Array


def _intervals(task: Task, wanted: Wanted, result: Result) -> tuple[tuple[Tree, Tree], Array]:
    x = vectors.widen(result.x)
    layout, n = Flattener(x), vectors.dimension(x)
    entries = layout.flatten(vectors.cast_like(wanted.entries, x)) != 0
    z = crossing.quantile(jnp.asarray(wanted.level).astype(layout.dtype), result.dof)

    def one(k: Array) -> tuple[Array, Array]:
        j, side = k % n, jnp.where(k < n, -1, 1).astype(layout.dtype)
        return _end(task, result, j, side, z, entries[j] & result.success)

    ends, is_lower = lax.map(one, jnp.arange(2 * n, dtype=jnp.int32))
    lower, upper = (vectors.cast_like(layout.restore(v), result.x) for v in (ends[:n], ends[n:]))
    return (lower, upper), is_lower.any()


def _end(
    task: Task, result: Result, j: Array, side: Array, z: Array, is_wanted: Array
) -> tuple[Array, Array]:
    """The end on this side of unknown `j`, and whether the way there has led to a lower value."""
    x, spread, dtype = vectors.widen(result.x), result._spread, side.dtype
    layout, box = Flattener(x), charts.box_of(task.space.cast_for(result.x))
    centre, is_own = layout.flatten(x), jnp.arange(vectors.dimension(x), dtype=j.dtype) == j
    bound = side * jnp.inf
    if box is not None:
        spread_out = functools.partial(jax.tree.map, lambda end, v: end + jnp.zeros_like(v.real))
        lower, upper = (
            layout.flatten(vectors.cast_like(spread_out(v, x), x)) for v in (box.lower, box.upper)
        )
        bound = jnp.where(side < 0, lower[j], upper[j])
    room, wanted_rise = side * (bound - centre[j]), z * z * spread.rises[j] / 2

    root = jnp.where((spread.doubts == 0)[None], spread.directions, 0)
    column = jnp.sum(root * root[j][None], axis=1)
    is_usable = column[j] > vectors.epsilon(x) * spread.scales[j] ** 2 * spread.rises[j]
    guess = jnp.fmin(
        usable(_FIRST_SHARE * jnp.abs(centre[j]), 1.0),
        wanted_rise / jnp.abs(layout.flatten(result.jac)[j]),
    )
    first = jnp.where(is_usable, z * jnp.sqrt(column[j]), usable(guess, 1.0))
    tangent = side * jnp.where(is_usable, column / column[j], is_own.astype(dtype))
    size, noise = (
        first + jnp.abs(centre[j]),
        tolerances.relative_rounding(vectors.epsilon(result.fun)) * jnp.abs(result.fun),
    )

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
        at = Trial(rise / wanted_rise, slope / wanted_rise, is_solved, is_infeasible)
        reached = layout.flatten(state.x)
        secant = jnp.where(moved != 0, (reached - walk.x) / moved, walk.tangent)
        kept = optax.tree.where(is_solved & (at.rise < 4), (state, reached, secant), walk[1:4])
        is_lower = is_solved & (rise < -_LOWER * wanted_rise - noise.astype(dtype))
        search = crossing.update(walk.search, at, room, size)
        return _Walk._make((search, *kept, walk.is_lower | is_lower))

    # Data without scatter leave no room to move.
    search = crossing.start(
        first, jnp.where(wanted_rise == 0, 0, room), is_wanted & (wanted_rise >= 0)
    )
    walk = _Walk(search, result.state, centre, tangent, jnp.zeros((), bool))
    walk = shards.while_loop(lambda now: now.search.goes_on, advance, walk)
    d = walk.search.end
    return jnp.where(d >= room, bound, centre[j] + side * d), walk.is_lower


def _minimised(task: Task, earlier: Any, start: Tree, held: Tree) -> tuple[Any, Tree]:
    """A warm start with the `held` unknown fixed, and the gradient that gives the slope."""
    start = vectors.cast_like(start, earlier.x)
    task = task.with_fixed(jax.tree.map(lambda v: v.real != 0, held), start)
    run = task.run_from(earlier)
    state = on_device.drive(run, task.objective, run.restarted_at(earlier, start))
    return state, run.gradient(state)
