"""What every method shares: scaling against overflow, the descent check, and restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.box import Box
from jaxcg._base.vectors import (
    Tree,
    combine,
    count,
    dot,
    dots,
    largest,
    scalar_dtype,
    subtract,
    zeros_like,
)
from jaxcg._metric.metric import Learned, Metric
from jaxcg._metric.step import IDENTITY, Step
from jaxcg.methods._record import Method, MethodState, products, step_of, two_term


def blank(method: Method, x: Tree) -> MethodState:
    """The state before any gradient. The first `turn` from it restarts."""
    zeros, dtype = zeros_like(x), scalar_dtype(x)
    zero, unknown = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    return MethodState(
        g=zeros,
        d=zeros,
        alpha=zero,
        f0=unknown,
        f=unknown,
        slope=zero,
        age=jnp.zeros((), jnp.int32),
        gg=zero,
        gd=zero,
        dd=zero,
        scale=jnp.ones((), dtype),
        z=None,
        extra=method.init(x) if method._memory is None else None,
    )


def safe_scale(state: MethodState, size: Array) -> Array:
    """A power of two that keeps the squares of a gradient of about this size in range.

    It stays as it was for as long as it can, because a change costs a restart.
    """
    top = min(jnp.finfo(v.dtype).maxexp for v in jax.tree.leaves(state.g))
    scaled, limit = size * state.scale, 2.0 ** (top // 4)
    in_range = ((scaled < limit) & (scaled > 1 / limit)) | ~(size > 0)
    exponent = jnp.clip(jnp.round(jnp.log2(size)), 8 - top, top - 8)
    # Built from its bits: exp2 is not exact, and gradients must scale without rounding.
    info = jnp.finfo(size.dtype)
    bits = (info.maxexp - 1 - exponent).astype(f"int{info.bits}") << info.nmant
    return jnp.where(in_range, state.scale, jax.lax.bitcast_convert_type(bits, size.dtype))


class Arrival(NamedTuple):
    """The end of a step."""

    line: MethodState  # with the step's length and end values, and its age counted
    x: Tree
    g: Tree  # times `line.scale`, and 0 for each unknown that a bound holds
    step: Step
    box: Box | None


def arrival(
    line: MethodState, x: Tree, g: Tree, box: Box | None = None, origin: Tree = None
) -> Arrival:
    """The arrival at `x`, with the scaled gradient `g`.

    Given the `origin`, the metric learns from the step as the bounds have bent it.
    """
    line = line._replace(age=line.age + 1)
    if box is None:
        return Arrival(line, x, g, step_of(line, g), None)
    free = box.free_part(x, g)
    step = step_of(line, free if origin is None else g)
    step = step._replace(y=jax.tree.map(lambda d, y: jnp.where(d == 0, 0, y), line.d, step.y))
    if origin is not None:
        stopped = combine((1 / line.alpha, subtract(x, origin)))
        moving = box.moving(x, line.d)
        d = jax.tree.map(lambda d, cut: jnp.where(d == 0, cut, d), moving, stopped)
        g0d, dy = dots((line.g, d), (d, step.y))
        step = step._replace(d=d, g0d=g0d, dy=dy)
    return Arrival(line, x, free, step, box)


def feasible(box: Box | None, x: Tree, g: Tree, d: Tree) -> Tree:
    """The part of a direction that neither moves a held unknown nor leaves the box."""
    return d if box is None else box.moving(x, box.on_face(x, g, d))


def turn(
    method: Method,
    metric: Metric,
    learned: Learned,
    at: Arrival,
    restart: Array | bool = False,
    conjugate: Array | None = None,
) -> tuple[MethodState, Learned]:
    """The next line, and what the metric has learned.

    Where `conjugate` holds, the direction is that of linear CG, whatever the method.
    """
    state, g, base = at.line, at.g, metric.base(learned, at.x, at.line.scale)
    z = None if base is None else base.apply(g)
    if at.box is not None and base is not None and not base.is_diagonal:
        z = at.box.on_face(at.x, g, z)
    steepest = g if z is None else z
    if metric.memory is not None:
        memory, hg = metric.memory.learn(learned.memory, at.step, base or IDENTITY, g)
        line, gz = _by_formula(method, state._replace(z=hg), g), dot(g, steepest)
        learned = learned._replace(memory=memory)
    else:
        z0 = base.apply(state.g) if base is not None and method._reads_z0 else None
        line = _by_formula(
            method, state._replace(z=z if method.preconditionable else None, z0=z0), g
        )
        if conjugate is not None:
            conjugate |= learned.scales.audited & (not method.preconditionable)
            line = optax.tree.where(conjugate, _linear_cg(state._replace(z=z), g), line)
        # With s·y ≤ 0, which no Wolfe step allows, no formula can be trusted.
        restart |= ~(state.slope > state.gd)
        if metric.learns_diagonal:
            restart |= learned.scales.adopted | _has_gone_stale(method, state, g, z)
        gz = line.gg
    fallback = combine((-1, steepest))
    if at.box is not None:
        d, fallback = (feasible(at.box, at.x, g, v) for v in (line.d, fallback))
        line = line._replace(d=d, gd=dot(g, d))
        gz = gz if base is None or base.is_diagonal else -dot(g, fallback)
    return _downhill(line, fallback, gz, restart), learned


def _has_gone_stale(method: Method, state: MethodState, g: Tree, z: Tree) -> Array | bool:
    """Whether a method with no restart of its own has taken `2n` steps in a learned diagonal.

    Only a hard problem needs both, and there such methods jam in tiny steps.
    """
    if method._restarts:
        return False
    return (state.age // 2 >= count(g, jnp.int32)) & (largest(subtract(z, g)) > 0)


def _linear_cg(state: MethodState, g: Tree) -> MethodState:
    p = products(state, g)
    return two_term(state, g, p, p.gy / p.dy)._replace(g=g, z=None)


def _by_formula(method: Method, state: MethodState, g: Tree) -> MethodState:
    line = method._formula(state, g)._replace(z=None, z0=None)
    if line.gd is not state.gd:
        return line
    # The update has left the products to be measured.
    gg, gd, dd = dots((g, g if state.z is None else state.z), (g, line.d), (line.d, line.d))
    return line._replace(gg=gg, gd=gd, dd=dd)


def _downhill(line: MethodState, steepest: Tree, gz: Array, restart: Array | bool) -> MethodState:
    """The line if it is finite and leads downhill; else `steepest`, whose slope is `−gz`."""
    # The angle to −g must be acute by more than the rounding of g·d. NaN and infinity fail too.
    acute = line.gd < -jnp.finfo(gz.dtype).eps * jnp.sqrt(line.gg) * jnp.sqrt(line.dd)
    keep = acute & (line.dd > 0) & ~jnp.asarray(restart)
    return line._replace(
        d=optax.tree.where(keep, line.d, steepest),
        age=jnp.where(keep, line.age, 0),
        gg=jnp.where(keep, line.gg, gz),
        gd=jnp.where(keep, line.gd, -gz),
        dd=jnp.where(keep, line.dd, gz),
    )


def turn_raw(
    method: Method,
    metric: Metric,
    learned: Learned,
    state: MethodState,
    x: Tree,
    g: Tree,
    alpha: Array,
    f: Array,
    restart: Array | bool = False,
    box: Box | None = None,
) -> tuple[MethodState, Learned]:
    """`turn`, for a caller that knows only the raw gradient, and not whether there was a step."""
    if box is not None:
        g = box.tamed(x, g)
    scale = safe_scale(state, largest(g))
    g = combine((scale, g))
    slope = dot(g, state.d if box is None else box.moving(x, state.d))
    restart |= ~(state.gg > 0) | (scale != state.scale) | ~(slope > state.gd)
    at = arrival(state._replace(alpha=alpha, f0=state.f, f=f, slope=slope, scale=scale), x, g, box)
    scales = metric.observe(learned.scales, lambda: at.step, ~jnp.asarray(restart))
    return turn(method, metric, learned._replace(scales=scales), at, restart)
