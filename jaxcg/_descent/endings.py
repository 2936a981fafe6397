"""Whether a pass ends its descent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._descent import directions, trials
from jaxcg._descent.iterates import Report
from jaxcg._descent.state import (
    BELOW_TARGET,
    DUE,
    GOING,
    MET,
    SETTLED,
    Descent,
    Plan,
    Settings,
    State,
)
from jaxcg._descent.tolerances import Tolerances
from jaxcg._descent.trials import Trial
from jaxcg._wolfe.search import ACCEPTED, INTERPOLATED, UNBOUNDED


class Pass(NamedTuple):
    """What a pass has come to."""

    trial: Trial
    verdict: Array
    alpha: Array  # with `fun`: the step, if one is taken
    fun: Array
    cut_short: Array  # by `max_step`
    report: Report


def update(
    plan: Plan, settings: Settings, tol: Tolerances, before: State, last: Pass, after: State
) -> Descent:
    """The progress of the descent after the `last` pass."""
    old, trial, overshoots = before.descent, last.trial, settings.least_change > 0
    interpolated = last.verdict == INTERPOLATED
    moves = interpolated | (last.verdict == ACCEPTED)
    downhill = directions.leads_downhill(after.line)

    predicted = _predicted_decrease(before, last, overshoots)
    decrease = old.decrease + predicted
    quiet = decrease <= settings.negligible * tol.negligible
    steps = jnp.where(quiet, old.steps + 1, 0)
    # A step from an interpolated point may only have mended that point's error.
    window = settings.window + (old.estimated & ~overshoots).astype(steps.dtype)
    settled = (quiet & (steps >= window)) | (~downhill & (~interpolated | overshoots))

    lowest = jnp.minimum(jnp.where(moves, last.fun, jnp.inf), after.fun.astype(last.fun.dtype))
    meets_ftol = moves & plan.stopping.values_settled(before.line.f, last.fun)
    # Where max_step stops a steady slope, a check has found its way down.
    below = (lowest < settings.target) | (overshoots & moves & _is_held_back(before, last))
    ending = jnp.where(moves, GOING, last.verdict)
    for reason, holds in (  # later ones overrule earlier ones
        (MET, (ending == GOING) & last.report.meets_gtol),
        (DUE, moves & (after.nfev >= settings.due)),
        (SETTLED, moves & settled),
        (BELOW_TARGET, below),
        (MET, last.report.is_iterate & meets_ftol),
        (UNBOUNDED, last.verdict == UNBOUNDED),
    ):
        ending = jnp.where(holds, reason, ending)
    line = before.line
    promise = last.alpha * trials.slope_unit(line) / 2
    excess = trial.fun - line.f - trial.step * jnp.maximum(trial.slope, line.gd) / line.scale
    return Descent(
        ending=ending.astype(steps.dtype),
        decrease=jnp.where(moves, jnp.where(quiet, decrease, 0), old.decrease),
        steps=jnp.where(moves, steps, old.steps),
        promised=old.promised + jnp.where(moves & (predicted < jnp.inf), promise, 0),
        stray=jnp.maximum(old.stray, jnp.where(excess < tol.cancellation, excess, 0)),
        estimated=jnp.where(moves, interpolated, old.estimated),
        unsearched=moves & ~downhill,
        off_boundary=old.off_boundary | (jnp.isnan(last.report.gnorm) & jnp.isfinite(trial.fun)),
        least_gnorm=jnp.minimum(old.least_gnorm, after.gnorm),
    )


def _predicted_decrease(state: State, last: Pass, overshoots: Array) -> Array:
    """By the slope, which still sees what the values have lost to rounding."""
    # A run ends on an evaluated point, so the trial's own distance from the minimum counts too.
    step = jnp.maximum(last.alpha, jnp.where(overshoots, 0, last.trial.step))
    # A step that was cut short, or not searched for, says nothing of what the line has left.
    unknown = _is_held_back(state, last) | (last.trial.shortfall != 0)
    unknown |= state.descent.unsearched & overshoots
    return jnp.where(unknown, jnp.inf, step * trials.slope_unit(state.line) / 2)


def _is_held_back(state: State, last: Pass) -> Array:
    return last.cut_short & (last.trial.slope < state.line.gd / 2)
