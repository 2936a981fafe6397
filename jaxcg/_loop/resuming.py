"""Going on from a state that was handed out, under the present rules and perhaps other data."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import loops, vectors
from jaxcg._base.status import RUNNING, Status
from jaxcg._check import probes, stages
from jaxcg._descent import restarts, tolerances
from jaxcg._descent.records import Plan, State
from jaxcg._loop import loop
from jaxcg._problem.objective import Point

_PAUSED = (RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED)
_FAILED = (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)
# Measured by two programs, one norm may differ by this share.
_SAME_NORM = 1e-5
# A projected gradient that has grown by this factor is no longer held by the same bounds.
_FREED = 2


def reopened(plan: Plan, state: State) -> State:
    """The state under the present rules, which may allow a finished run to go on."""
    rules, checking = plan.stopping, loop.is_checking(state)
    converged = (state.status == int(Status.CONVERGED)) & (rules.ftol == 0)
    # A run under the default rule ends in a check, and one under a gtol never does.
    other_rule = ~checking if rules.gtol is None else checking
    unmet = other_rule
    if rules.gtol is not None:
        gnorm = plan.gnorm(*restarts.best_point(plan, state))
        unmet = ~rules.meets_gtol(gnorm / (1 + _SAME_NORM))
    retries = _is_among(state.status, _FAILED) & other_rule
    goes_on = is_paused(state.status) | (converged & unmet) | retries
    state = state._replace(status=jnp.where(goes_on, RUNNING, state.status))
    if rules.gtol is not None:
        return loops.when(checking, from_best_point, state)
    state = loops.when(retries, from_best_point, state)
    pending = (state.check.stage == stages.PENDING) & ~state.done
    return loops.when(pending, lambda now: probes.opened(plan, now), state)


def is_paused(status: Array) -> Array:
    """Whether a run with this status has only been interrupted."""
    return _is_among(status, _PAUSED)


def from_best_point(state: State) -> State:
    """The state whose next pass evaluates its best point again, and descends from there."""
    zero, count = jnp.zeros_like(state.gnorm), jnp.zeros_like(state.nit)
    return state._replace(
        origin=vectors.widen(state.x),
        line=state.line._replace(gd=zero),
        search=state.search._replace(step=zero),
        progress=state.progress._replace(since=state.nfev, interpolated=jnp.ones((), bool)),
        stalls=state.stalls._replace(fruitless=count),
        check=state.check and state.check._replace(stage=count + stages.DESCENDING),
    )


def refreshed(plan: Plan, state: State, point: Point, rechecks: Array) -> State:
    """The state after a new evaluation at its best point: as it was, or else a warm start.

    A finished run stays so only if that evaluation is the same to the last bit. A saddle can give
    the same one as a minimum, so a run that `rechecks` repeats its last check too, which leaves
    an unchanged problem exactly where it was.
    """
    space, tol = plan.space, tolerances.of(plan, state)
    jac = vectors.cast_like(optax.tree.conj(point.g), state.x)
    fresh = state._replace(fun=point.fun, jac=jac, aux=point.aux)
    pairs = zip(*(jax.tree.leaves((s.fun, s.jac)) for s in (state, fresh)), strict=True)
    same = jnp.stack([jnp.array_equal(a, b, equal_nan=True) for a, b in pairs]).all()
    gnorm = plan.gnorm(*restarts.best_point(plan, fresh))
    same_norm = jnp.abs(gnorm - state.gnorm) <= _SAME_NORM * state.gnorm
    fresh = fresh._replace(gnorm=jnp.where(same & same_norm, state.gnorm, gnorm))
    # Another program or machine may round otherwise. A paused run has claimed nothing yet, so it
    # goes on, though a check that was under way must begin again.
    is_close = jnp.abs(point.fun - state.fun).astype(tol.noise.dtype) <= tol.noise
    is_stale, same = ~same & ~state.done, same | (is_close & ~state.done)
    if space.is_constrained:  # a bound that has gone shows in the projected gradient
        rounding = tolerances.relative_rounding(vectors.epsilon(jac)) * vectors.largest(point.g)
        same &= ~(gnorm > _FREED * (state.gnorm + rounding))

    if plan.stopping.gtol is None:
        repeats = (state.status == int(Status.CONVERGED)) & rechecks
        # One that has ended because every check was in vain has none that could notice a change.
        same &= ~(repeats & (state.stalls.fruitless > probes.MOST_FRUITLESS))
        nfev = jnp.where(repeats, state.check.began, state.nfev)
        fresh = loops.when(
            loop.is_checking(state) & (repeats | is_stale),
            lambda now: _before_check(plan, now._replace(nfev=nfev)),
            fresh,
        )
    warm = warm_start(plan, state)
    return optax.tree.where(same, fresh, warm)


def warm_start(plan: Plan, state: State) -> State:
    """A new run from the state's point, with the preconditioner that it has learned."""
    blank = loop.blank(plan, state.x, Point(state.x, state.fun, None, state.aux))
    return blank._replace(
        line=blank.line._replace(scale=state.line.scale),
        learned=plan.preconditioner.begin_run(state.learned),
        check=state.check and blank.check,
        history=state.history,
    )


def _before_check(plan: Plan, state: State) -> State:
    return probes.opened(plan, state._replace(status=jnp.full_like(state.status, RUNNING)))


def _is_among(status: Array, kinds: tuple[int, ...]) -> Array:
    return (status == jnp.array([*map(int, kinds)], jnp.int32)).any()
