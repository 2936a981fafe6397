"""The noise of `f`: how far its values stray from what its slopes predict."""

import jax.numpy as jnp
from jax import Array

from jaxcg._descent.tolerances import ROUNDING_ULPS, Tolerances, rounding

# Noise found on the way says nothing of a value that is lower by this many times as much.
_FAR_BELOW = 100
# A descent that gains less than this share of what its slopes promised is following noise.
_KEPT = 0.1
# Each new sign of noise raises the estimate by this factor at least, so that few are needed.
LEAST_GROWTH = 4
# A jump of up to this many times the most noise that is put up with is still blamed on precision.
_SLIGHT_JUMP = 25


def still_valid(noise: Array, fall: Array) -> Array:
    """The estimate, after `f` has fallen this far."""
    return jnp.where(fall > _FAR_BELOW * noise, 0, noise)


def of_descent(tol: Tolerances, promised: Array, ends: tuple[Array, Array], stray: Array) -> Array:
    """The noise in which the decrease that a whole descent's slopes `promised` is lost; else 0.

    A descent whose `ends` show that it has halved `f`, or gained more than any noise could, has met
    none, however much more it promised.
    """
    gained = ends[0] - ends[1]
    unkept = (gained < _KEPT * promised) & (_KEPT * promised > tol.noise)
    drowned = (promised < stray) & (stray > tol.noise)
    lost = jnp.where(drowned, stray, jnp.where(unkept, promised, 0))
    return jnp.where(gained < jnp.minimum(jnp.abs(ends[1]), tol.most_noise), lost, 0)


def of_cancellation(error: Array, fall: Array, eps: float) -> Array:
    """The noise that explains a failed search whose trial missed its slopes by this `error`.

    A value near 0 may be a difference of terms as large as the `fall` so far, and round as they do.
    The error is only one sample of that rounding, so it counts as one last bit.
    """
    return jnp.minimum(ROUNDING_ULPS * jnp.abs(error), rounding(fall, eps))


def jumps(tol: Tolerances, excess: Array) -> Array:
    """Whether a trial is too high for any noise: it has crossed a jump, or left the domain."""
    return ~(excess <= jnp.maximum(tol.most_noise, tol.most_rounding))


def is_slight(tol: Tolerances, excess: Array) -> Array:
    """Whether a trial that is higher than any slope explains is more likely noise than a jump."""
    return (tol.noise < excess) & (excess < _SLIGHT_JUMP * tol.most_noise)


def estimate(
    tol: Tolerances,
    known: tuple[Array, Array],
    lost: Array,
    trial: tuple[Array, Array],
    stationary: Array,
) -> tuple[Array, Array]:
    """The new estimate from the `known` one, `(noise, noisy)`, and whether it has hit its limit.

    Two things show noise: a decrease that slopes promised and that was `lost`, and a `trial`,
    `(failed, error)`, that missed its parabola. A kink misses it too, but stays convex. So the
    limit is what the precision in use explains, unless `is_slight` has shown `f` to be noisy.
    """
    (noise, noisy), (failed, error) = known, trial
    most = jnp.where(noisy, jnp.maximum(tol.most_noise, tol.most_rounding), tol.most_rounding)
    most = jnp.where(stationary & ~failed, jnp.inf, most)  # with no slope, no kink holds x back
    shown = jnp.where(failed, jnp.fmax(error, LEAST_GROWTH * tol.noise), lost)
    at_limit = (failed | (lost > 0)) & (tol.noise >= most)
    return jnp.maximum(noise, jnp.minimum(shown, most)), at_limit
