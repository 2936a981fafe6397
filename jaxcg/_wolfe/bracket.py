"""The line search, as a scalar problem: a trial goes in, a verdict and the next trial come out.

Values and slopes are held in units of `|φ'(0)|`, and values relative to `φ(0)`. So every search
starts at value 0 with slope −1, whatever the scale of `f`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import xla
from jaxcg._wolfe.conditions import LineSearch
from jaxcg._wolfe.interpolation import Sample, extrapolate, interpolate, rise_between

SEARCHING, ACCEPTED, INTERPOLATED, FAILED, UNBOUNDED = range(5)

# An interpolated step needs a line that misses a parabola by less than this share of α|φ'(0)|,
_QUADRATIC_ENOUGH = 3e-3
# and a minimum within this many trial steps: an error in the gradient grows by |1 − τ|.
_FARTHEST_TAU = 3
_NARROWEST_BRACKET = 1e-6
_MOST_REPEATS = 4
# By then the step has grown by a factor of more than 1e130.
_MOST_EXPANSIONS = 30


class Search(NamedTuple):
    """A search in progress. The step it seeks lies between `short` and `long`."""

    step: Array  # the next trial
    short: Sample
    long: Sample  # its step is infinite until a trial has gone too far
    trials: Array
    repeats: Array  # trials that rounding made equal to an end of the bracket
    shortest: Array  # steps closer than this may round to one point
    longest: Array  # no trial goes further
    steepest: Array  # the largest slope met
    roughness: Array  # the most by which a value has defied the slopes on both sides
    probe: Array  # what kind of probe the next trial is, if any
    probes: Array  # how many of the trials were probes
    goal: Array  # the size that the probe works towards


class Slack(NamedTuple):
    """By how much a value may miss the decrease condition."""

    noise: Array  # the rounding of f
    blur: Array  # the most by which values may contradict slopes through cancellation
    allowance: Array  # ε|φ(0)|
    eta: Array  # 1/k²
    headroom: Array  # the rise that nothing may exceed
    straight: Array | None = None  # the step at which bounds begin to bend the path


def start(step: Array, probe: Array | int = 0, goal: Array | float = 0) -> Search:
    """A search whose first trial is `step`."""
    origin, count = _origin(step), jnp.zeros((), jnp.int32)
    zero, far = origin.step, jnp.full_like(step, jnp.inf)
    limits, evidence = (zero, far), (zero, zero)
    probing = (count + jnp.asarray(probe, jnp.int32), count, zero + goal)
    return Search(
        step, origin, origin._replace(step=far), count, count, *limits, *evidence, *probing
    )


def judge(
    settings: LineSearch, search: Search, trial: Sample, slack: Slack, may_interpolate: Array
) -> tuple[Array, Search]:
    """The verdict on a trial, and the search after it.

    The new `step` is the next trial while SEARCHING, and else the step to take.
    """
    huge = near_overflow(trial.step)
    plunged = trial.rise < -huge
    finite = jnp.isfinite(trial.rise) & jnp.isfinite(trial.slope)
    trial = Sample(trial.step, *optax.tree.where(finite, trial[1:], (jnp.inf, -1)))
    count = (search.trials - search.probes).astype(trial.step.dtype)
    fine, blur = slack.noise + slack.allowance, slack.blur + slack.allowance

    rise = rise_between(_origin(trial.step), trial, slack.noise)
    decreased = _decreased(
        settings, trial._replace(rise=rise_between(_origin(trial.step), trial, slack.blur)), slack
    )
    decreased &= trial.rise <= slack.headroom
    flattened = (-settings.sigma1 <= trial.slope) & (trial.slope <= settings.sigma2)
    miss = trial.slope + 1 - settings.aim
    misfit = jnp.abs(rise / trial.step - (trial.slope - 1) / 2)
    # On a parabola one more trial is exact, and exact steps are what keeps directions conjugate.
    parabola = (count < 4) & (misfit < 1e-6 + fine / trial.step)
    if settings.interpolate:
        # A quasi-Newton search, which demands no accuracy, needs it only on the opening line:
        # that step sets the scale of the matrix.
        parabola &= (settings.accuracy < settings.sigma1) | (search.probes > 0)
    accurate = jnp.abs(miss) <= settings.accuracy * 4**count * jnp.where(parabola, 0.01, 1)

    decreased &= trial.rise <= search.short.rise + blur
    too_long = ~decreased | (miss > 0)
    too_long, wolfe, accurate = xla.computed_once(too_long, decreased & flattened, accurate)
    short = optax.tree.where(too_long, search.short, trial)
    long = optax.tree.where(too_long, trial, search.long)
    bracketed = jnp.isfinite(long.step)
    trusted_by = jnp.where(count < 1, fine, blur)
    step = jnp.where(
        bracketed,
        interpolate(short, long, settings.aim, trusted_by, count),
        extrapolate(search.short, trial, settings.aim, trusted_by, count),
    )

    step = jnp.clip(step, short.step + search.shortest, long.step - search.shortest)

    repeated = bracketed & finite & (_same(trial, search.short) | _same(trial, search.long))
    repeats = search.repeats + repeated.astype(jnp.int32)
    narrowest = jnp.minimum(_NARROWEST_BRACKET, settings.sigma1 / 100)  # less for an exact search
    narrow = bracketed & (long.step - short.step <= narrowest * long.step + 2 * search.shortest)
    trials = search.trials + 1
    spent = (
        narrow | (repeats >= _MOST_REPEATS) | (trials.astype(count.dtype) >= settings.max_trials)
    )
    runaway = ~bracketed & ((count + 1 >= _MOST_EXPANSIONS) | (step > huge))
    accepted = wolfe & (accurate | ((repeated | spent) & (trial.slope < 1)))
    accepted |= ~too_long & (trial.step >= search.longest)
    if slack.straight is not None:
        # A bent path has kinks, so its slope may never come near 0.
        # The demand for accuracy, which soon loosens, still keeps most steps fit for conjugacy.
        bent = trial.step > slack.straight
        accepted |= bent & decreased & (trial.slope >= -settings.sigma1) & accurate
    accepted, spent, runaway = xla.computed_once(accepted, spent, runaway)
    verdict = jnp.where(spent | runaway, FAILED, SEARCHING)
    verdict = jnp.where(runaway & (trial.rise < -blur), UNBOUNDED, verdict)
    verdict = jnp.where(plunged, UNBOUNDED, jnp.where(accepted, ACCEPTED, verdict))
    step = jnp.where(verdict == SEARCHING, step, trial.step)

    if settings.interpolate:
        tau = settings.aim / (1 + trial.slope)
        near = (tau > 0) & (tau < _FARTHEST_TAU) & (tau * trial.step <= search.longest)
        near &= jnp.minimum(tau, jnp.abs(tau - 1)) * trial.step >= search.shortest
        # Later trials mean that the line, or its estimated origin, is not what it seemed.
        trusted = may_interpolate & (count == 0) & (misfit <= _QUADRATIC_ENOUGH) & near
        (trusted,) = xla.computed_once(trusted)
        verdict = jnp.where(trusted, INTERPOLATED, verdict)
        step = jnp.where(trusted, tau * trial.step, step)
    return verdict.astype(jnp.int32), search._replace(
        step=step,
        short=short,
        long=long,
        trials=trials,
        repeats=repeats,
        steepest=jnp.maximum(search.steepest, trial.slope),
        roughness=jnp.fmax(search.roughness, _roughness(search, trial)),
    )


def near_overflow(like: Array) -> float:
    """A step beyond this, or a fall beyond it, shows that `f` is unbounded."""
    return float(jnp.finfo(like.dtype).max) * float(jnp.finfo(like.dtype).eps)


def _origin(like: Array) -> Sample:
    return Sample(jnp.zeros_like(like), jnp.zeros_like(like), jnp.full_like(like, -1))


def _decreased(settings: LineSearch, trial: Sample, slack: Slack) -> Array:
    # The tangent holds only as far as the first bend.
    reach = trial.step if slack.straight is None else jnp.minimum(trial.step, slack.straight)
    armijo = -settings.delta * reach
    if settings.kind == "improved":
        return trial.rise <= jnp.minimum(slack.allowance, armijo + slack.eta)
    if settings.kind == "approximate":
        by_slope = (trial.rise <= slack.allowance) & (trial.slope <= 1 - 2 * settings.delta)
        return (trial.rise <= armijo) | by_slope
    return trial.rise <= armijo


def _roughness(search: Search, trial: Sample) -> Array:
    """The noise that a value shows. Beside a kink or a jump, it agrees with one of the two ends."""

    def defiance(end: Sample) -> Array:
        width, rise = jnp.abs(trial.step - end.step), jnp.abs(trial.rise - end.rise)
        most = width * jnp.maximum(jnp.abs(trial.slope), jnp.abs(end.slope))
        # A value that does not change at all has been rounded by as much as it should have.
        least = width * jnp.abs(trial.slope + end.slope) / 2
        return jnp.where(rise == 0, least, jnp.where(rise > 4 * most, rise, 0))

    shown = jnp.minimum(defiance(search.short), defiance(search.long))
    return jnp.where(jnp.isfinite(shown), shown, 0)


def _same(a: Sample, b: Sample) -> Array:
    return (a.rise == b.rise) & (a.slope == b.slope)
