"""Making passes with constraints, until a run is done or pauses."""

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import batches, loops, vectors
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import Tree
from jaxcg._constraints import lagrangian, multipliers, rounds
from jaxcg._constraints.records import ConstrainedState
from jaxcg._constraints.rows import Rows
from jaxcg._convergence import loop, resuming
from jaxcg._convergence.running import Pause, Refresh
from jaxcg._descent.records import Plan
from jaxcg._problem.objective import Objective, Point
from jaxcg._tracing.traced import jaxprs_in
from jaxcg._wolfe.search import largest_float

# A row may miss by this many times the tolerance that its round has aimed at.
_NOISIER = 100
Carry = tuple[ConstrainedState, Array | None]  # the second part is whether it is still in doubt


def run(
    plan: Plan,
    objective: Objective,
    rows: Rows,
    state: ConstrainedState,
    pause: Pause | None,
    refresh: Refresh | None,
) -> ConstrainedState:
    """The state when the run is done, or pauses."""
    arguments = (plan, objective, rows, state, pause, refresh)
    return batches.call(_run, arguments, jaxprs_in(arguments[:3]))


def _run(
    plan: Plan,
    objective: Objective,
    rows: Rows,
    start: ConstrainedState,
    pause: Pause | None,
    refresh: Refresh | None,
) -> ConstrainedState:
    def goes_on(carry: Carry) -> Array:
        now, in_doubt = carry
        running = ~now.done & _is_within_limits(plan, now)
        if pause is not None:
            running &= pause.allows(now.nit - start.nit, now.nfev - start.nfev)
        return running if in_doubt is None else running | in_doubt

    def evaluate(carry: Carry) -> tuple[Tree, Point]:
        now, in_doubt = carry
        x = loop.trial_point(plan, now.descent)
        if in_doubt is not None:
            x = optax.tree.where(in_doubt, vectors.widen(now.descent.x), x)
        inside = plan.space.interior(x, now.descent.progress.off_boundary)
        return x, lagrangian.evaluate(objective, rows, now.rounds.penalty(rows), inside)

    def absorb(carry: Carry, evaluated: tuple[Tree, Point]) -> Carry:
        now, in_doubt = carry
        if refresh is None or in_doubt is None:
            return rounds.one_pass(plan, rows, now, *evaluated), None
        now = loops.when(~in_doubt, lambda s: rounds.one_pass(plan, rows, s, *evaluated), now)
        now = loops.when(
            in_doubt, lambda s: _refreshed(plan, rows, s, evaluated[1], refresh.rechecks), now
        )
        return now, jnp.zeros_like(in_doubt)

    first: Carry = (start, None if refresh is None else refresh.evaluates)
    return published(plan, rows, loops.passes(goes_on, evaluate, absorb, first)[0])


def _is_within_limits(plan: Plan, state: ConstrainedState) -> Array:
    within = (
        (state.nit < plan.stopping.maxiter) | (state.nfev == 0) | loop.is_checking(state.descent)
    )
    return within & (state.nfev < plan.stopping.maxfev)


def published(plan: Plan, rows: Rows, state: ConstrainedState) -> ConstrainedState:
    """The state with its public fields, and with a status if it has reached a limit."""
    by_iterations = state.nit >= plan.stopping.maxiter
    limit = jnp.where(by_iterations, code(Status.MAX_ITERATIONS), code(Status.MAX_EVALUATIONS))
    status = jnp.where(state.done | _is_within_limits(plan, state), state.status, limit)
    x, terms = state.descent.x, state.descent.aux
    return state._replace(
        x=x,
        fun=terms.fun,
        jac=vectors.cast_like(optax.tree.conj(terms.g), x),
        aux=terms.aux,
        violation=vectors.largest(state.rounds.penalty(rows).excess(terms.c)),
        status=status,
    )


def final_multipliers(plan: Plan, rows: Rows, state: ConstrainedState) -> Array:
    """Those of the reported point. An infeasible one has none, and gets each row's excess."""
    own, descent = state.rounds, state.descent
    penalty, c = own.penalty(rows), descent.aux.c
    between = descent.nfev == 0  # the estimate has just become λ
    mu = jnp.where(between, penalty.multipliers, penalty.estimate(c))
    if plan.stopping.gtol is None:  # a gtol was met under the plain estimate
        better = multipliers.estimated(plan, penalty, descent, _NOISIER * own.tolerance)
        if descent.aux.jacobian is None:
            better = multipliers.fitted(
                plan, rows, descent, (better, jnp.sign(better)), (own.size, own.rows)
            )
        mu = jnp.where(state.status == code(Status.CONVERGED), better, mu)
    excess = jnp.where(jnp.abs(penalty.excess(c)) > own.tolerance, penalty.excess(c), 0)
    return jnp.where(state.status == code(Status.INFEASIBLE), excess, mu)


def reopened(plan: Plan, state: ConstrainedState) -> ConstrainedState:
    """The state under the present rules and bounds."""
    old, inside = (
        state.descent,
        plan.space.contains(state.descent.x) & plan.space.contains(state.descent.origin),
    )
    descent = resuming.reopened(plan, old)
    goes_on = resuming.is_paused(state.status) | (old.done & ~descent.done)
    state = state._replace(descent=descent, status=jnp.where(goes_on, RUNNING, state.status))
    if not plan.space.is_constrained:
        return state
    outside = ~inside & plan.space.admits(old.x)
    return loops.when(outside, lambda now: _warm_start(plan, now), state)


def _refreshed(
    plan: Plan, rows: Rows, state: ConstrainedState, point: Point, rechecks: Array
) -> ConstrainedState:
    """The state after a new evaluation at its point: as it was, or else a warm start.

    Between two rounds, nothing has been claimed and the next pass evaluates the point anyway.
    """
    old = state.descent
    new = resuming.refreshed(plan, old, point, rechecks & (state.status == code(Status.CONVERGED)))
    repeats = old.done & ~new.done
    same = state._replace(
        descent=new,
        nfev=state.nfev - (old.nfev - new.nfev),
        status=jnp.where(repeats, RUNNING, state.status),
    )
    warm = _warm_start(plan, state)
    unchanged = optax.tree.where(
        old.nfev == 0, state._replace(descent=old._replace(aux=point.aux)), same
    )
    return optax.tree.where((old.nfev > 0) & (new.nfev == 0), warm, unchanged)


def _warm_start(plan: Plan, state: ConstrainedState) -> ConstrainedState:
    """A new run with the multipliers and the preconditioner, unless they come from a failure."""
    old, count = state.rounds, jnp.zeros_like(state.nit)
    has_failed = state.done & (state.status != code(Status.CONVERGED))
    least = old.least._replace(violation=jnp.full_like(old.error, largest_float(old.error)))
    new = old._replace(number=count, stuck=count, retreats=count, least=least)
    new = new._replace(softenings=count, is_restoring=count > 0)
    new = new._replace(multipliers=jnp.where(has_failed, 0, old.multipliers))
    descent = rounds.restarted(plan, state.descent, has_failed)
    return state._replace(nit=count, nfev=count, status=descent.status, descent=descent, rounds=new)
