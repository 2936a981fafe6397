"""Going on from a state that was handed out, under the present rules and perhaps other data."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.status import RUNNING, Status
from jaxcg._base.vectors import entrywise
from jaxcg._convergence import loop
from jaxcg._descent import tolerances, trials
from jaxcg._descent.state import Plan, State
from jaxcg._descent.tolerances import ROUNDING_ULPS
from jaxcg._problem.objective import Objective

# Measured by two programs, one norm may differ by this factor in its last bits.
_SAME_NORM = 1.00001
_PAUSED = (RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED)


def sealed(state: State) -> State:
    """The state without the infinities that stand for "none yet", which `jax_debug_infs` flags."""
    return _map_scalars(jnp.nan_to_num, state)


def reopened(plan: Plan, state: State) -> State:
    """A sealed state under the present rules, which may allow a finished run to go on."""
    state = _map_scalars(lambda v: jnp.where(abs(v) == jnp.finfo(v.dtype).max, 2 * v, v), state)
    rules, x = plan.stopping, vectors.widen(state.x)
    gnorm = plan.gnorm(x, loop.gradient_of(plan, state))
    unmet = ~rules.is_default & (rules.ftol == 0) & (gnorm > _SAME_NORM * rules.target(gnorm))
    tightened = (state.status == int(Status.CONVERGED)) & unmet
    paused = jnp.isin(state.status, jnp.array([*map(int, _PAUSED)], jnp.int32))
    status = jnp.where(paused | tightened, loop.limit(plan, state), state.status)
    return state._replace(status=status)


def renewed(plan: Plan, objective: Objective, state: State) -> State:
    """A reopened state as it is, if the problem is the same; else a warm start from its point."""
    space, check, x, dtype = plan.space, state.check, vectors.widen(state.x), state.gnorm.dtype
    point = objective(space.interior(x, state.descent.off_boundary))
    fun, eps = state.fun.astype(dtype), tolerances.value_epsilon(state.fun, state.x)
    noise = tolerances.at(fun, state.sensitivity, check.first_value, check.noise, eps).noise

    def decrease(old: Array, new: Array, yy: Array, spacing: Array, scale: Array) -> Array:
        """What the change of a gradient's entry beyond its rounding would let `f` fall by."""
        change = scale * jnp.abs(new - old) - ROUNDING_ULPS * yy * spacing
        return jnp.where(change > 0, change * (change / yy) / scale, 0)

    old, yy = vectors.widen(optax.tree.conj(state.jac)), state.learned.diagonal.yy
    spacing = trials.spacing(space, x, state.x)
    falls = entrywise(decrease, old, point.g, yy, spacing, scalars=(state.line.scale,))
    # With no curvature to go by, only the gradient's own size tells a change from rounding.
    moved = vectors.largest(vectors.subtract(point.g, old)) > eps**0.5 * state.gnorm
    changed = ~(jnp.abs(point.fun.astype(dtype) - fun) <= noise)
    changed |= moved & (vectors.largest(falls) > noise)
    changed |= space.active(x, loop.gradient_of(plan, state)) < check.active

    warm = loop.blank(plan, state.x, point)
    warm = warm._replace(
        line=warm.line._replace(scale=state.line.scale),
        learned=state.learned,
        history=state.history,
    )
    return optax.tree.where(changed & (state.nfev > 0), warm, state)


def _map_scalars(function: Callable[[Array], Array], state: State) -> State:
    def on_leaf(v: Array) -> Array:
        return function(v) if v.ndim == 0 and v.dtype == state.gnorm.dtype else v

    f0, extra, search, descent, check = jax.tree.map(
        on_leaf, (state.line.f0, state.line.extra, state.search, state.descent, state.check)
    )
    line = state.line._replace(f0=f0, extra=extra)
    return state._replace(line=line, search=search, descent=descent, check=check)
