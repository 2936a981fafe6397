"""One line of search: its first trial step, and what an evaluation on it means to the search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree
from jaxcg._wolfe import bracket
from jaxcg._wolfe.bracket import Search, Slack
from jaxcg._wolfe.conditions import LineSearch
from jaxcg._wolfe.interpolation import Sample
from jaxcg.methods._record import ROUNDING_ULPS, Method, MethodState

# The very first trial moves x by this share of its length.
FIRST_FRACTION = 0.25


class Finding(NamedTuple):
    """What one evaluation showed."""

    verdict: Array
    search: Search
    sample: Sample
    finite: Array  # whether the value and the gradient are


def epsilons(fun: Array, x: Tree) -> tuple[float, float]:
    """The machine epsilon of values, and the coarsest one in the whole problem."""
    f_eps = max(vectors.epsilon(fun), min(vectors.epsilon(x), float(jnp.finfo(jnp.float32).eps)))
    return f_eps, max(f_eps, vectors.epsilon(x))


def rounding(value: Array, eps: float) -> Array:
    """How far rounding may have moved a value of this size."""
    # Half precision has too few bits to give up four of them.
    return (ROUNDING_ULPS if eps < 1e-5 else 2) * eps * jnp.abs(value)


def slope(line: MethodState, g: Tree) -> Array:
    """The scaled `g·d`. Any entry of `g` that is not finite spoils it, even where `d` is 0."""
    return vectors.dot(vectors.combine((line.scale, g)), line.d)


def slope_unit(line: MethodState) -> Array:
    """`|φ'(0)|`, the unit of the search's values."""
    return -line.gd / line.scale


def opening_step(line: MethodState, length: Array, fraction: Array | float, eps: float) -> Array:
    """A step with no earlier one to go by, in units that the problem itself supplies.

    It moves `x` by a fraction of `length`, and at least far enough for `f` to notice. From
    `x = 0`, it goes to where the tangent says that `f` has changed by that fraction.
    """
    d_length = jnp.sqrt(line.dd)
    by_x, by_f = fraction * length / d_length, jnp.abs(line.f) * line.scale / -line.gd
    step = jnp.where(length > 0, jnp.maximum(by_x, 4 * eps * by_f), fraction * by_f)
    return _usable(step, _usable(1 / d_length, 1))


def following_step(method: Method, previous: MethodState, line: MethodState) -> Array:
    """The first trial along `line`: its minimum, if it is as curved as the previous line."""
    step = line.alpha * (line.gd / previous.gd) * (previous.dd / line.dd)
    if method.unit_step:
        step = jnp.where(line.age > 0, 1, step)
    return _usable(step, _usable(line.alpha, 1))


def examine(
    settings: LineSearch,
    line: MethodState,
    search: Search,
    value: Array,
    gd: Array,
    noise: Array,
    iteration: Array,
    ceiling: Array | float = jnp.inf,
    may_interpolate: Array | bool = False,
) -> Finding:
    """Show the search a trial's value and `slope`. It accepts no value above `ceiling`."""
    dtype = line.gd.dtype

    def in_slopes(difference: Array) -> Array:
        return difference * line.scale / -line.gd

    settings = jax.tree.map(lambda number: jnp.asarray(number).astype(dtype), settings)
    # From a flat tail, an ordinary fall is vast in units of the slope, yet no sign of a plunge.
    huge = bracket.near_overflow(value)
    lowest = jnp.where(value < -(huge**0.5), -jnp.inf, -huge).astype(dtype)
    sample = Sample(search.step, jnp.maximum(in_slopes(value - line.f), lowest), gd / -line.gd)
    slack = Slack(
        noise=in_slopes(noise),
        allowance=in_slopes(settings.epsilon * jnp.abs(line.f)),
        eta=in_slopes(1 / (iteration.astype(dtype) + 1) ** 2),
        headroom=in_slopes(ceiling - line.f),
    )
    verdict, search = bracket.judge(settings, search, sample, slack, jnp.asarray(may_interpolate))
    return Finding(verdict, search, sample, jnp.isfinite(value) & jnp.isfinite(gd))


def _usable(step: Array, fallback: Array | float) -> Array:
    return jnp.where(jnp.isfinite(step) & (step > 0), step, fallback)
