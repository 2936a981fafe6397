"""What every method shares: scaling against overflow, the descent check, and restarts."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.vectors import Tree, combine, dot, dots, largest, scalar_dtype, zeros_like
from jaxcg.methods._record import Method, MethodState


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
        extra=method.init(x),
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


def turn(method: Method, state: MethodState, g: Tree, restart: Array | bool = False) -> MethodState:
    """The method's next direction if it is finite and leads downhill; else steepest descent.

    `state` describes the step just taken, and `g` is the new gradient times `state.scale`.
    """
    after = method.update(state._replace(age=state.age + 1), g)
    z = state.z
    steepest, gg, gd, dd = g if z is None else z, after.gg, after.gd, after.dd
    if gd is state.gd:  # the update left the products to be measured
        gg, gd, dd = dots((g, steepest), (g, after.d), (after.d, after.d))
    # The angle to −g must be acute by more than the rounding of g·d. NaN and infinity fail too.
    downhill = gd < -jnp.finfo(gd.dtype).eps * jnp.sqrt(gg) * jnp.sqrt(dd)
    keep = downhill & (dd > 0) & ~jnp.asarray(restart)
    return after._replace(
        d=optax.tree.where(keep, after.d, combine((-1, steepest))),
        age=jnp.where(keep, after.age, 0),
        gg=gg,
        gd=jnp.where(keep, gd, -gg),
        dd=jnp.where(keep, dd, gg),
        z=None,
    )


def turn_raw(
    method: Method,
    state: MethodState,
    g: Tree,
    alpha: Array,
    f: Array,
    restart: Array | bool = False,
) -> MethodState:
    """`turn`, for a caller that knows only the raw gradient, and not whether there was a step."""
    scale = safe_scale(state, largest(g))
    g = combine((scale, g))
    slope = dot(g, state.d)
    # With s·y ≤ 0, which no Wolfe step allows, no formula can be trusted.
    restart |= ~(state.gg > 0) | (scale != state.scale) | ~(slope > state.gd)
    arrival = state._replace(alpha=alpha, f0=state.f, f=f, slope=slope, scale=scale)
    return turn(method, arrival, g, restart)
