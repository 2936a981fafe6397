"""The line search, as a scalar problem: a trial goes in, a verdict and the next trial come out.

Values and slopes are held in units of `|φ'(0)|`, and values relative to `φ(0)`. So every search
starts at value 0 with slope −1, whatever the scale of `f`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._interpolation import Sample, extrapolate, interpolate, rise_between
from jaxcg._wolfe import LineSearch

SEARCHING, ACCEPTED, INTERPOLATED, FAILED, UNBOUNDED = range(5)

# An interpolated step needs a line that misses a parabola by less than this share of α|φ'(0)|,
_QUADRATIC_ENOUGH = 3e-3
# and a minimum within this many trial steps: an error in the gradient grows by |1 − τ|.
_FARTHEST_TAU = 3
_NARROWEST_BRACKET = 1e-6
_MOST_REPEATS = 4
# By then the step has grown by a factor of more than 1e130.
_MOST_EXPANSIONS = 30
T = dict(exact=1e-6, loosen=4.0, tight=1e-3)


class Search(NamedTuple):
    """A search in progress. The step it seeks lies between `short` and `long`."""

    step: Array  # the next trial
    short: Sample
    long: Sample  # its step is infinite until a trial has gone too far
    trials: Array
    repeats: Array  # trials that rounding made equal to an end of the bracket


class Slack(NamedTuple):
    """By how much a value may miss the decrease condition."""

    noise: Array  # the rounding of f
    allowance: Array  # ε|φ(0)|
    eta: Array  # 1/k²
    headroom: Array  # the rise that nothing may exceed


def start(step: Array) -> Search:
    """A search whose first trial is `step`."""
    origin, count = _origin(step), jnp.zeros((), jnp.int32)
    return Search(step, origin, origin._replace(step=jnp.full_like(step, jnp.inf)), count, count)


def judge(
    settings: LineSearch, search: Search, trial: Sample, slack: Slack, may_interpolate: Array
) -> tuple[Array, Search]:
    """The verdict on a trial, and the search after it.

    The new `step` is the next trial while SEARCHING, and else the step to take.
    """
    huge = float(jnp.finfo(trial.step.dtype).max) * float(jnp.finfo(trial.step.dtype).eps)
    plunged = trial.rise < -huge
    finite = jnp.isfinite(trial.rise) & jnp.isfinite(trial.slope)
    trial = optax.tree.where(
        finite, trial, _origin(trial.step)._replace(step=trial.step, rise=jnp.inf)
    )
    count = search.trials.astype(trial.step.dtype)

    rise = rise_between(_origin(trial.step), trial, slack.noise)
    misfit = jnp.abs(rise / trial.step - (trial.slope - 1) / 2)
    miss = trial.slope + 1 - settings.aim
    decreased = _decreased(settings, trial._replace(rise=rise), slack) & (
        trial.rise <= slack.headroom
    )
    flattened = (-settings.sigma1 <= trial.slope) & (trial.slope <= settings.sigma2)
    boost = jnp.exp2(count)
    parabola = (count == 0) & (misfit + slack.noise / trial.step < T["exact"])
    accuracy = settings.accuracy * jnp.where(parabola, T["tight"], T["loosen"] ** count)
    accepted = decreased & flattened & (jnp.abs(miss) <= accuracy)

    blur = slack.noise + jnp.maximum(slack.allowance, 0)
    too_long = ~decreased | (miss > 0) | (trial.rise > search.short.rise + blur)
    short = optax.tree.where(too_long, search.short, trial)
    long = optax.tree.where(too_long, trial, search.long)
    bracketed = jnp.isfinite(long.step)
    step = jnp.where(
        bracketed,
        interpolate(short, long, settings.aim, blur, count),
        extrapolate(search.short, trial, settings.aim, blur, count),
    )

    repeated = bracketed & finite & (_same(trial, search.short) | _same(trial, search.long))
    repeats = search.repeats + repeated.astype(jnp.int32)
    narrow = bracketed & (long.step - short.step <= _NARROWEST_BRACKET * long.step)
    runaway = ~bracketed & ((count + 1 >= _MOST_EXPANSIONS) | (step > huge))
    spent = narrow | runaway | (repeats >= _MOST_REPEATS) | (count + 1 >= settings.max_trials)
    verdict = jnp.where(spent, FAILED, SEARCHING)
    verdict = jnp.where(runaway & (trial.rise < -blur), UNBOUNDED, verdict)
    verdict = jnp.where(plunged, UNBOUNDED, jnp.where(accepted, ACCEPTED, verdict))
    step = jnp.where(verdict == SEARCHING, step, trial.step)

    if settings.interpolate:
        tau = settings.aim / (1 + trial.slope)
        trusted = (
            may_interpolate & (misfit <= _QUADRATIC_ENOUGH) & (tau > 0) & (tau < _FARTHEST_TAU)
        )
        verdict = jnp.where(trusted, INTERPOLATED, verdict)
        step = jnp.where(trusted, tau * trial.step, step)
    return verdict.astype(jnp.int32), Search(step, short, long, search.trials + 1, repeats)


def _origin(like: Array) -> Sample:
    return Sample(jnp.zeros_like(like), jnp.zeros_like(like), jnp.full_like(like, -1))


def _decreased(settings: LineSearch, trial: Sample, slack: Slack) -> Array:
    armijo = -settings.delta * trial.step
    if settings.kind == "improved":
        return trial.rise <= jnp.minimum(slack.allowance, armijo + slack.eta)
    if settings.kind == "approximate":
        by_slope = (trial.rise <= slack.allowance) & (trial.slope <= 1 - 2 * settings.delta)
        return (trial.rise <= armijo) | by_slope
    return trial.rise <= armijo


def _same(a: Sample, b: Sample) -> Array:
    return (a.rise == b.rise) & (a.slope == b.slope)
