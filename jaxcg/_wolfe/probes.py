"""Trials that are made to measure a line's curvature, before any search along it.

Only curvature tells the scale of a step whatever the units and wherever the origin. A line with no
earlier one to go by opens with a tiny trial, and jumps to where its slope would vanish. A line of
an audit has a minimum too near to evaluate, so its trial overshoots until the values rise clear of
their noise, and the minimum is interpolated.
"""

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import xla
from jaxcg._wolfe import bracket
from jaxcg._wolfe.bracket import INTERPOLATED, SEARCHING, Search, Slack
from jaxcg._wolfe.conditions import LineSearch
from jaxcg._wolfe.interpolation import Sample

# An audit's first line must also show by its values that it is smooth.
NONE, OPENING, AUDIT, FIRST_AUDIT = range(4)
_MOST_PROBES = 6
# A slope this many times the origin's shows a minimum nearby. At a kink the two are alike.
SHARP = 12


def judge(
    settings: LineSearch, search: Search, trial: Sample, slack: Slack, may_interpolate: Array
) -> tuple[Array, Search]:
    """`bracket.judge`, for a trial that may be a probe."""
    verdict, after = bracket.judge(settings, search, trial, slack, may_interpolate)
    finite, bend = jnp.isfinite(trial.rise) & jnp.isfinite(trial.slope), 1 + trial.slope

    # Where the line curves down, this is the length over which its slope doubles.
    share = settings.aim * (trial.step / search.goal) / jnp.abs(bend)
    # So short a probe leaves few digits. Coarse steps keep its rounding out of the iterates.
    jump = jnp.clip(
        search.goal * jnp.exp2(jnp.round(8 * jnp.log2(share)) / 8), 2 * trial.step, search.goal
    )
    jumps = (search.probe == OPENING) & finite & (bend < 0.25) & (trial.step < search.longest)

    misfit = jnp.abs(trial.rise - trial.step * (trial.slope - 1) / 2)
    first = search.probe == FIRST_AUDIT
    smooth = (bend > 1 / 3) & (
        misfit <= jnp.where(first, slack.noise, slack.blur) + 0.1 * trial.step * bend
    )
    energy = jnp.where(finite, trial.step * (1 + jnp.abs(trial.slope)), jnp.inf)
    faint = jnp.where(
        first, energy < 8 * slack.noise + search.goal / 30, (bend < 2) & (energy < search.goal / 4)
    )
    faint &= trial.step < search.longest
    # Values that defy the slopes show a kink or unknown noise. Further out, only noise fades.
    ample = 30 * (search.goal + slack.blur)
    defiant = first & (misfit > slack.noise + 0.1 * energy) & (trial.slope < SHARP)
    defiant &= (energy < ample) & (trial.step < search.longest) & ~faint
    wild = ~smooth & (energy > 500 * ample) & (trial.step > 4 * search.shortest)
    resizes = (search.probe >= AUDIT) & (faint | defiant | wild) & (search.probes < _MOST_PROBES)
    by_bend = jnp.sqrt(search.goal / jnp.where(finite, trial.step * jnp.abs(bend), jnp.inf))
    resized = trial.step * jnp.clip(jnp.minimum(by_bend, search.goal / trial.step), 1e-4, 1e4)
    resized = jnp.where(defiant, 16 * trial.step, resized)
    measured = (search.probe >= AUDIT) & smooth & ~faint & (trial.step / bend <= search.longest)
    if slack.straight is not None:  # evidence must come from one straight line
        measured &= jnp.maximum(trial.step / bend, trial.step) < slack.straight

    again = search._replace(
        step=jnp.maximum(jnp.where(jumps, jump, resized), search.shortest),
        trials=after.trials,
        probes=search.probes + 1,
        probe=jnp.where(jumps, NONE, search.probe),
    )
    repeats = (jumps | resizes) & (after.trials.astype(bend.dtype) < settings.max_trials)
    repeats, measured = xla.computed_once(repeats, measured)
    after = after._replace(
        step=jnp.where(measured, trial.step / bend, after.step), probe=jnp.zeros_like(search.probe)
    )
    verdict = jnp.where(measured, INTERPOLATED, jnp.where(repeats, SEARCHING, verdict))
    return verdict, optax.tree.where(repeats & ~measured, again, after)
