"""One line of search: its first trial step, and what an evaluation on it means to the search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.box import Box
from jaxcg._base.vectors import Tree
from jaxcg._wolfe import bracket, probes
from jaxcg._wolfe.bracket import Search, Slack
from jaxcg._wolfe.conditions import LineSearch
from jaxcg._wolfe.interpolation import Sample
from jaxcg.methods._record import Method, MethodState


class Finding(NamedTuple):
    """What one evaluation showed."""

    verdict: Array
    search: Search
    sample: Sample
    finite: Array  # whether the value and the gradient are


def slope(line: MethodState, g: Tree) -> Array:
    """The scaled `g·d`. Any entry of `g` that is not finite spoils it, even where `d` is 0."""
    return vectors.dot(vectors.combine((line.scale, g)), line.d)


class Slope(NamedTuple):
    """Of the path `clip(origin + αd)`, at a trial."""

    gd: Array  # over the unknowns that still move
    straight: Array | None  # the step to its first bend, if there are bounds


def path_slope(box: Box | None, line: MethodState, x: Tree, g: Tree) -> Array:
    """The `slope` at `x` over the unknowns that still move, from the free part of the gradient."""
    if box is None:
        return slope(line, g)
    return vectors.dot(box.on_path(x, line.d, vectors.combine((line.scale, g))), line.d)


def slope_unit(line: MethodState) -> Array:
    """`|φ'(0)|`, the unit of the search's values."""
    return -line.gd / line.scale


def grain(line: MethodState, x: Tree, like: Tree) -> Array:
    """What `f` changes by when `x` is rounded to the dtypes of `like`."""
    gradient = vectors.entrywise(jnp.abs, line.g)
    return vectors.dot(_spacing(x, like), gradient) / line.scale


def shortest_step(line: MethodState, x: Tree, like: Tree) -> Array:
    """A step that just moves `x` to another point."""

    def rate(d: Array, spacing: Array) -> Array:
        return jnp.abs(d) / jnp.maximum(spacing, jnp.finfo(d.dtype).tiny)

    return _usable(1 / vectors.largest(vectors.entrywise(rate, line.d, _spacing(x, like))), 0)


def longest_step(line: MethodState, max_step: Array) -> Array:
    """The step that moves some entry by `max_step`."""
    return jnp.asarray(max_step).astype(line.gd.dtype) / vectors.largest(line.d)


def opening(line: MethodState, grain: Array, eps: float) -> Search:
    """The search along a line with no earlier one to go by.

    The sizes of `x` and `f` are guesses at its length, but depend on their origins. So they only
    set a tiny probe, and limit the jump that its curvature suggests.
    """
    by_x, by_f = grain / eps / slope_unit(line), 2 * jnp.abs(line.f) / slope_unit(line)
    by_x = _usable(by_x, _usable(by_f, _usable(1 / jnp.sqrt(line.dd), 1)))
    most = jnp.clip(_usable(by_f, by_x), eps**0.5 * by_x, jnp.maximum(by_x, 4 * eps * by_f))
    return bracket.start(eps**0.75 * by_x, probes.OPENING, most / 4)


def following(method: Method, previous: MethodState, line: MethodState) -> Search:
    """The search whose first trial is the line's minimum, if it is as curved as the previous."""
    step = line.alpha * (line.gd / previous.gd) * (previous.dd / line.dd)
    if method.unit_step:
        step = jnp.where(line.age > 0, 1, step)
    return bracket.start(_usable(step, _usable(line.alpha, 1)))


def overshooting(line: MethodState, curvature: Array, rise: Array) -> Search:
    """The search along a line of an audit, whose scaled second derivative is about `curvature`."""
    goal = rise / slope_unit(line)
    step = jnp.minimum(goal, jnp.sqrt(goal) * jnp.sqrt(-line.gd / curvature))
    kind = jnp.where(line.alpha == 0, probes.FIRST_AUDIT, probes.AUDIT)
    return bracket.start(_usable(step, _usable(goal, 1)), kind, goal)


def examine(
    settings: LineSearch,
    line: MethodState,
    search: Search,
    value: Array,
    slope: Slope,
    noise: tuple[Array, Array],
    iteration: Array,
    ceiling: Array | float = jnp.inf,
    may_interpolate: Array | bool = False,
) -> Finding:
    """Show the search a trial's value and slope. It accepts no value above `ceiling`."""
    dtype = line.gd.dtype

    def in_slopes(difference: Array) -> Array:
        return difference * line.scale / -line.gd

    settings = jax.tree.map(lambda number: jnp.asarray(number).astype(dtype), settings)
    # From a flat tail, an ordinary fall is vast in units of the slope, yet no sign of a plunge.
    huge = bracket.near_overflow(value)
    lowest = jnp.where(value < -(huge**0.5), -jnp.inf, -huge).astype(dtype)
    sample = Sample(
        search.step, jnp.maximum(in_slopes(value - line.f), lowest), slope.gd / -line.gd
    )
    slack = Slack(
        noise=in_slopes(noise[0]),
        blur=in_slopes(noise[1]),
        allowance=in_slopes(settings.epsilon * jnp.abs(line.f)),
        eta=in_slopes(1 / (iteration.astype(dtype) + 1) ** 2),
        headroom=in_slopes(ceiling - line.f),
        straight=slope.straight,
    )
    verdict, search = probes.judge(settings, search, sample, slack, jnp.asarray(may_interpolate))
    return Finding(verdict, search, sample, jnp.isfinite(value) & jnp.isfinite(slope.gd))


def _spacing(x: Tree, like: Tree) -> Tree:
    def on_leaf(v: Array, model: Array) -> Array:
        return vectors.entrywise(lambda v: float(jnp.finfo(model.dtype).eps) * jnp.abs(v), v)

    return jax.tree.map(on_leaf, x, like)


def _usable(step: Array, fallback: Array | float) -> Array:
    return jnp.where(jnp.isfinite(step) & (step > 0), step, fallback)
