"""The line search, as a scalar problem: a trial goes in, a verdict and the next trial come out.

Values and slopes are held in units of `|φ'(0)|`, and values relative to `φ(0)`. So every search
starts at value 0 with slope −1, whatever the scale of `f`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._wolfe.conditions import LineSearch
from jaxcg._wolfe.interpolation import Sample, extrapolate, interpolate

# ACCEPTED takes the trial's step. INTERPOLATED takes a step that has not been evaluated.
SEARCHING, ACCEPTED, INTERPOLATED, FAILED, UNBOUNDED = range(5)

# An interpolated step needs a line that misses a parabola by less than this share of α|φ'(0)|,
_QUADRATIC_ENOUGH = 3e-3
# and a minimum within this many trial steps: an error in the gradient grows by |1 − τ|.
FARTHEST_TAU = 3
# A line that misses a parabola by less than this gets an exact step, which conjugacy needs.
_EXACT_PARABOLA = 1e-6
# A bracket that has shrunk to this share of its step holds a kink or a jump.
_NARROWEST_BRACKET = 1e-6
# By then the step has grown by a factor of more than 1e130.
_MOST_EXPANSIONS = 30
# While the slope has changed by less than this, the step is too short, whatever the values say.
_STEADY_SLOPE = 1e-3


class Search(NamedTuple):
    """A search in progress. The step it seeks lies between `short` and `long`."""

    step: Array  # the next trial
    short: Sample
    long: Sample  # its step is infinite until a trial has gone too far
    trials: Array
    reach: Array  # if positive, the next trial is a probe, and this limits the one after it


class Limits(NamedTuple):
    """What a search must allow for, in its own units."""

    noise: Array  # a difference of values that may be rounding alone
    cancellation: Array  # one within which slopes are believed before values
    most_noise: Array  # one beyond which a value that contradicts the slopes is believed
    allowance: Array  # ε|φ(0)|, of the improved and the approximate conditions
    eta: Array  # 1/k², of the improved conditions
    shortest: Array  # steps closer than this may round to one point
    longest: Array  # no trial goes further
    may_interpolate: Array
    shortfall: Array | float  # the share of the trial's linear decrease that bounds have cut off


def start(step: Array, reach: Array | float = 0) -> Search:
    """A search whose first trial is `step`."""
    zero = jnp.zeros_like(step)
    origin = Sample(zero, zero, jnp.full_like(step, -1))
    return Search(step, origin, origin._replace(step=zero + jnp.inf), zero, zero + reach)


def believed(search: Search, trial: Sample) -> Sample:
    """The trial as the search takes it. If it is not finite, it has gone too far."""
    finite = jnp.isfinite(trial.rise) & jnp.isfinite(trial.slope)
    trial = Sample(
        trial.step, jnp.where(finite, trial.rise, jnp.inf), jnp.where(finite, trial.slope, -1)
    )
    steady = finite & jnp.isinf(search.long.step) & (jnp.abs(trial.bend) < _STEADY_SLOPE)
    return trial._replace(rise=jnp.where(steady, trial.trapezoid, trial.rise))


def update(
    settings: LineSearch, search: Search, trial: Sample, limits: Limits
) -> tuple[Array, Search]:
    """The verdict on a `believed` trial, and the search after it.

    The new `step` is the next trial while SEARCHING, and else the step to take.
    """
    count, slack = search.trials, limits.cancellation + limits.allowance
    decreased = _decreased(settings, trial, limits) & (trial.rise <= search.short.rise + slack)
    too_long = ~decreased | (trial.bend > settings.aim)
    short = optax.tree.where(too_long, search.short, trial)
    long = optax.tree.where(too_long, trial, search.long)

    bracketed = jnp.isfinite(long.step)
    noise = jnp.where(count < 1, limits.noise + limits.allowance, slack)
    inside = interpolate(short, long, settings.aim, noise, count)
    step = jnp.where(
        bracketed, inside, extrapolate(search.short, trial, settings.aim, noise, count)
    )
    step = jnp.clip(step, short.step + limits.shortest, long.step - limits.shortest)

    narrowest = jnp.minimum(_NARROWEST_BRACKET, settings.sigma1 / 100)  # less for an exact search
    narrow = bracketed & (long.step - short.step <= narrowest * long.step + 2 * limits.shortest)
    spent = narrow | (count + 1 >= settings.max_trials)
    runaway = ~bracketed & ((count + 1 >= _MOST_EXPANSIONS) | (step > near_overflow(step)))
    # A third trial, inside a bracket, that is a little higher than any slope explains may be noise.
    noisy = (count >= 2) & (slack < trial.excess) & (trial.excess < limits.most_noise)
    noisy &= jnp.isfinite(search.long.step) & (limits.shortfall == 0)
    long = optax.tree.where(noisy, trial, long)  # where the caller looks for a failure's cause

    # Only known noise excuses a misfit: on a flat tail, a true one is tiny beside f too.
    misfit = jnp.where(jnp.abs(trial.error) <= limits.noise, 0, trial.error / trial.step)
    good = _is_accurate(settings, search, trial, misfit, limits) | (spent & (trial.slope < 1))
    accepted = decreased & _flattened(settings, trial, limits) & good
    accepted |= ~too_long & (trial.step >= limits.longest)
    verdict = jnp.where(accepted, ACCEPTED, jnp.where(spent | runaway | noisy, FAILED, SEARCHING))
    verdict = jnp.where(runaway & (trial.rise < -slack), UNBOUNDED, verdict)
    step = jnp.where(verdict == SEARCHING, step, trial.step)

    if settings.interpolate:
        tau = settings.aim / trial.bend
        trusted = limits.may_interpolate & (count == 0) & (jnp.abs(misfit) <= _QUADRATIC_ENOUGH)
        trusted &= (tau > 0) & (tau < FARTHEST_TAU) & (tau * trial.step <= limits.longest)
        same_point = jnp.abs(tau - 1) * trial.step <= limits.shortest
        verdict = jnp.where(trusted, jnp.where(same_point, ACCEPTED, INTERPOLATED), verdict)
        step = jnp.where(trusted, tau * trial.step, step)
    return verdict, Search(step, short, long, count + 1, jnp.minimum(search.reach, 0))


def near_overflow(like: Array) -> float:
    """A step beyond this, or a fall beyond it, shows that `f` is unbounded."""
    return float(jnp.finfo(like.dtype).max) * float(jnp.finfo(like.dtype).eps)


def _decreased(settings: LineSearch, trial: Sample, limits: Limits) -> Array:
    """The sufficient decrease condition; in its slope form where the values cannot tell."""
    rise = jnp.where(jnp.abs(trial.error) <= limits.cancellation, trial.trapezoid, trial.rise)
    armijo = -settings.delta * trial.step * jnp.clip(1 - limits.shortfall, 0, 1)
    if settings.kind == "improved":
        return rise <= jnp.minimum(limits.allowance, armijo + limits.eta)
    if settings.kind == "approximate":
        by_slope = (rise <= limits.allowance) & (trial.slope <= 1 - 2 * settings.delta)
        return (rise <= armijo) | by_slope
    return rise <= armijo


def _flattened(settings: LineSearch, trial: Sample, limits: Limits) -> Array:
    """The curvature condition. A bound may make the slope jump over its upper limit."""
    not_too_steep = (trial.slope <= settings.sigma2) | (limits.shortfall != 0)
    return (-settings.sigma1 <= trial.slope) & not_too_steep


def _is_accurate(
    settings: LineSearch, search: Search, trial: Sample, misfit: Array, limits: Limits
) -> Array:
    """Whether the slope is near enough to the one aimed at. Each trial asks for less."""
    noise = (limits.noise + limits.allowance) / trial.step
    parabola = (search.trials < 4) & (jnp.abs(misfit) < _EXACT_PARABOLA + noise)
    if settings.interpolate:  # a loose one makes no exact step but its first
        parabola &= (settings.accuracy < settings.sigma1) | (search.reach < 0)
    tolerance = settings.accuracy * jnp.exp2(search.trials) ** 2 * jnp.where(parabola, 0.01, 1)
    return jnp.abs(trial.bend - settings.aim) <= tolerance
