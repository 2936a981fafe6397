"""A descent: Algorithm 1 of any of the papers. Each pass evaluates one trial point.

The loop is flat, with no search loop inside, so that under `vmap` no member waits for another's
search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import loops, xla
from jaxcg._base.vectors import Tree, combine
from jaxcg._descent import directions, endings, first_trials, iterates, tolerances, trials
from jaxcg._descent.state import GOING, REJECTED, Plan, Settings, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._descent.trials import Trial
from jaxcg._problem.objective import Objective, Point
from jaxcg._wolfe import search as wolfe
from jaxcg._wolfe.search import ACCEPTED, FAILED, INTERPOLATED, SEARCHING, Search
from jaxcg.methods._record import MethodState

# From an interpolated iterate, this many trials that all go too far show that it was wrong.
_TRIALS_BEFORE_REJECTING = 3
# A first trial changes f by this many times what the rounding of x does, or its slope is noise.
_CLEAR_OF_ROUNDING = 100
# Steps that gain this many times as much need that measured only once in so many, a power of 2.
_FAR_FROM_ROUNDING, _REFRESH = 1000, 8


class Step(NamedTuple):
    """Where a search has ended."""

    alpha: Array
    share: Array  # of the trial's step; 1 unless it is interpolated
    fun: Array


def descend(
    plan: Plan, objective: Objective, settings: Settings, state: State, pause: Callable[..., Array]
) -> State:
    """Make passes until the descent ends, or `pause` says so."""

    def goes_on(settings: Settings, now: State) -> Array:
        within = (now.nit < settings.maxiter) & (now.nfev < plan.stopping.maxfev)
        return (now.descent.ending == GOING) & within & ~pause(now)

    # The settings travel with the state, since XLA would make a kernel of each that it could hoist.
    _, last = loops.passes(
        lambda carry: goes_on(*carry),
        lambda carry: objective(trial_point(plan, carry[1])),
        lambda carry, point: (carry[0], one_pass(plan, *carry, point)),
        (settings, state._replace(check=None)),
    )
    return last._replace(check=state.check)


def trial_point(plan: Plan, state: State) -> Tree:
    """Where the next pass evaluates."""
    x = plan.space.retract(state.origin, state.line.d, _trial_step(plan, state))
    return plan.space.interior(x, state.descent.off_boundary)


def one_pass(plan: Plan, settings: Settings, state: State, point: Point) -> State:
    """The state after the evaluation at `trial_point`."""
    space, line, alpha = plan.space, state.line, _trial_step(plan, state)
    tol = _tolerances(settings, state)

    # The trial point, and its value and slope.
    x = space.beside(point.x, lambda: space.retract(state.origin, line.d, alpha))
    g = space.gradient(x, point, one_sided=state.nfev == 0)
    trial = trials.measure(
        space, state.origin, line, alpha, (x, point.fun, g), state.x, _known(state)
    )

    # The line search goes on, or settles on a step.
    verdict, search = xla.together(_search(plan, settings, state, trial, tol))
    step = _step(settings, state, trial, tol, verdict, search)
    report = iterates.judge(plan, settings, state, trial, tol, verdict, (x, g))
    step, report = xla.together((step, report))
    moves = (verdict == ACCEPTED) | (verdict == INTERPOLATED)
    after = iterates.record(state, point._replace(x=x), trial, report)

    # The step is taken, the preconditioner learns from it, and the formula gives a direction.
    def take_step(old: tuple) -> tuple:
        origin, line, learned = old
        x = space.retract(origin, line.d, step.alpha)
        gradient = space.between(x, line, combine((line.scale, g)), step.share)
        slope = step.share * trial.slope + (1 - step.share) * line.gd
        line = line._replace(alpha=step.alpha, f0=line.f, f=step.fun, slope=slope)
        restart, conjugate = state.descent.unsearched, settings.conjugate
        return x, *directions.turn(plan, learned, line, (origin, x, gradient), restart, conjugate)

    origin, new, learned = loops.when(moves, take_step, (state.origin, line, state.learned))
    first_trial = _first_trial(plan, settings, line, new, trial, step)
    search = optax.tree.where(moves, wolfe.start(first_trial), search)
    after = after._replace(origin=origin, line=new, learned=learned, search=search)

    cut_short = alpha >= _longest_step(plan, state)
    passed = endings.Pass(trial, verdict, step.alpha, step.fun, cut_short, report)
    return after._replace(descent=endings.update(plan, settings, tol, state, passed, after))


def _tolerances(settings: Settings, state: State) -> Tolerances:
    fun, eps = state.fun.astype(state.gnorm.dtype), tolerances.value_epsilon(state.fun, state.x)
    sensitivity = tolerances.allowed_for(state.sensitivity, state.x)
    return tolerances.at(fun, sensitivity, settings.first_value, settings.noise, eps)


def _known(state: State) -> Array:
    """The best point's sensitivity, while it is recent and far too small to matter; else 0."""
    change = state.line.alpha * trials.slope_unit(state.line)
    is_remote = (_FAR_FROM_ROUNDING * state.sensitivity < change) & (state.search.trials < 2)
    return jnp.where(is_remote & (state.nfev & (_REFRESH - 1) > 0), state.sensitivity, 0)


def _longest_step(plan: Plan, state: State) -> Array:
    if plan.stopping.max_step is None:
        return jnp.full_like(state.search.step, jnp.inf)
    max_step = jnp.asarray(plan.stopping.max_step).astype(state.line.gd.dtype)
    return plan.space.longest(state.origin, state.line.d, max_step)


def _trial_step(plan: Plan, state: State) -> Array:
    if plan.stopping.max_step is None:
        return state.search.step
    return jnp.minimum(state.search.step, _longest_step(plan, state))


def _search(
    plan: Plan, settings: Settings, state: State, trial: Trial, tol: Tolerances
) -> tuple[Array, Search]:
    overshoots, estimated = settings.least_change > 0, state.descent.estimated
    # An overshoot from an evaluated point is the test of how noisy f is, so it assumes no more.
    slack = jnp.where(overshoots & ~estimated, tol.noise, tol.cancellation)
    verdict, search = trials.judge(
        plan.method.line_search,
        state.line,
        state.search,
        trial._replace(shortest=trial.shortest * jnp.where(settings.to_last_bit, trial.finest, 1)),
        tol._replace(cancellation=slack),
        state.nit,
        _longest_step(plan, state),
        # After a restart, α = 0, the next step must be an evaluated one, or the run could cycle.
        may_interpolate=(state.line.alpha > 0) | (state.nfev <= 2),
        overshoot=(settings.least_change, ~estimated),
    )
    shrinking = (search.trials >= _TRIALS_BEFORE_REJECTING) & (search.short.step == 0)
    failing = (verdict == FAILED) | ((verdict == SEARCHING) & shrinking)
    verdict = jnp.where(estimated & ~overshoots & failing, REJECTED, verdict)
    return jnp.where(state.descent.unsearched, ACCEPTED, verdict), search


def _step(
    settings: Settings, state: State, trial: Trial, tol: Tolerances, verdict: Array, search: Search
) -> Step:
    interpolated, overshoots = verdict == INTERPOLATED, settings.least_change > 0
    alpha = jnp.where(interpolated, search.step, trial.step)
    share = jnp.where(interpolated, alpha / trial.step, 1)
    fun = trials.value_at(state.line, trial, share, jnp.where(overshoots, tol.cancellation, 0))
    by_slopes = interpolated | (state.descent.unsearched & overshoots)
    return Step(alpha, share, jnp.where(by_slopes, fun, trial.fun))


def _first_trial(
    plan: Plan, settings: Settings, old: MethodState, new: MethodState, trial: Trial, step: Step
) -> Array:
    """It is 0 if nothing leads downhill: then the origin itself is evaluated."""
    newton = plan.preconditioner.memory is not None
    alpha = first_trials.following(old, new, plan.method.unit_step, newton)
    # The sensitivity shrinks with the gradient, from the trial to an interpolated origin.
    at_trial = new.gg + (1 - step.share) ** 2 * old.gg
    sensitivity = trial.sensitivity * step.share * jnp.sqrt(new.gg / at_trial)
    clear = jnp.where(settings.to_last_bit, 0, _CLEAR_OF_ROUNDING * sensitivity)
    change = jnp.maximum(settings.least_change, clear)
    # From an evaluated point, a step that rounds to nothing would evaluate it again.
    least = jnp.where(step.share == 1, trial.finest * sensitivity, 0) / trials.slope_unit(new)
    alpha = jnp.maximum(first_trials.lengthened(new, alpha, change), least)
    return jnp.where(directions.leads_downhill(new), alpha, 0)
