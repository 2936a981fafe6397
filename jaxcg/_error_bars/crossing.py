"""Where a profile of `f` has risen by a given amount: a scalar problem, like a line search.

The square root of the rise is nearly linear in the distance, so Newton's method runs on that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

# An end is found when the root of the rise is off by this share, which Newton's step then squares.
_CLOSE = 5e-3
# A bracket of this share of its distance holds a jump, or the edge of what is allowed.
_NARROWEST = 1e-3
# A trial goes at most so many times as far as the last, and there are at most so many.
_GROWTH, _MOST_TRIALS = 10.0, 50
# This many times beyond the first trial and the value, a profile that has levelled off stays so:
# at its present rate for each factor e, the second number of those would not be enough.
_FAR, _FACTORS = 1e3, 70
# Above so many degrees of freedom, a series gives Student's quantile.
_MANY = 200


class Crossing(NamedTuple):
    """A search for one end, in distances from the minimum."""

    trial: Array
    low: Array  # the farthest that is known to lie inside
    high: Array  # the nearest that is not
    at_high: Array  # the end, should the bracket close on it
    end: Array  # NaN until it is found
    trials: Array
    goes_on: Array


class ProfilePoint(NamedTuple):
    """The profile at a distance, in units of the rise that is wanted."""

    rise: Array
    slope: Array
    is_solved: Array
    is_infeasible: Array


def start(first: Array, room: Array, is_wanted: Array) -> Crossing:
    """A search that begins at this distance, and may go as far as a bound that leaves `room`."""
    zero, end = jnp.zeros_like(first), jnp.where(is_wanted & (room <= 0), 0, jnp.nan * first)
    trial, goes_on = jnp.minimum(first, room), is_wanted & (room > 0)
    return Crossing(trial, zero, zero + jnp.inf, zero + jnp.nan, end, jnp.int32(0), goes_on)


def update(now: Crossing, at: ProfilePoint, room: Array, sizes: tuple[Array, Array]) -> Crossing:
    """The search after its trial.

    The `sizes` are that of the first trial and the unknown together, and how far its slope reaches.
    """
    size = sizes[0]
    d, root = now.trial, jnp.sqrt(jnp.maximum(at.rise, 0))
    is_inside = at.is_solved & (at.rise < 1)
    low, high = jnp.where(is_inside, d, now.low), jnp.where(is_inside, now.high, d)
    at_high = jnp.where(at.is_solved, d, jnp.where(at.is_infeasible, -jnp.ones_like(d), jnp.nan))
    at_high = jnp.where(is_inside, now.at_high, at_high)

    newton = d + 2 * root * (1 - root) / at.slope
    is_usable = at.is_solved & (newton > low) & (newton < high)
    trial = jnp.where(is_usable, newton, (low + high) / 2)
    trial = jnp.minimum(jnp.minimum(trial, _GROWTH * d), room)

    is_level = (d > _FAR * jnp.maximum(*sizes)) & (_FACTORS * at.slope * d < 1 - at.rise)
    is_narrow = high - low < _NARROWEST * jnp.maximum(low, _NARROWEST * size)
    ends = [
        (is_inside & ((d >= room) | is_level), room),
        (at.is_solved & (jnp.abs(root - 1) < _CLOSE), jnp.where(is_usable, trial, d)),
        (is_narrow, jnp.where(at_high < 0, low, at_high)),
    ]
    conditions, values = zip(*ends, strict=True)
    end, trials = jnp.select(conditions, values, jnp.nan), now.trials + 1
    goes_on = ~jnp.stack(conditions).any() & (trials < _MOST_TRIALS)
    return Crossing(trial, low, high, at_high, end, trials, goes_on)


def quantile(level: Array, dof: Array | None) -> Array:
    """How many standard errors cover this share: the normal's, or Student's with this `dof`."""
    z = special.ndtri((1 + level) / 2)
    if dof is None:
        return z
    nu = dof.astype(z.dtype)
    series = z + (z**3 + z) / (4 * nu) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * nu**2)

    def halve(k: Array, log_t: Array) -> Array:
        tail = special.betainc(nu / 2, jnp.full_like(nu, 0.5), nu / (nu + jnp.exp(2 * log_t)))
        return log_t + jnp.where(tail > 1 - level, 8.0, -8.0) * 0.5 ** k.astype(z.dtype)

    return jnp.where(nu > _MANY, series, jnp.exp(lax.fori_loop(0, 26, halve, 0 * z)))
