"""The end of a search: move the origin, turn to the next direction, choose the first trial."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.vectors import Tree, combine
from jaxcg._metric.diagonal import Scales
from jaxcg._metric.metric import Learned
from jaxcg._problem.objective import Point
from jaxcg._solver import lines, stalls, yardstick
from jaxcg._solver.decision import RESTART, STAY, TURN, Move
from jaxcg._solver.state import Plan, State
from jaxcg.methods import _safeguard
from jaxcg.methods._record import MethodState, step_of

# The rounding of x is measured again when a step's gain comes within this factor of it.
_NEAR_THE_GRAIN = 1e3


def make(plan: Plan, state: State, trial: Point, move: Move) -> State:
    """The state on the line that the next trial lies on."""
    # In this order each vector is read before it is overwritten, which spares XLA a copy.
    turning, step, auditing = (
        move.kind == TURN,
        state.search.step,
        state.stall.phase != stalls.NORMAL,
    )
    origin = combine((1, state.origin), (jnp.where(turning, step, 0), state.line.d))
    origin, line, scales = xla.when(
        move.kind == RESTART,
        lambda old: _restart(plan, state, old[1], old[2], move),
        (origin, state.line, state.learned.scales),
    )
    scales = plan.metric.observe(
        scales, lambda: step_of(*_arrive(line, step, trial, move)), turning & ~auditing
    )

    def turn(old: tuple[MethodState, Any]) -> tuple[MethodState, Any]:
        arrival, g = _arrive(old[0], step, trial, move)
        line, learned = _safeguard.turn(
            plan.method,
            plan.metric,
            Learned(scales, old[1]),
            arrival,
            origin,
            g,
            conjugate=auditing,
        )
        return line, learned.memory

    line, memory = xla.when(turning, turn, (line, state.learned.memory))
    estimated = jnp.where(move.kind == STAY, state.estimated, move.interpolated)
    after = state._replace(
        origin=origin, estimated=estimated, line=line, learned=Learned(scales, memory)
    )
    return _with_first_trial(plan, state.line, after, move)


def _arrive(line: MethodState, step: Array, trial: Point, move: Move) -> tuple[MethodState, Tree]:
    """The line with the step that its search chose, and the scaled gradient there."""
    # On a quadratic, the gradient is linear along the line.
    g = combine((move.reach, combine((line.scale, trial.g))), (1 - move.reach, line.g))
    return line._replace(alpha=step, f0=line.f, f=move.f, slope=move.slope), g


def _restart(
    plan: Plan, state: State, previous: MethodState, scales: Scales, move: Move
) -> tuple[Tree, MethodState, Scales]:
    """Steepest descent from the best point: at the start, for an audit, or after trouble."""
    x, g = vectors.widen(state.x), combine((move.scale, vectors.widen(optax.tree.conj(state.jac))))
    span = move.scale * (jnp.abs(state.start.fun - move.f) + jnp.abs(move.f))
    scales = plan.metric.restarted(scales, x, g, move.scale / previous.scale, move.opinion, span)
    base = plan.metric.base(Learned(scales, None), x, move.scale)
    assert base is not None
    z = base.apply(g)
    gg = vectors.dot(g, z)
    line = previous._replace(
        g=g,
        d=combine((-1, z)),
        alpha=jnp.zeros_like(gg),
        f=move.f,
        age=jnp.zeros_like(state.nit),
        gg=gg,
        gd=-gg,
        dd=gg,
        scale=move.scale,
    )
    return x, line, scales


def _with_first_trial(plan: Plan, previous: MethodState, state: State, move: Move) -> State:
    """The state with a new search, if it is on a new line."""
    line, stall, x, new = state.line, state.stall, state.origin, move.kind != STAY
    search, auditing = lines.following(plan.method, previous, line), stall.phase != stalls.NORMAL

    def measure(_: Any) -> tuple[Array, Array, Array]:
        squares = vectors.entrywise(jnp.square, line.d)
        curvature = vectors.dot(state.learned.scales.felt, squares)
        return lines.grain(line, x, state.x), lines.shortest_step(line, x, state.x), curvature

    near = search.step * lines.slope_unit(line) <= _NEAR_THE_GRAIN * stall.grain
    due = new & ((move.kind == RESTART) | auditing | near | (state.nit & (state.nit - 1) == 0))
    zero = jnp.zeros_like(stall.grain)
    grain, shortest, curvature = xla.when(due, measure, (stall.grain, zero, zero))

    # An audit's interpolated gradient falls below that of any real point.
    grain = jnp.where(auditing & (move.kind == TURN), stall.grain, grain)
    eps = yardstick.value_epsilon(state.fun, state.x)
    rise = yardstick.of(state.start.fun, move.f, grain, stall.noise, eps).visible
    opening = lines.opening(line, grain, vectors.epsilon(state.x))
    search = optax.tree.where(move.kind == RESTART, opening, search)
    search = optax.tree.where(auditing, lines.overshooting(line, curvature, rise), search)
    # The two halves of an audit must not probe one point, as they would in one unknown.
    stretch = 1 + stall.phase.astype(shortest.dtype) / 2
    search = search._replace(step=stretch * jnp.maximum(search.step, shortest), shortest=shortest)
    search = optax.tree.where(new, search, state.search)
    return state._replace(search=search, stall=stall._replace(grain=grain))
