"""Starting a descent afresh from the best point."""

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree, combine
from jaxcg._descent import directions, first_trials
from jaxcg._descent.records import Plan, State
from jaxcg._problem.objective import Point
from jaxcg._wolfe import search as wolfe


def best_point(plan: Plan, state: State) -> tuple[Tree, Tree]:
    """The best point, and the gradient there as the space has it."""
    x, g = vectors.widen((state.x, optax.tree.conj(state.jac)))
    return x, plan.space.gradient(x, Point(x, state.fun, g, None), one_sided=True)


def restarted(plan: Plan, state: State) -> State:
    """The state on the line of preconditioned steepest descent."""
    preconditioner, (x, gradient) = plan.preconditioner, best_point(plan, state)
    space = plan.space
    scale = directions.safe_scale(state.line, vectors.largest(space.reduced(x, gradient)))
    gradient = combine((scale, gradient))
    g = space.reduced(x, gradient)
    learned = preconditioner.begin(state.learned, space.magnitude(x), g, scale / state.line.scale)
    z = space.free(x, gradient, preconditioner.apply(learned, x, g, scale))
    d = space.feasible(x, gradient, combine((-1, z)))
    gd, dd = vectors.dots((g, d), (d, d))
    state = on_line(state._replace(learned=learned), x, g, d, gd)
    line = state.line._replace(gg=-gd, dd=-gd, scale=scale)

    step, cap = first_trials.opening(line, state.sensitivity, vectors.epsilon(state.x), dd)
    knows_step = preconditioner.knows_step(learned)
    step, cap = jnp.where(knows_step, 1.0, step), jnp.where(knows_step, 0.0, cap)
    search = wolfe.start(jnp.where(gd < 0, step, 0.0), cap)
    return state._replace(line=line, search=search)


def on_line(state: State, x: Tree, g: Tree, d: Tree, gd: Array) -> State:
    """The state at the start of a descent from its best point `x`, along `d`.

    Its `gg` is 0, which tells the next step that no formula has produced this direction.
    """
    zero, count, value = jnp.zeros_like(gd), jnp.zeros_like(state.nit), state.fun.astype(gd.dtype)
    line = state.line._replace(
        g=g, d=d, alpha=zero, f0=value, f=value, age=count, gg=zero, gd=gd, dd=-gd
    )
    progress = state.progress._replace(small_steps=count, interpolated=jnp.zeros((), bool))
    return state._replace(origin=x, line=line, progress=progress)
