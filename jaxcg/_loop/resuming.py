"""Going on from a state that was handed out, under the present rules and perhaps other data."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.status import RUNNING, Status
from jaxcg._descent import restarts, tolerances
from jaxcg._descent.records import Plan, State
from jaxcg._loop import loop
from jaxcg._loop.rules import SAME_NORM, rule_of
from jaxcg._problem.objective import Point

_PAUSED = (RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED)
_FAILED = (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT)
# A projected gradient that has grown by this factor is no longer held by the same bounds.
_FREED = 2


def reopened(plan: Plan, state: State) -> State:
    """The state under the present rules, which may allow a finished run to go on."""
    rule = rule_of(plan)
    converged = (state.status == int(Status.CONVERGED)) & (plan.stopping.ftol == 0)
    retries = _is_among(state.status, _FAILED) & ~rule.has_made(state)
    goes_on = is_paused(state.status) | (converged & ~rule.is_met(plan, state)) | retries
    state = state._replace(status=jnp.where(goes_on, RUNNING, state.status))
    return rule.taken_over(plan, state, retries)


def is_paused(status: Array) -> Array:
    """Whether a run with this status has only been interrupted."""
    return _is_among(status, _PAUSED)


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
    same_norm = jnp.abs(gnorm - state.gnorm) <= SAME_NORM * state.gnorm
    fresh = fresh._replace(gnorm=jnp.where(same & same_norm, state.gnorm, gnorm))
    # Another program or machine may round otherwise. A paused run has claimed nothing yet, so it
    # goes on, though a check that was under way must begin again.
    is_close = jnp.abs(point.fun - state.fun).astype(tol.noise.dtype) <= tol.noise
    is_stale, same = ~same & ~state.done, same | (is_close & ~state.done)
    if space.is_constrained:  # a bound that has gone shows in the projected gradient
        rounding = tolerances.relative_rounding(vectors.epsilon(jac)) * vectors.largest(point.g)
        same &= ~(gnorm > _FREED * (state.gnorm + rounding))

    fresh, same = rule_of(plan).verified(plan, fresh, same, is_stale, rechecks)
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


def _is_among(status: Array, kinds: tuple[int, ...]) -> Array:
    return (status == jnp.array([*map(int, kinds)], jnp.int32)).any()
