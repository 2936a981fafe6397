"""Where to try next along a line, from two of its points.

The target is where the slope has risen from −1 to `aim − 1`. Each rule grows bolder with the
number of trials so far, `count`, so that a step wrong by many orders of magnitude costs few.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.checks import Number
from jaxcg._base.vectors import clip

# On a parabola that curves down, rounding alone gives the cubic a minimum beyond so many widths.
_FARTHEST_MINIMUM = 1e4


class Sample(NamedTuple):
    """A point of the line, in units of `|φ'(0)|`."""

    step: Array
    rise: Array  # φ(step) − φ(0); the largest float where f or its gradient is not finite
    slope: Array

    @property
    def excess(self) -> Array:
        """The rise beyond what the larger slope allows. It is positive on no convex line."""
        return self.rise - self.step * jnp.maximum(self.slope, -1)


def next_step(
    a: Sample, b: Sample, bracketed: Array, aim: Number, noise: Array, count: Array
) -> Array:
    """A step between the two points if they bracket the target, and else beyond `b`."""
    width, boost = b.step - a.step, jnp.exp2(count)
    # Near a minimum the values sink into rounding long before the slopes do. Where they tell
    # nothing more, the cubic becomes the secant rule.
    by_values, by_slopes = (b.rise - a.rise) / width, (a.slope + b.slope) / 2
    mean = jnp.where(jnp.abs(by_values - by_slopes) * width <= noise, by_slopes, by_values)
    # How much the slope has risen at b and on average, as a share of the rise that is aimed at.
    wanted = (aim - 1) - a.slope
    end, mean = (b.slope - a.slope) / wanted, (mean - a.slope) / wanted
    cube = end - 2 * mean
    square = mean - cube
    cubic, secant = 1 / (square + jnp.sqrt(square * square + 3 * cube)), 1 / end

    has_minimum = (cubic > 1) & (cubic < _FARTHEST_MINIMUM)
    t = jnp.where(has_minimum, cubic, jnp.maximum(secant, 2))
    beyond = clip(a.step + t * width, b.step * (1 + count * boost / 100), 30 * boost * b.step)
    beyond = jnp.where(has_minimum | (secant > 1), beyond, 4 * boost * b.step)

    # A cubic backs off a steep wall by only a third each time; `−t + c·t^power` fits it.
    power = end / mean
    t = jnp.where((power > 3) & (mean > 1), jnp.minimum(secant ** (1 / (power - 1)), 0.5), cubic)
    from_origin, is_early = a.step == 0, count < 2
    shrunk = b.step / boost
    middle = jnp.where(from_origin, shrunk / 4, a.step * jnp.sqrt(b.step / a.step))
    margin = jnp.where(is_early, 0.0, width / 10)
    least = jnp.where(from_origin, 1e-6 * shrunk, jnp.minimum(a.step + margin, middle))
    most = jnp.where(from_origin & ~is_early, 2 * shrunk, b.step - margin)
    inside = jnp.where((t > 0) & (t < 1), clip(a.step + t * width, least, most), middle)
    return jnp.where(bracketed, inside, beyond)
