"""The line search, as a scalar problem: a trial goes in, a verdict and the next trial come out.

Values and slopes are held in units of `|φ'(0)|`, and values relative to `φ(0)`. So every search
starts at value 0 with slope −1, whatever the scale of `f`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import loops
from jaxcg._base.vectors import clip
from jaxcg._wolfe.conditions import LineSearch
from jaxcg._wolfe.interpolation import Sample, next_step

# An interpolated step needs a line that misses a parabola by less than this share of α|φ'(0)|,
_QUADRATIC_ENOUGH = 3e-3
# and a minimum within this many trial steps: an error in the gradient grows by |1 − τ|.
FARTHEST_TAU = 3
# A line that misses a parabola by less than this gets an exact step, which conjugacy needs.
_EXACT_PARABOLA = 1e-6
# A bracket that has shrunk to this share of σ times its step holds a kink or a jump.
_NARROWEST_BRACKET = 1e-6
# By then the step has grown by a factor of more than 1e130.
_MOST_EXPANSIONS = 29
# While the slope has changed by less than this, the step is too short, whatever the values say.
_STEADY_SLOPE = 1e-3
# A probe whose slope has risen by this much is long enough to count as an ordinary trial.
_LONG_PROBE = 0.25
# All but so many bits of a probe's bend are rounding, which must not steer the run.
_PROBE_BITS = 3


class Search(NamedTuple):
    """A search in progress. The step it seeks lies between `short` and `long`."""

    step: Array  # the next trial
    short: Sample
    long: Sample  # its step is the largest float until a trial has gone too far
    trials: Array
    cap: Array  # on the step after a trial that only probes the curvature; 0 for any other trial


class Limits(NamedTuple):
    """What a search must allow for, in its own units. None stands for no limit."""

    noise: Array  # a difference of values that may be rounding alone
    cancellation: Array  # one within which slopes are believed before values
    allowance: Array  # ε|φ(0)|, of the improved and the approximate conditions
    eta: Array  # 1/k², of the improved conditions
    shortest: Array  # steps closer than this round to one point
    longest: Array | None  # no trial goes further
    clipped: Array | None  # the share of the trial's linear decrease that bounds have cut off
    is_first: Array  # whether the line is the first since a restart
    may_interpolate: Array


class Verdict(NamedTuple):
    """What becomes of a trial. If none of these holds, the search goes on."""

    moves: Array  # the search has found its step,
    interpolated: Array  # perhaps one that has not been evaluated
    failed: Array
    unbounded: Array


class _Trial(NamedTuple):
    step: Array
    rise: Array
    slope: Array
    bend: Array  # how much the slope has risen; 1 at a stationary point
    trapezoid: Array  # the rise that the two slopes predict, which is exact on a parabola
    error: Array  # the size of that prediction's
    is_finite: Array


def start(step: Array, cap: Array | None = None) -> Search:
    """A search whose first trial is `step`."""
    zero = jnp.zeros_like(step)
    origin, far = (
        Sample(zero, zero, jnp.full_like(step, -1)),
        jnp.full_like(step, largest_float(step)),
    )
    return Search(step, origin, Sample(far, zero, zero), zero, zero if cap is None else cap)


def update(
    settings: LineSearch, search: Search, sample: Sample, limits: Limits
) -> tuple[Verdict, Search]:
    """The verdict on a trial, and the search after it.

    The new `step` is the step to take if the search has found one, and else the next trial.
    """
    trial = _believed(search, sample)
    h, tolerance = trial.step, limits.cancellation + limits.allowance
    decreased = (
        trial.is_finite
        & _decreased(settings, trial, limits)
        & (trial.rise <= search.short.rise + tolerance)
    )
    probing = trial.is_finite & (search.cap > 0) & (trial.bend < _LONG_PROBE)
    if limits.longest is not None:
        probing &= h < limits.longest
    too_long = ~probing & (~decreased | (trial.bend > settings.aim))

    width = jnp.where(too_long, h - search.short.step, search.long.step - h)
    narrowest = _NARROWEST_BRACKET * settings.sigma1 * h + 2 * limits.shortest
    spent = (width <= narrowest) | (search.trials >= settings.max_trials - 1)
    # Only known noise excuses a misfit: on a flat tail, a true one is tiny beside f too.
    misfit = jnp.where(trial.error <= limits.noise, 0.0, trial.error / h)
    good = _is_accurate(settings, search, trial, misfit, limits) | (spent & (trial.slope < 1))
    moves = decreased & _flattened(settings, trial, limits) & good
    if limits.longest is not None:
        moves |= ~too_long & (h >= limits.longest)

    step, interpolated = h, jnp.zeros((), bool)
    if settings.interpolate:
        aimed = settings.aim * h / trial.bend
        trusted = limits.may_interpolate & (search.trials == 0) & (misfit <= _QUADRATIC_ENOUGH)
        trusted &= trial.bend > settings.aim / FARTHEST_TAU
        if limits.longest is not None:
            trusted &= aimed <= limits.longest
        interpolated = trusted & (jnp.abs(aimed - h) > limits.shortest)
        moves, step = moves | trusted, jnp.where(interpolated, aimed, h)
    moves &= ~probing & (h > 0)

    def go_on(_: tuple[Search, Array]) -> tuple[Search, Array]:
        return _narrowed(settings, search, trial, limits, too_long, probing)

    after, runaway = loops.when(~moves, go_on, (search._replace(step=step), jnp.zeros((), bool)))
    failed = ~(moves | probing) & (spent | runaway)
    return Verdict(moves, moves & interpolated, failed, runaway & (trial.rise < -tolerance)), after


def _believed(search: Search, trial: Sample) -> _Trial:
    """The trial as the search takes it. If it is not finite, it has gone too far."""
    far, finite = largest_float(trial.step), jnp.isfinite(trial.rise + trial.slope)
    slope = jnp.where(finite, trial.slope, -1.0)
    bend = 1 + slope
    trapezoid = trial.step * (bend / 2 - 1)
    steady = (search.long.step == far) & (jnp.abs(bend) < _STEADY_SLOPE)
    rise = jnp.where(finite, jnp.where(steady, trapezoid, trial.rise), far)
    return _Trial(trial.step, rise, slope, bend, trapezoid, jnp.abs(rise - trapezoid), finite)


def _narrowed(
    settings: LineSearch,
    search: Search,
    trial: _Trial,
    limits: Limits,
    too_long: Array,
    probing: Array,
) -> tuple[Search, Array]:
    """The search with its next trial, and whether its steps have grown beyond all bounds."""
    h, count, sample = trial.step, search.trials, Sample(*trial[:3])
    short = optax.tree.where(too_long | probing, search.short, sample)
    long = optax.tree.where(too_long, sample, search.long)
    bracketed = long.step < largest_float(h)
    a, b = optax.tree.where(bracketed, (short, long), (search.short, sample))
    noise = jnp.where(count == 0, limits.noise, limits.cancellation) + limits.allowance
    step = next_step(a, b, bracketed, settings.aim, noise, count)

    share = settings.aim * (h / search.cap) / jnp.abs(trial.bend)
    aimed = lax.reduce_precision(share, 8, _PROBE_BITS) * search.cap
    step = jnp.where(probing, clip(aimed, 2 * h, search.cap), step)
    step = clip(step, short.step + limits.shortest, long.step - limits.shortest)
    runaway = ~bracketed & ((count >= _MOST_EXPANSIONS) | (step > near_overflow(step)))
    return Search(
        step, short, long, jnp.where(probing, count, count + 1), jnp.zeros_like(h)
    ), runaway


def largest_float(like: Array) -> float:
    """It stands for infinity in a state, where `jax_debug_infs` would flag that."""
    return float(jnp.finfo(like.dtype).max)


def near_overflow(like: Array) -> float:
    """A step beyond this, or a fall beyond it, shows that `f` is unbounded."""
    return largest_float(like) * float(jnp.finfo(like.dtype).eps)


def _decreased(settings: LineSearch, trial: _Trial, limits: Limits) -> Array:
    """The sufficient decrease condition; in its slope form where the values cannot tell."""
    rise = jnp.where(trial.error <= limits.cancellation, trial.trapezoid, trial.rise)
    armijo = -settings.delta * trial.step
    if limits.clipped is not None:
        armijo *= jnp.clip(1 - limits.clipped, 0, 1)
    if settings.kind == "improved":
        return rise <= jnp.minimum(limits.allowance, armijo + limits.eta)
    if settings.kind == "approximate":
        by_slope = (rise <= limits.allowance) & (trial.slope <= 1 - 2 * settings.delta)
        return (rise <= armijo) | by_slope
    return rise <= armijo


def _flattened(settings: LineSearch, trial: _Trial, limits: Limits) -> Array:
    """The curvature condition. A bound may make the slope jump over its upper limit."""
    flattened = trial.slope >= -settings.sigma1
    if settings.kind not in ("strong", "generalized"):
        return flattened
    not_too_steep = trial.slope <= settings.sigma2
    if limits.clipped is not None:
        not_too_steep |= limits.clipped != 0
    return flattened & not_too_steep


def _is_accurate(
    settings: LineSearch, search: Search, trial: _Trial, misfit: Array, limits: Limits
) -> Array:
    """Whether the slope is near enough to the one aimed at. Each further trial asks for less."""
    noise = (limits.noise + limits.allowance) / trial.step
    exact = (search.trials < 4) & (misfit < _EXACT_PARABOLA + noise)
    if settings.interpolate:  # a loose search makes no exact step but its first
        exact &= limits.is_first | (settings.accuracy < settings.sigma1)
    accuracy = settings.accuracy * 4**search.trials * jnp.where(exact, 0.01, 1.0)
    return jnp.abs(trial.bend - settings.aim) <= accuracy
