"""What a run concludes when a descent stalls."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base.status import Status, code
from jaxcg._base.vectors import Tree, combine
from jaxcg._descent import restarts, tolerances, trials
from jaxcg._descent.endings import FLATTER
from jaxcg._descent.records import Plan, Stalls, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._preconditioner import scalings
from jaxcg._preconditioner.scalings import Scalings

# Under a gtol, so many stalls in a row without progress end a run.
_MOST_FRUITLESS = 6
# Each fall that does not come raises the noise by this factor at least, so that few are needed.
_GROWTH = 4
# A value that is off by up to this many times the most noise is still blamed on precision.
_JUMP = 25
# A gradient that has fallen by less than this power of ε is at a kink, or is wrong.
_STEEP = 0.25


def counted(state: State, tol: Tolerances, missed: Array, flatter: Array | None = None) -> Stalls:
    """The record with one more stall. If it has got no further, `f` is noisier than was thought.

    `missed` is the size of what did not come true. A `flatter` gradient counts as progress.
    """
    old, eps = state.stalls, tolerances.epsilon_of(state)
    value = state.fun.astype(missed.dtype)
    gained = old.value - value > tol.noise
    gained = gained if flatter is None else gained | flatter
    # Without iterations, a run could creep on for ever and reach no limit.
    resets = gained & (state.nit > old.nit)
    # A value near 0 may be a difference of terms as large as the fall so far, and round as they do.
    of_terms = tolerances.relative_rounding(eps) * tol.fallen
    corrected = jnp.maximum(_GROWTH * tol.noise, jnp.where(missed < of_terms, missed, of_terms))
    corrected = jnp.minimum(corrected, tol.most_noise)
    return old._replace(
        value=jnp.minimum(old.value, value),
        nit=state.nit,
        fruitless=jnp.where(resets, np.int32(0), old.fruitless + 1),
        noise=jnp.where(gained, old.noise, jnp.maximum(old.noise, corrected)),
    )


def jump(tol: Tolerances) -> Array:
    """A value that exceeds what any slope explains by this much has crossed a jump of `f`."""
    return _JUMP * tol.most_noise + tol.noise


def is_blocked(state: State, tol: Tolerances) -> Array:
    """Whether a later descent has failed at once, on a jump of `f` or the edge of its domain."""
    excess = state.search.long.excess * trials.slope_unit(state.line)
    is_later = state.stalls.value <= state.progress.first_value
    return is_later & (state.line.alpha == 0) & (excess > jump(tol))


def _is_steep(state: State, tol: Tolerances) -> Array:
    """Whether the gradient is far too large for rounding, beside its first value and beside `f`."""
    eps, value = tolerances.epsilon_of(state), jnp.abs(state.fun).astype(state.gnorm.dtype)
    has_stayed = state.gnorm > eps**_STEEP * state.progress.first_gnorm
    return has_stayed & (state.sensitivity > eps ** (1 + _STEEP) * (value + tol.fallen))


def scalings_at(
    plan: Plan, state: State, tol: Tolerances, x: Tree, g: Tree, energy: Array
) -> Scalings:
    """Those at the best point, for moves that raise `f` by about `energy` each."""
    scale, yy = state.line.scale, state.learned.diagonal.yy
    span = tol.fallen + jnp.abs(state.fun.astype(scale.dtype)) + energy
    size, spacing = plan.space.magnitude(x), trials.spacing(plan.space, x, state.x)
    return scalings.at(size, spacing, yy, combine((scale, g)), scale * span, scale * energy)


def rescaled(plan: Plan, state: State, tol: Tolerances) -> State:
    """Under a `gtol`: the state in another scaling to restart in, or with a status if none helps.

    A preconditioner that undervalues some unknown stalls a descent, so the scalings by curvature
    and by size take turns.
    """
    x, gradient = restarts.best_point(plan, state)
    least, long = state.progress.record_gnorm, state.search.long
    missed = 16 * jnp.abs(long.excess) * trials.slope_unit(state.line)
    stalls = counted(state, tol, missed, least < FLATTER * state.stalls.gnorm)
    stalls = stalls._replace(gnorm=jnp.minimum(least, stalls.gnorm))
    blocked = is_blocked(state, tol)
    failure = jnp.where(
        blocked | _is_steep(state, tol),
        code(Status.LINE_SEARCH_FAILED),
        code(Status.PRECISION_LIMIT),
    )
    ends = blocked | (stalls.fruitless >= _MOST_FRUITLESS)

    scaling = scalings_at(plan, state, tol, x, plan.space.reduced(x, gradient), tol.noise)
    entries = optax.tree.where(stalls.fruitless % 2 == 1, scaling.by_size, scaling.by_curvature)
    learned = plan.preconditioner.forget(state.learned, ~ends)
    return state._replace(
        status=jnp.where(ends, failure, state.status),
        learned=plan.preconditioner.reset(learned, entries),
        progress=state.progress._replace(since=state.nfev),
        stalls=stalls,
    )
