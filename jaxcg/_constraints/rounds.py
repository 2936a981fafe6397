"""The method of multipliers: a pass of the present round's descent, and when that round ends."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import loops, vectors, xla
from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree, dot, largest
from jaxcg._check import stages
from jaxcg._constraints import schedule, verdict
from jaxcg._constraints.lagrangian import Penalty, Terms
from jaxcg._constraints.records import FEWEST_FOR_SPARSE, ConstrainedState, History, Rounds, Visit
from jaxcg._constraints.rows import Rows
from jaxcg._descent import trials
from jaxcg._descent.records import Cancellation, Plan, State
from jaxcg._loop import loop, resuming
from jaxcg._loop.rules import rule_of
from jaxcg._problem.objective import Point

# A round ends once its descent has this share left of what the change of the multipliers is worth.
# Each stuck round multiplies that by the second number, in case it has ended too soon.
_SOLVED_ENOUGH, _WHEN_STUCK = 0.01, 1e-3


def blank(plan: Plan, rows: Rows, x0: Tree, like: Point, history: int) -> ConstrainedState:
    """The state before any evaluation. `like` gives the types of the objective's."""
    n, c = vectors.dimension(x0), rows.lower
    jacobian: Any = jax.ShapeDtypeStruct((n, len(c)), c.dtype) if rows.pushed is None else None
    terms = Terms(like.fun, vectors.widen(x0), like.aux, c, jacobian)
    descent = loop.blank(plan, x0, like._replace(aux=terms))
    zero, count, terms = descent.gnorm, descent.nit, descent.aux
    zeros = jnp.zeros_like(terms.c)
    least = Visit(descent.x, terms._replace(jacobian=None), descent.stalls.value)
    rounds = Rounds(
        multipliers=zeros,
        weights=zeros + float(jnp.finfo(zero.dtype).tiny),  # so that no far start overflows
        number=count,
        size=vectors.ones_like(descent.origin),
        scale=zero,
        slope=zero,
        first_value=zero,
        rows=zeros + 1,
        rounding=zeros,
        tolerance=zeros,
        error=zero,
        stuck=count,
        retreats=count,
        least=least,
        softenings=count,
        is_restoring=count > 0,
        x0=None if xla.is_at_most(n, FEWEST_FOR_SPARSE - 1) else descent.x,
    )
    column = jnp.zeros(history, zero.dtype)
    table = (
        History(column, column, column, jnp.zeros(history, jnp.int32), column) if history else None
    )
    point = (descent.x, terms.fun, descent.jac, terms.aux)
    return ConstrainedState(*point, zero, count, count, descent.status, table, descent, rounds)


def _for_round(plan: Plan, state: ConstrainedState, penalty: Penalty, holds: Array) -> Plan:
    """The plan of the present descent. It may end only where the constraints hold."""
    rounds, may_end = state.rounds, holds | state.rounds.is_restoring
    # The rounding of the rows reaches the Lagrangian through the multipliers.
    noise = dot(jnp.abs(penalty.estimate(state.descent.aux.c)), rounds.rounding)
    terms = penalty.of_f * rounds.slope + dot(jnp.abs(rounds.multipliers), rounds.rows)
    model = plan.preconditioner.for_round(penalty, rounds.size, rounds.scale, may_end)
    known = Cancellation(terms, noise)
    plan = dataclasses.replace(plan, preconditioner=model, cancellation=known)
    if plan.stopping.gtol is None:
        return plan
    gtol = vectors.number(plan.stopping.gtol, rounds.scale.dtype)
    # A least excess is shown by a gradient that has all but vanished.
    flat = vectors.epsilon(state.x) ** 0.5 * state.descent.progress.first_gnorm
    gtol = jnp.where(rounds.is_restoring, flat, jnp.where(holds, gtol, 0))
    return dataclasses.replace(plan, stopping=dataclasses.replace(plan.stopping, gtol=gtol))


def one_pass(
    plan: Plan, rows: Rows, state: ConstrainedState, x: Tree, point: Point
) -> ConstrainedState:
    """The state after the augmented Lagrangian has been evaluated for the trial point `x`."""
    penalty = state.rounds.penalty(rows)
    inner = _for_round(plan, state, penalty, _holds(state.rounds, penalty, point.aux.c))
    state = _recorded(state, rule_of(inner).one_pass(inner, state.descent, x, point), penalty)
    return loops.when(
        _is_over(plan, state, penalty), lambda now: _after_round(plan, rows, now), state
    )


def _holds(rounds: Rounds, penalty: Penalty, c: Array) -> Array:
    return (verdict.missed(penalty, c, penalty.estimate(c)) <= rounds.tolerance).all()


def _recorded(state: ConstrainedState, descent: State, penalty: Penalty) -> ConstrainedState:
    """A new round evaluates its first point again, which does not count."""
    is_first, terms = state.nfev == 0, descent.aux
    is_iterate = descent.nit > state.descent.nit
    nfev = state.nfev + (is_first | (descent.nfev > 1)).astype(jnp.int32)
    nit, violation = state.nit + is_iterate.astype(jnp.int32), largest(penalty.excess(terms.c))
    visit = Visit(descent.x, terms._replace(jacobian=None), violation)
    least = loops.when(
        violation < state.rounds.least.violation, lambda _: visit, state.rounds.least
    )
    history = state.history
    if history is not None:
        row = History(
            terms.fun.astype(violation.dtype), descent.gnorm, descent.line.alpha, nfev, violation
        )
        index = jnp.where(is_iterate | is_first, nit, len(history.fun))
        history = jax.tree.map(lambda rows, v: rows.at[index].set(v, mode="drop"), history, row)
    rounds = state.rounds._replace(least=least)
    return state._replace(nit=nit, nfev=nfev, history=history, descent=descent, rounds=rounds)


def _is_over(plan: Plan, state: ConstrainedState, penalty: Penalty) -> Array:
    """While the multipliers are wrong, an exact minimum is not worth its cost, nor is its check."""
    descent, rounds = state.descent, state.rounds
    gap = penalty.gap(descent.aux.c)
    left = descent.search.step * trials.slope_unit(descent.line)
    if descent.aux.jacobian is None:  # a step of CG says little of all that is left
        left = jnp.where(descent.nit > 1, left * descent.nit.astype(left.dtype), jnp.inf)
    share = _SOLVED_ENOUGH * _WHEN_STUCK ** rounds.stuck.astype(left.dtype)
    has_stepped = (descent.nit > 0) & (descent.search.trials == 0)
    is_enough = has_stepped & (left <= share * dot(gap, rounds.weights * gap))
    has_stalled = stages.is_checking(descent) | (descent.stalls.fruitless > 0)
    holds = _holds(rounds, penalty, descent.aux.c)
    is_early = jnp.where(rounds.is_restoring, holds, (has_stalled | is_enough) & ~holds)
    has_grown = schedule.has_grown(plan, rounds, descent)
    is_outdated = has_stepped & (has_grown | schedule.crawls(rounds, descent))
    has_run_away = schedule.has_run_away(rounds, penalty.excess(descent.aux.c)).any()
    return descent.done | (rounds.number == 0) | is_early | is_outdated | has_run_away


def _after_round(plan: Plan, rows: Rows, state: ConstrainedState) -> ConstrainedState:
    """The state with a status, or at the start of the next round."""
    descent, least = state.descent, state.rounds.least
    new, status, returns, forgets = schedule.after(plan, rows, state.rounds, descent)

    def next_round(now: ConstrainedState) -> ConstrainedState:
        back = descent._replace(x=least.x, aux=least.terms._replace(jacobian=descent.aux.jacobian))
        start = restarted(plan, optax.tree.where(returns, back, descent), forgets)
        return now._replace(descent=start, rounds=new)

    return loops.when(status == RUNNING, next_round, state._replace(status=status))


def restarted(plan: Plan, descent: State, forgets: Array) -> State:
    """A descent that begins again from its point, and keeps the terms there."""
    new = resuming.warm_start(plan, descent)
    return new._replace(aux=descent.aux, learned=plan.preconditioner.forget(new.learned, forgets))
