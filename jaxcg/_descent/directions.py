"""From the end of a step to the next direction: precondition, apply the formula, check descent."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base.vectors import (
    Tree,
    clip,
    combine,
    count,
    dot,
    dots,
    largest,
    scalar_dtype,
    zeros_like,
)
from jaxcg._descent.records import Plan
from jaxcg._preconditioner.preconditioner import Learned
from jaxcg._space.space import Secant, Space
from jaxcg.methods._record import Method, MethodState, secant_of

# A direction this far from a quasi-Newton one, in that matrix's norm, would jam in tiny steps.
_LEAST_COSINE = 0.5


def blank(method: Method, x: Tree, zero: Array | None = None) -> MethodState:
    """The state before any gradient. The first `next_line` from it restarts."""
    zeros, dtype = zeros_like(x), scalar_dtype(x)
    zero = jnp.zeros((), dtype) if zero is None else zero
    unknown = jnp.full((), jnp.inf, dtype)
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


def is_in_range(line: MethodState, size: Array) -> Array:
    """Whether the squares of a gradient of this size are safe under the line's scale."""
    scaled, limit = size * line.scale, 2.0 ** (_top_exponent(line) // 4)
    return (scaled < limit) & ((scaled > 1 / limit) | (size == 0))


def safe_scale(line: MethodState, size: Array) -> Array:
    """A power of two that keeps a gradient in range. It stays as it was for as long as it can."""
    top = _top_exponent(line)
    exponent = clip(jnp.floor(jnp.log2(size)), 8.0 - top, top - 8.0)
    # Unlike exp2, pow is exact here, and gradients must scale without rounding.
    return jnp.where(is_in_range(line, size), line.scale, 0.5**exponent)


def _top_exponent(line: MethodState) -> int:
    return min(jnp.finfo(v.dtype).maxexp for v in jax.tree.leaves(line.g))


def leads_downhill(line: MethodState) -> Array:
    """Whether there is anything to search for."""
    return (line.gd < 0) & jnp.isfinite(line.gd)


def next_line(
    plan: Plan,
    learned: Learned,
    line: MethodState,
    step: tuple[Tree, Tree, Tree],
    teaches: Array | None = None,
) -> tuple[MethodState, Learned, Array | None]:
    """The next line after a step, what has been learned, and whether that is a new scaling.

    The `step` is `(origin, x, gradient at x)`, where the origin is None if it is not known.
    """
    (origin, x, gradient), method, preconditioner = step, plan.method, plan.preconditioner
    g = (space := plan.space).reduced(x, gradient)
    line = space.transport(x, g, line._replace(age=line.age + 1))

    def secant(line: MethodState = line) -> Secant:
        step = space.secant(origin, x, secant_of(line, gradient))
        return (
            step if teaches is None else step._replace(weight=jnp.where(teaches, step.weight, 0.0))
        )

    learned, z, rescaled = preconditioner.learn(learned, x, g, secant, line.scale)
    z = space.free(x, gradient, z)
    if method._memory is not None:  # its whole formula is −Hg
        d, gd = _feasible(space, x, gradient, combine((-1, z)), -dot(g, z))
        age = jnp.where(rescaled, jnp.zeros_like(line.age), line.age)
        return line._replace(g=g, d=d, age=age, gg=-gd, gd=gd, dd=-gd), learned, None

    # With s·y ≤ 0, which no Wolfe step allows, no formula can be trusted.
    trusted = (line.slope > line.gd) & (line.gg > 0) & ~rescaled
    if (z0 := preconditioner.earlier_gradient(secant, z)) is not None:
        new = _by_formula(method, _measured_again(method, line, secant(), (z0, z)), g)
        trusted &= new.gd <= -_LEAST_COSINE * jnp.sqrt(new.gg) * jnp.sqrt(new.dd)
        return _downhill(space, x, gradient, new, z, trusted), learned, None
    if not preconditioner.is_identity(learned):
        z0 = preconditioner.apply(learned, x, line.g, line.scale) if method._reads_z0 else None
        line = line._replace(z=z, z0=None if z0 is None else space.free(x, gradient, z0))
    if not method._restarts:
        trusted &= jnp.logical_not(
            preconditioner.is_overdue(learned, line.age, count(g, jnp.int32))
        )
    return (
        _downhill(space, x, gradient, _by_formula(method, line, g), z, trusted),
        learned,
        rescaled,
    )


def under_fixed_matrix(
    plan: Plan, line: MethodState, point: tuple[Tree, Tree], z: Tree, z0: Tree
) -> MethodState:
    """The next line at a `point`, `(x, gradient)`, from `Hg` there and at the last origin."""
    (x, gradient), method, space = point, plan.method, plan.space
    z, z0 = space.free(x, gradient, z), space.free(x, gradient, z0) if method._reads_z0 else None
    new = _by_formula(
        method, line._replace(age=line.age + 1, z=z, z0=z0), space.reduced(x, gradient)
    )
    return _downhill(space, x, gradient, new, z, (line.slope > line.gd) & (line.gg > 0))


def next_line_by_gradient(
    plan: Plan,
    learned: Learned,
    line: MethodState,
    point: tuple[Tree, Tree],
    alpha: Array,
    f: Array,
    restart: Array | bool = False,
) -> tuple[MethodState, Learned]:
    """`next_line`, for a caller that has the unscaled gradient, and may not have moved."""
    x, gradient = point
    scale = safe_scale(line, largest(plan.space.reduced(x, gradient)))
    scale = jnp.where(jnp.isnan(scale), line.scale, scale)
    gradient = combine((scale, gradient))
    slope = dot(
        plan.space.reduced(x, gradient),
        plan.space.free(x, gradient, plan.space.velocity(x, line.d, 0 * alpha)),
    )
    restart = ~(line.gg > 0) | (scale != line.scale) | ~(slope > line.gd) | restart
    # A step that is not to be trusted teaches nothing, and the memory starts again.
    trusted = jnp.where(restart, 0, alpha)
    learned = plan.preconditioner.forget(learned, restart)
    gg = jnp.where(restart, 0, line.gg)
    line = line._replace(alpha=trusted, f0=line.f, f=f, slope=slope, gg=gg, scale=scale)
    new, learned, _ = next_line(plan, learned, line, (None, x, gradient))
    return new._replace(alpha=alpha, age=jnp.where(restart, 0, new.age)), learned


def _measured_again(
    method: Method, line: MethodState, secant: Secant, images: tuple[Tree, Tree]
) -> MethodState:
    """The line with its products taken in the updated `H`, from `(Hg₀, Hg)`."""
    z0, hg = images[0] if method._reads_z0 else None, images[1]
    gg = dot(line.g, hg) - line.alpha * line.gd
    return line._replace(z=hg, z0=z0, gg=gg, dd=secant.dy / line.alpha)


def _feasible(space: Space, x: Tree, gradient: Tree, d: Tree, gd: Array) -> tuple[Tree, Array]:
    kept = space.feasible(x, gradient, d)
    return kept, gd if kept is d else dot(space.reduced(x, gradient), kept)


def _downhill(
    space: Space, x: Tree, gradient: Tree, line: MethodState, z: Tree, trusted: Array
) -> MethodState:
    """The line if it is finite and leads downhill; else steepest descent, along `−z`."""
    d, gd = _feasible(space, x, gradient, line.d, line.gd)
    # The angle to −g must be acute by more than the rounding of g·d. NaN and infinity fail too.
    acute = gd < -float(jnp.finfo(gd.dtype).eps) * jnp.sqrt(line.gg) * jnp.sqrt(line.dd)
    keep = acute & (line.dd > 0) & trusted
    steepest, slope = _feasible(space, x, gradient, combine((-1, z)), -line.gg)
    return line._replace(
        d=optax.tree.where(keep, d, steepest),
        age=jnp.where(keep, line.age, np.int32(0)),
        gg=jnp.where(keep, line.gg, -slope),
        gd=jnp.where(keep, gd, slope),
        dd=jnp.where(keep, line.dd, -slope),
    )


def _by_formula(method: Method, line: MethodState, g: Tree) -> MethodState:
    line = line if method.preconditionable else line._replace(z=None)
    new = method.update(line, g)._replace(z=None, z0=None)
    if new.gd is not line.gd:
        return new
    # The update has left the products to be measured.
    gg, gd, dd = dots((g, g if line.z is None else line.z), (g, new.d), (new.d, new.d))
    return new._replace(gg=gg, gd=gd, dd=dd)
