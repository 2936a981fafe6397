"""From the end of a step to the next direction: precondition, apply the formula, check descent."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.vectors import Tree, combine, count, dot, dots, largest, scalar_dtype, zeros_like
from jaxcg._descent.state import Plan
from jaxcg._preconditioner.memory import IDENTITY
from jaxcg._preconditioner.preconditioner import Learned
from jaxcg._space.space import Secant, Space
from jaxcg.methods._record import Method, MethodState, products, secant_of, two_term

# A direction this far from a quasi-Newton one, in that matrix's norm, would jam in tiny steps.
_LEAST_COSINE = 0.5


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


def leads_downhill(line: MethodState) -> Array:
    """Whether there is anything to search for."""
    return (line.gd < 0) & (line.gd > -jnp.inf)


def turn(
    plan: Plan,
    learned: Learned,
    line: MethodState,
    step: tuple[Tree, Tree, Tree],
    restart: Array | bool = False,
    conjugate: Array | None = None,
) -> tuple[MethodState, Learned]:
    """The next line after a `step`, `(origin, x, gradient at x)`, and what has been learned.

    Where `conjugate` holds, the direction is that of linear CG, whatever the method.
    """
    method, preconditioner, space = plan.method, plan.preconditioner, plan.space
    origin, x, gradient = step
    g = space.reduced(x, gradient)
    line = space.transport(x, g, line._replace(age=line.age + 1))

    def secant(line: MethodState = line) -> Secant:
        return space.secant(origin, x, secant_of(line, gradient))

    learned = preconditioner.observe(learned, secant, True if conjugate is None else ~conjugate)
    base = preconditioner.base(learned, x, line.scale)
    z = space.free(x, gradient, base.apply(g))
    # With s·y ≤ 0, which no Wolfe step allows, no formula can be trusted.
    restart |= ~(line.slope > line.gd)

    if preconditioner.memory is None:
        z0 = space.free(x, gradient, base.apply(line.g)) if method._reads_z0 else None
        line = line._replace(z=None if base is IDENTITY else z, z0=z0)
        restart |= _has_jammed(method, learned, line)
    else:
        # An H that had learned from the check's move would undo just that, and explore nothing.
        taught = secant()
        if conjugate is not None:
            taught = taught._replace(alpha=jnp.where(restart & conjugate, 0, taught.alpha))
        memory, hg = preconditioner.memory.learn(learned.memory, taught, base, g)
        hg = space.free(x, gradient, hg)
        ghg, gz, g0hg = dots((g, hg), (g, z), (line.g, hg))
        sound = (ghg > 0) & (ghg < jnp.inf)  # rounding may have made H indefinite
        learned = learned._replace(memory=memory)
        learned = preconditioner.restart(learned, ~sound, ~sound & (ghg != 0))
        z, gz = optax.tree.where(sound, (hg, ghg), (z, gz))
        if method._memory is not None:  # its whole formula is −Hg
            d, gd = space.feasible(x, gradient, combine((-1, z)), -gz)
            age = jnp.where(sound, line.age, 0)
            return line._replace(g=g, d=d, age=age, gg=-gd, gd=gd, dd=-gd), learned
        line = _measured_again(method, line, secant(), z, g0hg)
        restart |= ~sound if conjugate is None else ~sound | conjugate
        conjugate = None

    new = _by_formula(method, line, g)
    if conjugate is not None and not method._is_conjugate:
        if not method.preconditionable:
            conjugate |= learned.diagonal.overrides
        new = optax.tree.where(conjugate, _linear_cg(line, g), new)
    if preconditioner.memory is not None:
        restart |= new.gd > -_LEAST_COSINE * jnp.sqrt(new.gg) * jnp.sqrt(new.dd)
    return _downhill(space, x, gradient, new, z, restart), learned


def turn_by_gradient(
    plan: Plan,
    learned: Learned,
    line: MethodState,
    point: tuple[Tree, Tree],
    alpha: Array,
    f: Array,
    restart: Array | bool = False,
) -> tuple[MethodState, Learned]:
    """`turn`, for a caller that knows only the unscaled gradient, and not whether it has moved."""
    x, gradient = point
    scale = safe_scale(line, largest(plan.space.reduced(x, gradient)))
    gradient = combine((scale, gradient))
    slope = dot(
        plan.space.reduced(x, gradient),
        plan.space.free(x, gradient, plan.space.velocity(x, line.d, 0 * alpha)),
    )
    restart |= ~(line.gg > 0) | (scale != line.scale) | ~(slope > line.gd)
    # A step that is not to be trusted teaches nothing, and the memory starts again.
    trusted = jnp.where(restart, 0, alpha)
    learned = plan.preconditioner.restart(learned, jnp.asarray(restart), jnp.asarray(restart))
    line = line._replace(alpha=trusted, f0=line.f, f=f, slope=slope, scale=scale)
    learned, adopted = plan.preconditioner.reviewed(learned)
    new, learned = turn(plan, learned, line, (None, x, gradient), restart | adopted)
    return new._replace(alpha=alpha, age=jnp.where(restart, 0, new.age)), learned


def _measured_again(
    method: Method, line: MethodState, secant: Secant, hg: Tree, g0hg: Array
) -> MethodState:
    """The line with its products taken in the updated `H`. They follow from `Hy = s`."""
    z0 = combine((1, hg), (-secant.alpha, secant.d)) if method._reads_z0 else None
    return line._replace(z=hg, z0=z0, gg=g0hg - line.alpha * line.gd, dd=secant.dy / line.alpha)


def _downhill(
    space: Space, x: Tree, gradient: Tree, line: MethodState, z: Tree, restart: Array | bool
) -> MethodState:
    """The line if it is finite and leads downhill; else steepest descent, along `−z`."""
    d, gd = space.feasible(x, gradient, line.d, line.gd)
    # The angle to −g must be acute by more than the rounding of g·d. NaN and infinity fail too.
    acute = gd < -jnp.finfo(gd.dtype).eps * jnp.sqrt(line.gg) * jnp.sqrt(line.dd)
    keep = acute & (line.dd > 0) & ~jnp.asarray(restart)
    steepest, slope = space.feasible(x, gradient, combine((-1, z)), -line.gg)
    return line._replace(
        d=optax.tree.where(keep, d, steepest),
        age=jnp.where(keep, line.age, 0),
        gg=jnp.where(keep, line.gg, -slope),
        gd=jnp.where(keep, gd, slope),
        dd=jnp.where(keep, line.dd, -slope),
    )


def _has_jammed(method: Method, learned: Learned, line: MethodState) -> Array | bool:
    """Whether a method with no restart of its own has taken `2n` steps in a learned diagonal.

    Only a hard problem needs both, and there such methods jam in tiny steps.
    """
    if method._restarts or learned.diagonal is None or learned.diagonal.ss is None:
        return False
    return (line.age // 2 >= count(line.g, jnp.int32)) & learned.diagonal.is_learned


def _linear_cg(line: MethodState, g: Tree) -> MethodState:
    p = products(line, g)
    return two_term(line, g, p, p.gy / p.dy)._replace(g=g, z=None, z0=None)


def _by_formula(method: Method, line: MethodState, g: Tree) -> MethodState:
    line = line if method.preconditionable else line._replace(z=None)
    new = method._formula(line, g)._replace(z=None, z0=None)
    if new.gd is not line.gd:
        return new
    # The update has left the products to be measured.
    gg, gd, dd = dots((g, g if line.z is None else line.z), (g, new.d), (new.d, new.d))
    return new._replace(gg=gg, gd=gd, dd=dd)
