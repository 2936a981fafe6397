"""The end of a search: move the origin, turn to the next direction, choose the first trial."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.vectors import Tree, combine
from jaxcg._metric.metric import Learned
from jaxcg._problem.objective import Point
from jaxcg._solver import lines, stalls
from jaxcg._solver.decision import RESTART, STAY, TURN, Move
from jaxcg._solver.state import Plan, State
from jaxcg._wolfe import bracket
from jaxcg._wolfe.bracket import Search
from jaxcg.methods import _safeguard
from jaxcg.methods._record import MethodState, step_of


def make(plan: Plan, state: State, trial: Point, move: Move) -> State:
    """The state on the line that the next trial lies on."""
    # In this order each vector is read before it is overwritten, which spares XLA a copy.
    turning, step = move.kind == TURN, state.search.step
    origin = combine((1, state.origin), (jnp.where(turning, step, 0), state.line.d))
    origin, line, scales, search = xla.when(
        move.kind == RESTART,
        lambda old: _restart(plan, state, old[1], old[2], move),
        (origin, state.line, state.learned.scales, state.search),
    )
    scales = plan.metric.observe(
        scales, lambda: step_of(*_arrive(plan, line, step, trial, move)), turning
    )

    def turn(old: tuple[MethodState, Any, Search]) -> tuple[MethodState, Any, Search]:
        previous, learned = old[0], Learned(scales, old[1])
        arrival, g = _arrive(plan, previous, step, trial, move)
        line, learned = _safeguard.turn(plan.method, plan.metric, learned, arrival, origin, g)
        return (
            line,
            learned.memory,
            bracket.start(lines.following_step(plan.method, previous, line)),
        )

    line, memory, search = xla.when(turning, turn, (line, state.learned.memory, search))
    return state._replace(
        origin=origin,
        estimated=jnp.where(move.kind == STAY, state.estimated, move.interpolated),
        line=line,
        learned=Learned(scales, memory),
        search=search,
    )


def _arrive(
    plan: Plan, line: MethodState, step: Array, trial: Point, move: Move
) -> tuple[MethodState, Tree]:
    """The line with the step that its search chose, and the scaled gradient there."""
    g = combine((line.scale, trial.g))
    if plan.method.line_search.interpolate:
        # On a quadratic, the gradient is linear along the line.
        g = combine((1 + move.share, g), (-move.share, line.g))
    return line._replace(alpha=step, f0=line.f, f=move.f, slope=move.slope), g


def _restart(
    plan: Plan, state: State, previous: MethodState, scales: Any, move: Move
) -> tuple[Tree, MethodState, Any, Search]:
    """Steepest descent from the best point: at the start, or to retry after trouble."""
    x, g = vectors.widen(state.x), combine((move.scale, vectors.widen(optax.tree.conj(state.jac))))
    scales = plan.metric.restarted(scales, x, g, move.scale / previous.scale)
    base = plan.metric.base(Learned(scales, None), x, move.scale)
    z = None if base is None else base.apply(g)
    # The second retry descends in relative coordinates, which weights each entry by |x|².
    size = jnp.sqrt(vectors.dot(x, x))
    relative = (state.stall.phase == stalls.RESCALED) & (size > 0)

    def descend(x: Array, steepest: Array) -> Array:
        weight = jnp.where(relative, jnp.square(jnp.abs(x).astype(size.dtype) / size), 1)
        return -weight.astype(steepest.dtype) * steepest

    d = jax.tree.map(descend, x, g if z is None else z)
    magnitudes = jax.tree.map(lambda v: jnp.abs(v).astype(v.dtype), (x, d))
    gg, gd, dd, reach = vectors.dots((g, g if z is None else z), (g, d), (d, d), magnitudes)
    line = previous._replace(
        g=g,
        d=d,
        alpha=jnp.zeros_like(gg),
        f=move.f,
        age=jnp.zeros_like(state.nit),
        gg=gg,
        gd=gd,
        dd=dd if z is None else -gd,
        scale=move.scale,
    )

    f_eps, eps = lines.epsilons(state.fun, state.x)
    length = jnp.where(relative, reach / jnp.sqrt(dd), jnp.maximum(size, state.start.length))
    fraction = jnp.where(state.nfev == 1, lines.FIRST_FRACTION, stalls.probe_fraction(eps))
    step = lines.opening_step(line._replace(dd=dd), length, fraction, f_eps)
    return x, line, scales, bracket.start(step)
