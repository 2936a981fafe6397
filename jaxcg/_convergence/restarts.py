"""Setting up a descent that starts afresh from the best point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._convergence import scalings
from jaxcg._convergence.check import BY_SIZE, DESCENT, MOVE
from jaxcg._descent import first_trials, trials
from jaxcg._descent.state import Plan, State
from jaxcg._preconditioner import diagonal
from jaxcg._preconditioner.preconditioner import Learned
from jaxcg._wolfe import search as wolfe

# The pseudo-random move raises f by about this many times its noise, so that a fall would show.
_MOVE_HEIGHT = 10


class Restart(NamedTuple):
    """The scalars of a restart. The check's phase says in which diagonal."""

    scale: Array
    noise: Array
    own_diagonal: Array  # whether the run's first diagonal comes back
    forget: Array  # whether the memory does
    unit_step: Array  # whether the diagonal has just been fitted, and so knows the step


def restarted(plan: Plan, state: State, gradient: Tree, how: Restart) -> State:
    """The state on a new line from its best point, where `f` has this `gradient`."""
    space, check, x = plan.space, state.check, vectors.widen(state.x)
    gradient = combine((how.scale, gradient))
    g, moving = space.reduced(x, gradient), check.phase == MOVE
    learned = _rescaled(plan, state, g, how)
    own = learned.diagonal

    z = plan.preconditioner.base(learned, x, how.scale).apply(g)
    d = optax.tree.where(moving, _move(plan, state, gradient, own.yy, how), combine((-1, z)))
    d, _ = space.feasible(x, gradient, d, how.scale)
    squares = entrywise(jnp.square, d)
    gd, curvature, length, dd = vectors.dots(
        (g, d), (own.yy, squares), (d, d), (squares, entrywise(jnp.reciprocal, own.entries))
    )
    dd, zero = jnp.where(moving, dd, -gd), jnp.zeros_like(gd)
    line = state.line._replace(g=g, d=d, gg=dd, gd=gd, dd=dd, alpha=zero, scale=how.scale)
    line = line._replace(f=state.fun.astype(gd.dtype), age=jnp.zeros_like(line.age))

    search = first_trials.opening(line, state.sensitivity, vectors.epsilon(state.x), length**0.5)
    # The step that changes f visibly by its slope, or sooner by the curvature met so far.
    linear = check.least_change / trials.slope_unit(line)
    curved = jnp.sqrt(check.least_change * how.scale) / jnp.sqrt(curvature)
    overshoot = trials.usable(jnp.minimum(linear, curved), 1)
    known = wolfe.start(jnp.where(moving | how.unit_step, 1, overshoot))
    search = optax.tree.where((check.phase > DESCENT) | how.unit_step, known, search)
    search = search._replace(step=jnp.where(moving | (gd < 0), search.step, 0))
    return state._replace(origin=x, line=line, learned=learned, search=search)


def _rescaled(plan: Plan, state: State, g: Tree, how: Restart) -> Learned:
    """The preconditioner in the diagonal that the phase calls for."""
    check, x, fun = state.check, vectors.widen(state.x), state.fun.astype(how.scale.dtype)
    own = diagonal.rescaled(state.learned.diagonal, how.scale / state.line.scale)
    size, span = plan.space.magnitude(x), how.scale * (abs(check.first_value - fun) + abs(fun))
    guesses = plan.preconditioner.guesses_diagonal
    first = scalings.guessed(size, g) if guesses else entrywise(jnp.ones_like, x)
    by_curvature = scalings.by_curvature(own.yy, g, span)
    entries = own.entries
    for chosen, choice in (
        (how.own_diagonal, first),
        (check.phase == MOVE, by_curvature),
        (check.phase == BY_SIZE, scalings.by_size(size, by_curvature, span)),
    ):
        entries = optax.tree.where(chosen, choice, entries)
    overrides = (check.phase > DESCENT) | (own.overrides & ~how.own_diagonal)
    learned = state.learned._replace(diagonal=own._replace(entries=entries, overrides=overrides))
    return plan.preconditioner.restart(learned, jnp.ones((), bool), how.forget)


def _move(plan: Plan, state: State, gradient: Tree, yy: Tree, how: Restart) -> Tree:
    """The pseudo-random move. An entry that would leave the space goes the other way."""
    space, x = plan.space, vectors.widen(state.x)
    energy = _MOVE_HEIGHT * how.scale * how.noise / vectors.count(x, how.noise.dtype)
    move = scalings.displacement(space.magnitude(x), trials.spacing(space, x, state.x), yy, energy)
    move = space.free(x, gradient, move)
    forth, back = (space.feasible(x, gradient, combine((s, move)), energy)[0] for s in (1, -1))
    return jax.tree.map(lambda forth, back: jnp.where(forth == 0, back, forth), forth, back)
