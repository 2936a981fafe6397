"""The first trial step on a new line."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base.vectors import clip
from jaxcg._descent.records import Plan
from jaxcg._descent.trials import slope_unit, usable
from jaxcg.methods._record import MethodState


def opening(line: MethodState, sensitivity: Array, eps: float, dd: Array) -> tuple[Array, Array]:
    """On a line with no earlier one to go by: a probe, and the cap on the step after it.

    The sizes of `x` and `f` are guesses at the step, but depend on their origins. So they only
    set a tiny probe, and limit the jump that its curvature suggests. `dd` is the plain `d·d`.
    """
    probe, by_length, unit = eps**0.75, lax.rsqrt(dd), slope_unit(line)
    by_x, by_f = sensitivity / eps / unit, 2 * jnp.abs(line.f) / unit
    # At x = 0, an f that is 0 but for rounding sets no scale.
    knows_f = jnp.isfinite(by_f) & (by_f > jnp.where(by_x > 0, 0.0, probe * by_length))
    by_x = usable(by_x, jnp.where(knows_f, by_f, usable(by_length, 1.0)))
    by_f = jnp.where(knows_f, by_f, by_x)
    most = clip(by_f, eps**0.5 * by_x, jnp.maximum(by_x, 4 * eps * by_f))
    return probe * by_x, most / 4


def following(plan: Plan, previous: MethodState, line: MethodState) -> Array:
    """The step to the line's minimum, if it is as curved as the previous, by default."""
    step = line.alpha * (line.gd / previous.gd) * (previous.dd / line.dd)
    if plan.method.unit_step:
        step = jnp.where(line.age > 0, 1.0, step)
    elif (natural := plan.preconditioner.natural_step(line.gg, line.gd)) is not None:
        step = natural
    return usable(step, line.alpha)
