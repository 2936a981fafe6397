"""Where to try next along a line, from two of its points.

The target is where the slope has risen from −1 to `aim − 1`. Each rule grows bolder with the
number of trials so far, `count`, so that a step wrong by many orders of magnitude costs few.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Sample(NamedTuple):
    """A point of the line, in units of `|φ'(0)|`."""

    step: Array
    rise: Array  # φ(step) − φ(0); infinite where f or its gradient is not finite
    slope: Array

    @property
    def bend(self) -> Array:
        """How much the slope has risen from the origin; 1 at a stationary point."""
        return 1 + self.slope

    @property
    def trapezoid(self) -> Array:
        """The rise that the two slopes predict, which is exact on a parabola."""
        return self.step * (self.slope - 1) / 2

    @property
    def error(self) -> Array:
        """Of that prediction."""
        return self.rise - self.trapezoid

    @property
    def excess(self) -> Array:
        """The rise beyond what the larger slope allows. It is positive on no convex line."""
        return self.rise - self.step * jnp.maximum(self.slope, -1)


def rise_between(a: Sample, b: Sample, noise: Array) -> Array:
    """`φ(b) − φ(a)`, from the slopes if the values agree with them as far as rounding shows.

    Near a minimum the values sink into rounding long before the slopes do. This turns the
    decrease condition into its slope form there, and cubic interpolation into the secant rule.
    """
    by_values, by_slopes = b.rise - a.rise, (b.step - a.step) * (a.slope + b.slope) / 2
    return jnp.where(jnp.abs(by_values - by_slopes) <= noise, by_slopes, by_values)


def extrapolate(a: Sample, b: Sample, aim: Array, noise: Array, count: Array) -> Array:
    """A step beyond `b`, when neither point has gone far enough."""
    left, right, mean = _tilted_slopes(a, b, aim, noise)
    cubic, secant = _cubic(left, right, mean), left / (left - right)
    t = jnp.where(cubic > 1, cubic, jnp.where(secant > 1, jnp.maximum(secant, 2), jnp.inf))
    boost = jnp.exp2(count)
    most = jnp.where(jnp.isfinite(t), 30, 4) * boost
    least = jnp.where(count > 0, 1 + boost / 100, 1)
    return jnp.clip(a.step + t * (b.step - a.step), least * b.step, most * b.step)


def interpolate(short: Sample, long: Sample, aim: Array, noise: Array, count: Array) -> Array:
    """A step inside the bracket."""
    left, right, mean = _tilted_slopes(short, long, aim, noise)
    # A cubic backs off a steep wall by only a third each time; `left·t + c·t^power` fits it.
    power = (right - left) / (mean - left)
    wall = jnp.minimum((left / (left - right)) ** (1 / (power - 1)), 0.5)
    t = jnp.where((power > 3) & (mean > 0), wall, _cubic(left, right, mean))

    width, boost, from_origin = long.step - short.step, jnp.exp2(count), short.step == 0
    middle = jnp.where(
        from_origin, long.step / (4 * boost), short.step * jnp.sqrt(long.step / short.step)
    )
    margin = jnp.where(count < 2, 0, width / 10)
    least = jnp.where(
        from_origin, 1e-6 * long.step / boost, jnp.minimum(short.step + margin, middle)
    )
    most = jnp.where(from_origin & (count >= 2), 2 * long.step / boost, long.step - margin)
    # In a long search the model has proved poor: bisect on every other trial.
    trusted = (
        jnp.isfinite(long.rise) & (t > 0) & (t < 1) & (from_origin | (count < 6) | (count % 2 == 0))
    )
    return jnp.where(trusted, jnp.clip(short.step + t * width, least, most), middle)


def _tilted_slopes(a: Sample, b: Sample, aim: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The slopes at both ends and on average, measured from the slope aimed at."""
    mean = rise_between(a, b, noise) / (b.step - a.step)
    return a.slope + (1 - aim), b.slope + (1 - aim), mean + (1 - aim)


def _cubic(left: Array, right: Array, mean: Array) -> Array:
    """The minimiser of the cubic on [0, 1] with these slopes; NaN if it has none."""
    size = jnp.maximum(jnp.maximum(jnp.abs(left), jnp.abs(right)), jnp.abs(mean))
    left, right, mean = left / size, right / size, mean / size
    square, cube = 3 * mean - 2 * left - right, left + right - 2 * mean
    return -left / (square + jnp.sqrt(square**2 - 3 * cube * left))
