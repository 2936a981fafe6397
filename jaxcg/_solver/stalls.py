"""Noticing that a run has stalled, and auditing whether that is a minimum.

A metric that undervalues some unknown makes a run look finished when it is not. So a run that has
settled, or is stuck, goes back to its best point and takes conjugate steps in two fresh diagonal
metrics: one from the changes of the gradient, one from the sizes of `x`. If either gains more than
the noise of `f`, the run goes on in that metric.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import xla
from jaxcg._metric.metric import BY_SIZE, OWN
from jaxcg._solver.yardstick import Yardstick

# A phase is named by the diagonal that it restarts in.
NORMAL = OWN
# Audits in a row that no real progress follows.
_MOST_ROUNDS = 3
# An audit ends early at a step whose gain even this condition number could not lift above noise.
_WORST_CONDITION = 1e6


class Stall(NamedTuple):
    """The evidence on whether a run still makes progress."""

    best_fun: Array
    best_gnorm: Array
    idle: Array  # evaluations since either record was last broken
    phase: Array  # NORMAL, or the audit under way
    rounds: Array  # audits begun since the last progress
    gain: Array  # by the slopes, over the latest steps
    steps: Array  # how many those are
    blocked: Array  # whether a search of this audit has failed on something other than rounding
    noise: Array  # the roughness of f that searches have come across
    grain: Array  # what the rounding of x changes f by


class Outcome(NamedTuple):
    """A search that has ended."""

    gain: Array
    failed: Array
    lost: Array  # from an interpolated origin that proved wrong
    bent: Array  # by a bound, so that its gain says little of what the rest could gain
    kinked: Array  # or stopped by a jump or the edge of the domain
    roughness: Array
    fun: Array  # at the best point
    gnorm: Array


class Pace(NamedTuple):
    """How long to wait. CG has long plateaus on hard problems, so each grows with the run."""

    window: Array  # steps of negligible gain before an audit
    patience: Array  # idle evaluations before an audit
    length: Array  # the most steps in each half of an audit
    by_gain: Array  # whether the default rule is in force


class Verdict(NamedTuple):
    """What the evidence calls for."""

    restart: Array  # at the best point, in the metric of the new phase
    certain: Array  # that f cannot be lowered by more than its noise
    exhausted: Array


def blank(dtype: np.dtype) -> Stall:
    """No evidence yet."""
    zero, count = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    return Stall(
        zero + jnp.inf, zero + jnp.inf, count, count, count, zero, count, count > 0, zero, zero
    )


def pace(n: Array, nfev: Array, by_gain: Array) -> Pace:
    """The waits for a run in `n` unknowns."""
    patience = 30 + 4 * jnp.minimum(n, 100) + nfev // 4
    # A gtol may lie beyond such a plateau, but the default rule asks only about f.
    patience = jnp.where(by_gain, jnp.minimum(patience, 30 + nfev // 3), patience)
    # Rounding spoils conjugacy, so even a small problem needs more than n steps.
    length = jnp.minimum(3 * jnp.minimum(n, 10**8), 6 + nfev // 24)
    return Pace(1 + nfev // 24, patience, length, by_gain)


def after_search(
    stall: Stall, outcome: Outcome, yardstick: Yardstick, pace: Pace
) -> tuple[Stall, Verdict]:
    """The evidence when a search has ended."""
    auditing, noise_before = stall.phase != NORMAL, stall.noise
    stall = _with_records(stall, outcome, yardstick, pace.by_gain)
    gain, steps = stall.gain + outcome.gain, stall.steps + 1

    quiet = (gain <= yardstick.negligible) & ~outcome.lost & ~outcome.bent
    settled = pace.by_gain & quiet & (steps >= pace.window)
    begins = ~auditing & (settled | outcome.failed | (stall.idle > pace.patience))

    # Promises that have twice come to nothing were noise, if they are small.
    gained = auditing & (gain > jnp.where(stall.rounds > 2, yardstick.doubt, yardstick.noise))
    spent = (steps >= pace.length) | (
        (outcome.gain * _WORST_CONDITION <= yardstick.noise) & ~outcome.bent
    )
    ends = auditing & ~gained & (spent | outcome.failed)
    unexplained = outcome.kinked | (outcome.roughness > yardstick.most_noise)
    blocked = auditing & (stall.blocked | unexplained)
    over = ends & (stall.phase == BY_SIZE)

    # A blocked audit is worth repeating only if it has found more noise to allow for.
    hopeless = blocked & (stall.noise <= noise_before)
    exhausted = (over & (hopeless | (stall.rounds >= _MOST_ROUNDS))) | (
        stall.rounds > _MOST_ROUNDS + 1
    )
    begins, ends, gained, over, quiet, blocked, exhausted = xla.computed_once(
        begins, ends, gained, over, quiet, blocked, exhausted
    )
    phase = jnp.where(gained | over, NORMAL, stall.phase + (begins | ends).astype(jnp.int32))
    goes_on = (phase == stall.phase) & (auditing | quiet)
    stall = stall._replace(
        idle=jnp.where(auditing, 0, stall.idle),
        phase=phase,
        rounds=stall.rounds + begins.astype(jnp.int32),
        gain=jnp.where(goes_on, gain, 0),
        steps=jnp.where(goes_on, steps, 0),
        blocked=blocked,
    )
    return stall, Verdict(begins | ends, over & ~blocked & pace.by_gain, exhausted)


def _with_records(stall: Stall, outcome: Outcome, yardstick: Yardstick, by_gain: Array) -> Stall:
    lower = outcome.fun < stall.best_fun - yardstick.noise
    flatter = outcome.gnorm < 0.9 * stall.best_gnorm
    lower, flatter = xla.computed_once(lower, flatter)
    # Noise found on the way down says nothing about a far lower value.
    noise = jnp.where(outcome.gain > 100 * stall.noise, 0, stall.noise)
    found = jnp.where(2 * outcome.roughness > yardstick.noise, 2 * outcome.roughness, 0)
    return stall._replace(
        best_fun=jnp.where(lower, outcome.fun, stall.best_fun),
        best_gnorm=jnp.where(lower | flatter, outcome.gnorm, stall.best_gnorm),
        idle=jnp.where(lower | flatter, 0, stall.idle),
        rounds=jnp.where((lower | (flatter & ~by_gain)) & ~outcome.failed, 0, stall.rounds),
        noise=jnp.maximum(noise, jnp.minimum(found, yardstick.most_noise)),
    )
