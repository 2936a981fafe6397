"""The method of multipliers: a pass of the present round's descent, and when that round ends."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import loops, vectors
from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree, dot, entrywise, largest
from jaxcg._constraints import schedule
from jaxcg._constraints.lagrangian import Penalty
from jaxcg._constraints.records import ConstrainedState, History, Rounds, Visit
from jaxcg._constraints.rows import Rows
from jaxcg._constraints.structured import Structured
from jaxcg._convergence import loop, resuming
from jaxcg._descent import trials
from jaxcg._descent.records import Plan, State
from jaxcg._problem.objective import Point
from jaxcg._space.charts import box_of

# A round ends once its descent has this share left of what the change of the multipliers is worth.
# Each stuck round multiplies that by the second number, since it may have ended on a saddle.
_SOLVED_ENOUGH, _WHEN_STUCK = 0.01, 1e-3


def blank(plan: Plan, rows: Rows, x0: Tree, like: Point, history: int) -> ConstrainedState:
    """The state before any evaluation. `like` gives the types of one."""
    descent = loop.blank(plan, x0, like)
    zero, count, terms = descent.gnorm, descent.nit, descent.aux
    zeros, x = jnp.zeros_like(terms.c), vectors.widen(descent.x)
    least = Visit(descent.x, terms._replace(jacobian=None), descent.stalls.value)
    size = _first_size(plan, x)
    rounds = Rounds(
        multipliers=zeros,
        weights=zeros + 1,
        number=count,
        size=size,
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
    )
    column = jnp.zeros(history, zero.dtype)
    table = (
        History(column, column, column, jnp.zeros(history, jnp.int32), column) if history else None
    )
    point = (descent.x, terms.fun, descent.jac, terms.aux)
    return ConstrainedState(*point, zero, count, count, descent.status, table, descent, rounds)


def _first_size(plan: Plan, x: Tree) -> Tree:
    """That of the start, or 1 at 0; but no more than the width of the box."""
    size, box = (
        entrywise(lambda v: jnp.where(v > 0, v, 1), plan.space.magnitude(x)),
        box_of(plan.space),
    )
    if box is None:
        return size
    return entrywise(lambda v, a, b: jnp.where(b > a, jnp.minimum(v, b - a), v), size, *box.room(x))


def penalty_of(rows: Rows, state: ConstrainedState) -> Penalty:
    """The present round's."""
    return Penalty(rows.lower, rows.upper, state.rounds.multipliers, state.rounds.weights)


def _for_round(plan: Plan, rounds: Rounds, penalty: Penalty, holds: Array) -> Plan:
    """The plan of the present descent. It may end only where the constraints hold."""
    if isinstance(plan.preconditioner, Structured):
        own = {"penalty": penalty, "size": rounds.size, "scale": rounds.scale, "may_settle": holds}
        plan = dataclasses.replace(
            plan, preconditioner=dataclasses.replace(plan.preconditioner, **own)
        )
    if plan.stopping.gtol is None:
        return plan
    gtol = jnp.where(holds, vectors.number(plan.stopping.gtol, rounds.scale.dtype), 0)
    return dataclasses.replace(plan, stopping=dataclasses.replace(plan.stopping, gtol=gtol))


def one_pass(
    plan: Plan, rows: Rows, state: ConstrainedState, x: Tree, point: Point
) -> ConstrainedState:
    """The state after the augmented Lagrangian has been evaluated for the trial point `x`."""
    penalty, before = penalty_of(rows, state), state.descent
    inner = _for_round(
        plan, state.rounds, penalty, schedule.holds(state.rounds, penalty.gap(point.aux.c))
    )
    descent = loop.one_pass(inner, _with_noise(before, state.rounds, penalty), x, point)
    state = _recorded(state, descent, penalty)
    return loops.when(
        _is_over(plan, state, penalty), lambda now: _after_round(plan, rows, now), state
    )


def _with_noise(descent: State, rounds: Rounds, penalty: Penalty) -> State:
    """The rounding of the rows reaches the Lagrangian through the multipliers."""
    noise = dot(jnp.abs(penalty.estimate(descent.aux.c)), rounds.rounding)
    return descent._replace(
        stalls=descent.stalls._replace(noise=jnp.fmax(descent.stalls.noise, noise))
    )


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
    if not plan.preconditioner.has_model:  # one step of CG says little of all that is left
        left = jnp.where(descent.nit > 1, left * descent.nit.astype(left.dtype), jnp.inf)
    share = _SOLVED_ENOUGH * _WHEN_STUCK ** rounds.stuck.astype(left.dtype)
    has_stepped = (descent.nit > 0) & (descent.search.trials == 0)
    is_enough = has_stepped & (left <= share * dot(gap, rounds.weights * gap))
    has_stalled = loop.is_checking(descent) | (descent.stalls.fruitless > 0)
    # But a run that is stuck may be on a saddle of the violation, which only the check can leave.
    is_early = jnp.where(has_stalled, rounds.stuck < schedule.MOST_STUCK - 1, is_enough)
    is_early &= ~schedule.holds(rounds, gap)
    has_run_away = schedule.has_run_away(rounds, penalty.excess(descent.aux.c))
    return descent.done | (rounds.number == 0) | is_early | has_run_away


def _after_round(plan: Plan, rows: Rows, state: ConstrainedState) -> ConstrainedState:
    """The state with a status, or at the start of the next round."""
    descent, least = state.descent, state.rounds.least
    new, status = schedule.after(plan, rows, state.rounds, descent)

    def next_round(now: ConstrainedState) -> ConstrainedState:
        retreats = new.retreats > state.rounds.retreats
        back = descent._replace(x=least.x, aux=least.terms._replace(jacobian=descent.aux.jacobian))
        # A model that was made before f had a scale is of no use.
        forgets = retreats | (state.rounds.scale == 0) | state.rounds.has_guessed_scale
        start = restarted(plan, optax.tree.where(retreats, back, descent), forgets)
        # The descent judges noise, and whether x has escaped, by the whole run.
        fallen = jnp.abs(start.aux.fun.astype(new.scale.dtype) - new.first_value)
        progress = start.progress._replace(
            first_value=new.scale + fallen + dot(jnp.abs(new.multipliers), new.rows),
            first_square=descent.progress.first_square,
        )
        return now._replace(descent=start._replace(progress=progress), rounds=new)

    return loops.when(status == RUNNING, next_round, state._replace(status=status))


def restarted(plan: Plan, descent: State, forgets: Array) -> State:
    """A descent that begins again from its point, and keeps the terms there."""
    new = resuming.warm_start(plan, descent)
    return new._replace(aux=descent.aux, learned=plan.preconditioner.forget(new.learned, forgets))
