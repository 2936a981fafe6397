"""Noticing that a run has stalled, and telling a minimum from a dead end.

After a failed search, or many steps without progress, the run goes back to its best point and
retries twice: along `−g`, then along `−|x|²g`, which frees unknowns of very different sizes. Any
progress resumes the method. The first retry also measures how the gradient grows a short way
off. If it grows enormously, the point is stationary as far as rounding can tell.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._wolfe.bracket import Search
from jaxcg._wolfe.interpolation import Sample

NORMAL, STEEPEST, RESCALED = range(3)
_MOST_ROUNDS = 3


class Stall(NamedTuple):
    """The evidence on whether a run still makes progress."""

    best_fun: Array
    best_gnorm: Array
    idle: Array  # evaluations since either record was last broken
    phase: Array  # NORMAL, or the retry under way
    rounds: Array  # pairs of retries since the last progress
    sharpness: Array  # the largest |φ'(α) / φ'(0)| of the latest retry along −g
    noise: Array  # the noise in f that failed searches have revealed


def blank(dtype: np.dtype) -> Stall:
    """No evidence yet."""
    zero, count = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    return Stall(zero + jnp.inf, zero + jnp.inf, count, count, count, zero, zero)


def patience(n: int, nfev: Array) -> Array:
    """How many idle evaluations to allow. CG's gradient has long plateaus on hard problems."""
    return 30 + min(4 * n, 400) + nfev // 4


def probe_fraction(eps: float) -> float:
    """The relative length of a retry's first step: far above rounding, yet local."""
    return float(eps**0.25)


def is_stationary(stall: Stall, eps: float) -> Array:
    """Whether the gradient is negligible beside those at the probe's distance."""
    return stall.sharpness >= 0.5 / eps**0.5


def after_trial(stall: Stall, trial: Sample) -> Stall:
    """The evidence with one more trial."""
    probing = (stall.phase == STEEPEST) & jnp.isfinite(trial.slope) & jnp.isfinite(trial.rise)
    sharpness = jnp.maximum(stall.sharpness, jnp.where(probing, jnp.abs(trial.slope), 0))
    return stall._replace(idle=stall.idle + 1, sharpness=sharpness)


def after_search(
    stall: Stall,
    fun: Array,
    gnorm: Array,
    failed: Array,
    rounding: Array,
    patience: Array,
    eps: float,
) -> tuple[Stall, Array]:
    """The evidence when a search has ended at this best point, and whether to give up."""
    lower, flatter = fun < stall.best_fun - rounding, gnorm < 0.9 * stall.best_gnorm
    progress = (lower | flatter) & ~failed
    idle = jnp.where(progress | (stall.phase != NORMAL), 0, stall.idle)
    stuck = (stall.phase == NORMAL) & (failed | (idle > patience))
    retrying = (stall.phase == STEEPEST) & ~progress
    round_over = (stall.phase == RESCALED) & ~progress
    rounds = jnp.where(progress, 0, stall.rounds + round_over.astype(jnp.int32))
    give_up = round_over & (failed | is_stationary(stall, eps) | (rounds >= _MOST_ROUNDS))
    stall = stall._replace(
        best_fun=jnp.where(lower, fun, stall.best_fun),
        best_gnorm=jnp.where(lower | flatter, gnorm, stall.best_gnorm),
        idle=idle,
        phase=jnp.where(stuck, STEEPEST, jnp.where(retrying, RESCALED, NORMAL)).astype(jnp.int32),
        rounds=rounds,
        sharpness=jnp.where(stuck, 0, stall.sharpness),
    )
    return stall, give_up


def with_noise(stall: Stall, search: Search, unit: Array, failed: Array, most: Array) -> Stall:
    """The evidence with the noise that a failed search shows: the gap across its bracket.

    Cancellation inside `f` can make that far larger than the rounding of the result. A gap above
    `most` is a real jump.
    """
    gap = 4 * jnp.abs(search.long.rise - search.short.rise) * unit
    noise = jnp.where(failed & (gap <= most), jnp.maximum(gap, stall.noise), stall.noise)
    return stall._replace(noise=jnp.minimum(noise, most))
