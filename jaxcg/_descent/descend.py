"""A pass of the descent: Algorithm 1 of any of the papers, one trial point at a time.

There is no search loop inside, so that under `vmap` no member waits for another's search.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import loops
from jaxcg._base.vectors import Tree, combine
from jaxcg._descent import directions, endings, first_trials, iterates, trials
from jaxcg._descent.endings import Ending, Rule
from jaxcg._descent.records import Plan, State, Undefined
from jaxcg._descent.tolerances import Tolerances
from jaxcg._descent.trials import Trial
from jaxcg._problem.objective import Point
from jaxcg._wolfe import search as wolfe

# A step from an interpolated origin teaches nothing if it gains this share of the previous one:
# the change of its gradient is mostly the error of the interpolation.
_MINUTE = 1e-5
# Steps that gain this many times what the rounding of x does need it measured once in so many.
_FAR_FROM_ROUNDING, _REFRESH = 1000, 8


def descend(
    plan: Plan,
    rule: Rule,
    state: State,
    point: Point,
    g: Tree,
    tol: Tolerances,
    take_step: Any = None,
) -> tuple[State, Ending]:
    """The state after the evaluation of a trial `point`, whose gradient in the space is `g`.

    A run that cannot apply its preconditioner at once has a `take_step` of its own.
    """
    take_step = take_step or _take_step
    line, step, longest = state.line, trial_step(plan, state), longest_step(plan, state)
    evaluated = (point.x, point.fun, g)
    trial = trials.measure(plan.space, state.origin, line, step, evaluated, state.x, _known(state))

    # The first step after a restart is an evaluated one, or the run could cycle.
    may_interpolate = (line.alpha > 0) | (state.nfev <= 3)
    may_interpolate &= step * trial.unit > tol.negligible + state.sensitivity
    verdict, search = trials.judge(
        plan.method.line_search, line, state.search, trial, tol, state.nit, longest, may_interpolate
    )
    after = iterates.record(plan, state._replace(search=search), tol, (point, g), trial, verdict)
    is_undefined = jnp.isfinite(trial.fun) & ~trial.is_finite
    after = loops.when(is_undefined, lambda now: _with_undefined(now, point.g), after)
    after = loops.when(
        verdict.moves, lambda now: take_step(plan, now, g, trial, verdict.interpolated), after
    )
    return endings.after_pass(plan, rule, tol, (state, after), trial, verdict, longest)


def _with_undefined(state: State, g: Tree) -> State:
    entries = jax.tree.map(lambda v: ~jnp.isfinite(v), g)
    return state._replace(undefined=Undefined(entries, state.fun.astype(state.gnorm.dtype)))


def _take_step(plan: Plan, state: State, g: Tree, trial: Trial, interpolated: Array) -> State:
    """Move the origin, let the preconditioner learn, and start a search along the new direction."""
    space, old, alpha = plan.space, state.line, state.search.step
    x, share = space.retract(state.origin, old.d, alpha), alpha / trial.step
    gradient = space.between(x, old, combine((old.scale, g)), share)
    value = jnp.where(interpolated, trials.value_at(old, trial, share), trial.fun)
    slope = share * trial.slope + (1 - share) * old.gd
    line = old._replace(alpha=alpha, f0=old.f, f=value, slope=slope)

    teaches = None
    if plan.method.line_search.interpolate:
        is_minute = alpha * trial.unit < _MINUTE * (old.f0 - old.f)
        teaches = ~(state.progress.interpolated & is_minute)
    taken = (state.origin, x, gradient)
    line, learned, rescaled = directions.next_line(plan, state.learned, line, taken, teaches)

    step = first_trials.following(plan, old, line)
    if rescaled is not None:  # a diagonal that has just been fitted knows the step
        step = jnp.where(rescaled, 1.0, step)
    # From an evaluated point, a step that rounds to nothing would evaluate it again.
    least = jnp.where(interpolated, 0.0, trial.sensitivity / trials.slope_unit(line))
    step = jnp.where(directions.leads_downhill(line), jnp.maximum(step, least), 0.0)
    progress = state.progress._replace(interpolated=interpolated)
    return state._replace(
        origin=x, line=line, learned=learned, search=wolfe.start(step), progress=progress
    )


def _known(state: State) -> Array:
    """The best point's sensitivity, while it is recent and far too small to matter; else 0."""
    change = state.line.alpha * trials.slope_unit(state.line)
    is_remote = (_FAR_FROM_ROUNDING * state.sensitivity < change) & (state.search.trials < 2)
    return jnp.where(is_remote & (state.nfev % _REFRESH > 0), state.sensitivity, 0)


def longest_step(plan: Plan, state: State) -> Array | None:
    """The step along the present line that `max_step` allows."""
    if plan.stopping.max_step is None:
        return None
    max_step = jnp.asarray(plan.stopping.max_step).astype(state.gnorm.dtype)
    return plan.space.longest(state.origin, state.line.d, max_step)


def trial_step(plan: Plan, state: State) -> Array:
    """The step to the next trial. At 0, the origin itself is evaluated."""
    longest = longest_step(plan, state)
    return state.search.step if longest is None else jnp.minimum(state.search.step, longest)
