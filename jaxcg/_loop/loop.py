"""The one loop. Each pass evaluates one point, and hands it to the descent or to the check."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import loops, vectors, xla
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import Tree
from jaxcg._check import probes, release, stages, stalls
from jaxcg._check.probes import Checking
from jaxcg._descent import directions, restarts, tolerances
from jaxcg._descent.descend import descend, trial_step
from jaxcg._descent.endings import Ending
from jaxcg._descent.records import History, Plan, Progress, Stalls, State, Undefined
from jaxcg._descent.tolerances import Tolerances
from jaxcg._problem.objective import Point
from jaxcg._space.box import Box, Inside
from jaxcg._space.charts import box_of
from jaxcg._wolfe import search as wolfe


def blank(plan: Plan, x0: Tree, like: Point, history: int = 0) -> State:
    """The state before any evaluation. `like` gives the types of one."""
    admitted, x0 = plan.space.admits(x0), plan.space.project(x0)
    x, dtype = vectors.widen(x0), vectors.scalar_dtype(x0)
    zeros = vectors.zeros_like(x)
    none = jax.tree.map(lambda v: v.astype(bool), zeros)
    # The barrier keeps XLA from specialising the loop to a blank state, which would change its
    # rounding: a resumed run must repeat an unbroken one exactly.
    constants = (jnp.zeros((), dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool))
    zero, count, no = lax.optimization_barrier(constants)
    column, far = jnp.zeros(history, dtype), zero + wolfe.largest_float(zero)
    first = jnp.where(admitted, zero, jnp.nan) if plan.space.is_constrained else zero
    square = zero if plan.stopping.gtol is not None else vectors.dot(x, x)
    return State(
        x=x0,
        fun=zero.astype(like.fun.dtype),
        jac=vectors.cast_like(zeros, x0),
        aux=optax.tree.zeros_like(like.aux),
        gnorm=zero,
        sensitivity=zero,
        nit=count,
        nfev=count,
        status=jnp.int32(RUNNING),
        origin=x,
        line=directions.blank(plan.method, x, zero)._replace(f0=zero, f=zero),
        learned=plan.preconditioner.blank(x, with_diagonal=True),
        search=wolfe.start(zero),
        progress=Progress(first, zero, square, zero, zero, count, count, no, no),
        stalls=Stalls(far, far, count, count, zero),
        check=Checking(count, count, zero, count, count, no, zero, no, none),
        history=History(column, column, column, jnp.zeros(history, jnp.int32)) if history else None,
        undefined=Undefined(none, far),
    )


def trial_point(plan: Plan, state: State) -> Tree:
    """The point of the next pass. `f` is evaluated there, or just inside the space."""
    return plan.space.retract(state.origin, state.line.d, trial_step(plan, state))


def one_pass(plan: Plan, state: State, x: Tree, evaluated: Point) -> State:
    """The state after the evaluation for the trial point `x`."""
    tol, no = tolerances.of(plan, state), jnp.zeros((), bool)
    state = state._replace(nfev=state.nfev + 1)

    def descending(carry: tuple[State, Ending]) -> tuple[State, Ending]:
        return _descend(plan, carry[0], tol, x, evaluated)

    if plan.stopping.gtol is not None:
        state, ending = _descend(plan, state, tol, x, evaluated)
        state = loops.when(ending.stalled, lambda now: stalls.rescaled(plan, now, tol), state)
        afresh = ending.restarts | ending.stalled
    else:
        is_probe = is_checking(state)
        state, ending = loops.when(~is_probe, descending, (state, Ending(no, no)))
        state, kinked = _check(plan, state, tol, (x, evaluated), is_probe)
        begins = ending.stalled | kinked
        if plan.preconditioner.may_creep:
            begins |= ~(is_probe | state.done) & probes.is_overdue(state)
        state = loops.when(begins, lambda now: _begin_check(plan, now, tol), state)
        afresh = ending.restarts & ~begins
    return loops.when(afresh, lambda now: restarts.restarted(plan, now), state)


def _begin_check(plan: Plan, state: State, tol: Tolerances) -> State:
    state, box = probes.begin(plan, state, tol), box_of(plan.space)
    return state if box is None else release.inserted(plan, box, state, tol)


def _check(
    plan: Plan, state: State, tol: Tolerances, evaluated: tuple[Tree, Point], is_probe: Array
) -> tuple[State, Array]:
    """The state after a probe, and whether that has shown a kink."""

    def checking(carry: tuple[State, Array]) -> tuple[State, Array]:
        return probes.advance(plan, *in_space(plan, carry[0], *evaluated), tol)

    def taken_by(advance: Callable[..., State], now: State) -> State:
        return advance(plan, *in_space(plan, now, *evaluated))

    special: dict[Any, Any] = (
        {} if box_of(plan.space) is None else {stages.RELEASE: release.advance}
    )
    if plan.preconditioner.probe_length(state.learned) is not None:
        special[stages.MODEL] = probes.after_model
    present = state.check.stage
    for stage, advance in special.items():
        is_due = is_probe & (present == stage)
        state = loops.when(is_due, functools.partial(taken_by, advance), state)
        is_probe &= ~is_due
    return loops.when(is_probe, checking, (state, jnp.zeros((), bool)))


def _descend(
    plan: Plan, state: State, tol: Tolerances, x: Tree, evaluated: Point
) -> tuple[State, Ending]:
    """Bounds cost many sweeps. On a large problem, a line that is clear of them skips those."""

    def under(plan: Plan, carry: tuple[State, Any]) -> tuple[State, Ending]:
        return descend(plan, *in_space(plan, carry[0], x, evaluated), tol)

    if type(plan.space) is not Box or xla.is_at_most(vectors.dimension(x), xla.LIBRARY_SIZE):
        return under(plan, (state, None))
    farthest = wolfe.FARTHEST_TAU * trial_step(plan, state)
    clear = plan.space.is_clear(state.origin, state.line.d, farthest)
    inside = dataclasses.replace(plan, space=Inside(plan.space))
    carry = (state, Ending(clear, clear))
    carry = loops.when(clear, functools.partial(under, inside), carry)
    return loops.when(~clear, functools.partial(under, plan), carry)


def in_space(plan: Plan, state: State, x: Tree, evaluated: Point) -> tuple[State, Point, Tree]:
    """The state, the trial point and its gradient in the space."""
    g = plan.space.gradient(x, evaluated, one_sided=state.nfev == 1)
    if plan.space.is_constrained:
        undefined = jnp.isnan(vectors.dot(g, g)) & jnp.isfinite(evaluated.fun)
        off_boundary = state.progress.off_boundary | undefined
        state = state._replace(progress=state.progress._replace(off_boundary=off_boundary))
    return state, evaluated._replace(x=x), g


def is_checking(state: State) -> Array:
    """Whether the next evaluation is the check's."""
    return state.check.stage != stages.DESCENDING


def at_limit(plan: Plan, state: Any, reached: Array) -> Any:
    """The state with the status of the limit that it has `reached`, if any."""
    by_iterations = state.nit >= plan.stopping.maxiter
    limit = jnp.where(by_iterations, code(Status.MAX_ITERATIONS), code(Status.MAX_EVALUATIONS))
    return state._replace(status=jnp.where(reached, limit, state.status))
