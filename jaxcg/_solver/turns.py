"""The end of a search: move the origin, turn to the next direction, choose the first trial."""

from typing import Any

import jax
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
from jaxcg.methods._record import MethodState
from jaxcg.methods._safeguard import Arrival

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
    origin = plan.inside(combine((1, state.origin), (jnp.where(turning, step, 0), state.line.d)))
    origin, line, scales = xla.when(
        move.kind == RESTART,
        lambda old: _restart(plan, state, old[1], old[2], move),
        (origin, state.line, state.learned.scales),
    )

    def arrive(line: MethodState) -> Arrival:
        # On a quadratic, the gradient is linear along the line.
        at_trial = combine((line.scale, trial.g))
        g = combine((move.reach, at_trial), (1 - move.reach, line.g))
        line = line._replace(alpha=step, f0=line.f, f=move.f, slope=move.slope)
        if plan.box is None:
            return _safeguard.arrival(line, origin, g)
        # The line has not kept the gradient of an unknown that was held.
        g = jax.tree.map(lambda d, a, b: jnp.where(d == 0, a, b), line.d, at_trial, g)
        exact = plan.metric.memory is not None
        return _safeguard.arrival(line, origin, g, plan.box, state.origin if exact else None)

    scales = plan.metric.observe(scales, lambda: arrive(line).step, turning & ~auditing)

    def turn(old: tuple[MethodState, Any]) -> tuple[MethodState, Any]:
        learned = Learned(scales, old[1])
        line, learned = _safeguard.turn(
            plan.method, plan.metric, learned, arrive(old[0]), conjugate=auditing
        )
        return line, learned.memory

    line, memory = xla.when(turning, turn, (line, state.learned.memory))
    estimated = jnp.where(move.kind == STAY, state.estimated, move.interpolated)
    after = state._replace(
        origin=origin, estimated=estimated, line=line, learned=Learned(scales, memory)
    )
    return _with_first_trial(plan, state.line, after, move)


def _restart(
    plan: Plan, state: State, previous: MethodState, scales: Scales, move: Move
) -> tuple[Tree, MethodState, Scales]:
    """Steepest descent from the best point: at the start, for an audit, or after trouble."""
    (x, g), box = vectors.widen((state.x, optax.tree.conj(state.jac))), plan.box
    g = combine((move.scale, g if box is None else box.tamed(x, g)))
    span = move.scale * (jnp.abs(state.start.fun - move.f) + jnp.abs(move.f))
    scales = plan.metric.restarted(scales, x, g, move.scale / previous.scale, move.opinion, span)
    base = plan.metric.base(Learned(scales, None), x, move.scale)
    assert base is not None
    d = _safeguard.feasible(box, x, g, combine((-1, base.apply(g))))
    gg = -vectors.dot(g, d)
    line = previous._replace(
        g=g,
        d=d,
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
    # Audits must not probe one point again and again, as they would in one unknown.
    stretch = 1 + (stall.phase * (stall.rounds + 1)).astype(shortest.dtype) / 4
    search = search._replace(step=stretch * jnp.maximum(search.step, shortest), shortest=shortest)
    search = optax.tree.where(new, search, state.search)
    return state._replace(search=search, stall=stall._replace(grain=grain))
