"""The first trial step on a new line."""

import jax.numpy as jnp
from jax import Array

from jaxcg._descent.trials import slope_unit, usable
from jaxcg._wolfe import search as wolfe
from jaxcg._wolfe.search import Search
from jaxcg.methods._record import MethodState


def opening(line: MethodState, sensitivity: Array, eps: float, length: Array) -> Search:
    """The search along a line with no earlier one to go by. `length` is that of its direction.

    The sizes of `x` and `f` are guesses at the step, but depend on their origins. So they only
    set a tiny probe, and limit the jump that its curvature suggests.
    """
    probe, by_length = eps**0.75, usable(1 / length, 1)
    by_x, by_f = sensitivity / eps / slope_unit(line), 2 * jnp.abs(line.f) / slope_unit(line)
    # At x = 0, an f that is 0 but for rounding sets no scale.
    by_f = jnp.where((by_x > 0) | (by_f > probe * by_length), by_f, 0)
    by_x = usable(by_x, usable(by_f, by_length))
    most = jnp.clip(usable(by_f, by_x), eps**0.5 * by_x, jnp.maximum(by_x, 4 * eps * by_f))
    return wolfe.start(jnp.maximum(probe * by_x, sensitivity / slope_unit(line)), most / 4)


def following(previous: MethodState, line: MethodState, unit_step: bool, newton: bool) -> Array:
    """The step to the line's minimum, if it is as curved as the previous.

    Under a quasi-`newton` preconditioner, it is the step that gives the slope of `−Hg`.
    """
    step = line.alpha * (line.gd / previous.gd) * (previous.dd / line.dd)
    if unit_step:
        step = jnp.where(line.age > 0, 1, step)
    elif newton:
        step = line.gg / -line.gd
    return usable(step, usable(line.alpha, 1))


def lengthened(line: MethodState, step: Array, change: Array) -> Array:
    """A step that changes `f` by at least `change`, if `step` leads to the line's minimum."""
    linear = change / slope_unit(line)
    return usable(jnp.where(linear < step, step, jnp.sqrt(linear) * jnp.sqrt(step)), step)
