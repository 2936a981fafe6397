"""What every method shares: scaling against overflow, the descent check, and restarts."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.vectors import Tree, combine, dot, dots, largest, scalar_dtype, zeros_like
from jaxcg._metric.metric import Learned, Metric
from jaxcg._metric.step import IDENTITY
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


def turn(
    method: Method,
    metric: Metric,
    learned: Learned,
    state: MethodState,
    x: Tree,
    g: Tree,
    restart: Array | bool = False,
    conjugate: Array | None = None,
) -> tuple[MethodState, Learned]:
    """The next line, and what the metric has learned.

    `state` describes the step that led to `x`, and `g` is the gradient there times `state.scale`.
    Where `conjugate` holds, the direction is that of linear CG, whatever the method.
    """
    state, base = state._replace(age=state.age + 1), metric.base(learned, x, state.scale)
    z = None if base is None else base.apply(g)
    steepest = g if z is None else z
    if metric.memory is not None:
        memory, hg = metric.memory.learn(learned.memory, step_of(state, g), base or IDENTITY, g)
        line = _by_formula(method, state._replace(z=hg), g)
        return _downhill(line, steepest, dot(g, steepest), restart), learned._replace(memory=memory)

    z0 = base.apply(state.g) if base is not None and method._reads_z0 else None
    line = _by_formula(method, state._replace(z=z if method.preconditionable else None, z0=z0), g)
    if conjugate is not None:
        if not method.preconditionable:
            conjugate |= learned.scales.audited
        p = products(state._replace(z=z), g)
        linear = two_term(state._replace(z=z), g, p, p.gy / p.dy)._replace(g=g, z=None)
        line = optax.tree.where(conjugate, linear, line)
    if learned.scales is not None:
        restart |= learned.scales.adopted
    # With s·y ≤ 0, which no Wolfe step allows, no formula can be trusted.
    return _downhill(line, steepest, line.gg, restart | ~(state.slope > state.gd)), learned


def _by_formula(method: Method, state: MethodState, g: Tree) -> MethodState:
    line = method._formula(state, g)._replace(z=None, z0=None)
    if line.gd is not state.gd:
        return line
    # The update has left the products to be measured.
    gg, gd, dd = dots((g, g if state.z is None else state.z), (g, line.d), (line.d, line.d))
    return line._replace(gg=gg, gd=gd, dd=dd)


def _downhill(line: MethodState, z: Tree, gz: Array, restart: Array | bool) -> MethodState:
    """The line if it is finite and leads downhill; else the one along `−z`."""
    # The angle to −g must be acute by more than the rounding of g·d. NaN and infinity fail too.
    acute = line.gd < -jnp.finfo(gz.dtype).eps * jnp.sqrt(line.gg) * jnp.sqrt(line.dd)
    keep = acute & (line.dd > 0) & ~jnp.asarray(restart)
    return line._replace(
        d=optax.tree.where(keep, line.d, combine((-1, z))),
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
) -> tuple[MethodState, Learned]:
    """`turn`, for a caller that knows only the raw gradient, and not whether there was a step."""
    scale = safe_scale(state, largest(g))
    g = combine((scale, g))
    slope = dot(g, state.d)
    restart |= ~(state.gg > 0) | (scale != state.scale) | ~(slope > state.gd)
    arrival = state._replace(alpha=alpha, f0=state.f, f=f, slope=slope, scale=scale)
    scales = metric.observe(learned.scales, lambda: step_of(arrival, g), ~jnp.asarray(restart))
    return turn(method, metric, learned._replace(scales=scales), arrival, x, g, restart)
