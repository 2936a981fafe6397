"""Trials that measure the curvature of a line, and are not meant as steps.

Each function takes the `outcome` of the ordinary search on the trial, and may overrule it.
"""

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._wolfe.interpolation import Sample
from jaxcg._wolfe.search import FAILED, FARTHEST_TAU, INTERPOLATED, SEARCHING, Limits, Search

Outcome = tuple[Array, Search]

# A probe whose slope has risen by this much is long enough to count as an ordinary trial.
_LONG_PROBE = 0.25
# A slope that has risen by this much shows a minimum close by, whatever the shape beyond it.
_SHARP_BEND = 12
# A line is smooth if its parabola's error is below this share of its rise above the tangent.
_SMOOTH = 0.1
# An overshoot is tried again, so many times at most, if it changed f by less than the first
# multiple of its goal, or by more than the second on a line that is not smooth.
_MOST_RESIZES, _TOO_SHORT, _TOO_LONG = 6, 0.25, 30
# A measurement that far off its goal says little of the right size.
_LARGEST_RESIZE = 1e4


def opening(aim: Array, search: Search, trial: Sample, limits: Limits, outcome: Outcome) -> Outcome:
    """After a tiny first trial, go as far as its curvature suggests, within the search's reach."""
    probing = jnp.isfinite(trial.rise) & (search.reach > 0) & (trial.bend < _LONG_PROBE)
    share = aim * (trial.step / search.reach) / jnp.abs(trial.bend)
    # Most digits of so small a bend are rounding, which must not steer the run.
    share = jnp.exp2(jnp.round(8 * jnp.log2(share)) / 8)
    jump = jnp.clip(search.reach * share, 2 * trial.step, search.reach)
    again = search._replace(step=jnp.maximum(jump, limits.shortest), reach=-search.reach)
    return optax.tree.where(probing & (trial.step < limits.longest), (SEARCHING, again), outcome)


def overshooting(
    goal: Array, exact: Array, search: Search, trial: Sample, limits: Limits, outcome: Outcome
) -> Outcome:
    """Find the line's minimum from a trial so long that it changes `f` by about `goal`, if not 0.

    Near a minimum a step is lost in rounding, but the parabola through a longer one is not. If the
    origin is `exact` and the line is no parabola, `f` has a kink or is noisier than was thought.
    """
    h, bend, (verdict, after) = trial.step, trial.bend, outcome
    measuring = (goal > 0) & (search.short.step == 0) & (search.trials < _MOST_RESIZES)
    # Strictly below, so that a trial at which both sides overflow is not smooth.
    smooth = jnp.abs(trial.error) < limits.cancellation + _SMOOTH * h * bend
    convex = (bend > _SHARP_BEND) & (trial.error > 0) & (trial.excess < limits.cancellation)
    straight = measuring & (limits.shortfall == 0)

    rough = straight & exact & (after.long.step == h) & ~smooth & (trial.error > 0)
    found = straight & (smooth | convex) & (bend > 1 / FARTHEST_TAU) & (h / bend <= limits.longest)
    verdict = jnp.where(found, INTERPOLATED, jnp.where(rough, FAILED, verdict))
    after = after._replace(step=jnp.where(found, h / bend, after.step))

    finite = jnp.isfinite(trial.rise)
    change = jnp.where(finite, h * (1 + jnp.abs(trial.slope)), jnp.inf)
    has_room = (h < limits.longest) & (4 * h < search.long.step)
    too_short = (change < _TOO_SHORT * goal) & (bend < _SHARP_BEND) & has_room
    # A shorter trial tells the curves of a smooth f from noise.
    doubtful = rough & (trial.excess > limits.cancellation) & jnp.isinf(search.long.step)
    too_long = ((~smooth & (change > _TOO_LONG * goal)) | doubtful) & (h > 4 * limits.shortest)
    factor = jnp.minimum(jnp.sqrt(goal / jnp.where(finite, h * jnp.abs(bend), jnp.inf)), goal / h)
    step = h * jnp.clip(factor, 1 / _LARGEST_RESIZE, jnp.where(too_long, 0.25, _LARGEST_RESIZE))
    step = jnp.minimum(step, jnp.sqrt(h) * jnp.sqrt(search.long.step))
    again = search._replace(
        step=jnp.maximum(step, limits.shortest),
        trials=search.trials + 1,
        long=optax.tree.where(too_long, trial, search.long),
    )
    resizes = measuring & (too_short | too_long)
    return optax.tree.where(resizes, (SEARCHING, again), (verdict, after))
