"""The parts of a pass that both stopping rules share, and the state before the first pass."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import loops, vectors, xla
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import Tree
from jaxcg._check.probes import Checking
from jaxcg._descent import directions
from jaxcg._descent.descend import descend, trial_step
from jaxcg._descent.endings import Ending, Rule
from jaxcg._descent.records import History, Plan, Progress, Stalls, State, Undefined
from jaxcg._descent.tolerances import Tolerances
from jaxcg._problem.objective import Point
from jaxcg._space.box import Box, Inside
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
        progress=Progress(first, zero, vectors.dot(x, x), zero, zero, count, count, no, no),
        stalls=Stalls(far, far, count, count, zero),
        check=Checking(count, count, zero, count, count, no, zero, no, none),
        history=History(column, column, column, jnp.zeros(history, jnp.int32)) if history else None,
        undefined=Undefined(none, far),
    )


def trial_point(plan: Plan, state: State) -> Tree:
    """The point of the next pass. `f` is evaluated there, or just inside the space."""
    return plan.space.retract(state.origin, state.line.d, trial_step(plan, state))


def descended(
    plan: Plan, rule: Rule, state: State, tol: Tolerances, x: Tree, evaluated: Point
) -> tuple[State, Ending]:
    """Bounds cost many sweeps. On a large problem, a line that is clear of them skips those."""

    def under(plan: Plan, carry: tuple[State, Any]) -> tuple[State, Ending]:
        return descend(plan, rule, *in_space(plan, carry[0], x, evaluated), tol)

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


def at_limit(plan: Plan, state: Any, reached: Array) -> Any:
    """The state with the status of the limit that it has `reached`, if any."""
    by_iterations = state.nit >= plan.stopping.maxiter
    limit = jnp.where(by_iterations, code(Status.MAX_ITERATIONS), code(Status.MAX_EVALUATIONS))
    return state._replace(status=jnp.where(reached, limit, state.status))
