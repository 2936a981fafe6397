"""What a run concludes when a descent stalls."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base.status import Status, code
from jaxcg._base.vectors import Tree, combine
from jaxcg._descent import noise, restarts, tolerances, trials
from jaxcg._descent.endings import FLATTER
from jaxcg._descent.records import Plan, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._preconditioner import scalings
from jaxcg._preconditioner.scalings import Scalings

# Under a gtol, so many stalls in a row without progress end a run.
_MOST_FRUITLESS = 6
# A value that is off by up to this many times the most noise is still blamed on precision.
_JUMP = 25
# A gradient that has fallen by less than this power of ε is at a kink, or is wrong.
_STEEP = 0.25
# A value within this many times its noise of 0 cannot be told from 0.
_AS_IF_ZERO = 16


def counted(
    state: State, tol: Tolerances, missed: Array, is_undefined: Array, flatter: Array | None = None
) -> State:
    """The state with one more stall. If it has got no further, `f` is noisier than was thought.

    `missed` is the size of what did not come true, which a gradient that `is_undefined` explains.
    A `flatter` gradient counts as progress.
    """
    old, value = state.stalls, state.fun.astype(missed.dtype)
    gained = old.value - value > tol.noise
    gained = gained if flatter is None else gained | flatter
    # Without iterations, a run could creep on for ever and reach no limit.
    fruitless = jnp.where(gained & (state.nit > old.nit), np.int32(0), old.fruitless + 1)
    new = old._replace(value=jnp.minimum(old.value, value), nit=state.nit, fruitless=fruitless)
    return noise.after_stall(state._replace(stalls=new), tol, missed, gained | is_undefined)


def jump(tol: Tolerances) -> Array:
    """A value that exceeds what any slope explains by this much has crossed a jump of `f`."""
    return _JUMP * tol.most_noise + tol.noise


def is_blocked(state: State, tol: Tolerances) -> Array:
    """Whether a later descent has failed at once, on a jump of `f` or the edge of its domain."""
    excess = state.search.long.excess * trials.slope_unit(state.line)
    height, is_later = jump(tol), state.stalls.value <= state.progress.first_value
    is_little_lower = state.stalls.value - state.fun.astype(excess.dtype) <= height
    return is_later & is_little_lower & (state.line.alpha == 0) & (excess > height)


def has_vanished(state: State, tol: Tolerances, is_undefined: Array) -> Array:
    """Whether `f` and its gradient have both gone to 0, where probes find only rounding."""
    of_terms = tolerances.relative_rounding(tolerances.epsilon_of(state)) * tol.fallen
    level = jnp.minimum(state.stalls.noise, of_terms + tol.rounding)
    # A gradient can be NaN at the very minimum, as that of arccos(1)² is. That measures no noise.
    level = jnp.where(is_undefined, tolerances.epsilon_of(state) * tol.fallen, level)
    is_zero = jnp.abs(state.fun).astype(level.dtype) < _AS_IF_ZERO * level
    return is_zero & has_flattened(state)


def unless_lost(plan: Plan, state: State) -> Array | np.int32:
    """Success, unless the preconditioner knows that rounding may hide a way down."""
    if (is_lost := plan.preconditioner.is_lost(state.learned)) is False:
        return code(Status.CONVERGED)
    return jnp.where(is_lost, code(Status.PRECISION_LIMIT), code(Status.CONVERGED))


def failure(state: State, tol: Tolerances) -> Array:
    """The status of a run that stalls keep from its goal."""
    is_rough = is_blocked(state, tol) | _is_steep(state, tol)
    return jnp.where(is_rough, code(Status.LINE_SEARCH_FAILED), code(Status.PRECISION_LIMIT))


def _is_steep(state: State, tol: Tolerances) -> Array:
    """Whether the gradient is far too large for rounding, beside its first value and beside `f`."""
    return ~has_flattened(state) & has_slope(state, tol)


def has_slope(state: State, tol: Tolerances) -> Array:
    """Whether `Σ|xᵢgᵢ|` is a fair share of the span of `f`, as at a kink and not at a minimum."""
    return state.sensitivity > tolerances.epsilon_of(state) ** (1 + _STEEP) * tol.span


def has_flattened(state: State) -> Array:
    """Whether the gradient has fallen further than it does at a kink."""
    return state.gnorm < tolerances.epsilon_of(state) ** _STEEP * state.progress.first_gnorm


def scalings_at(
    plan: Plan, state: State, tol: Tolerances, x: Tree, g: Tree, energy: Array
) -> Scalings:
    """Those at the best point, for moves that raise `f` by about `energy` each."""
    scale, yy = state.line.scale, state.learned.diagonal.yy
    span = tol.span + energy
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
    stalls = counted(
        state, tol, missed, state.is_at_undefined, least < FLATTER * state.stalls.gnorm
    ).stalls
    stalls = stalls._replace(gnorm=jnp.minimum(least, stalls.gnorm))
    ends = is_blocked(state, tol) | (stalls.fruitless >= _MOST_FRUITLESS)

    scaling = scalings_at(plan, state, tol, x, plan.space.reduced(x, gradient), tol.noise)
    entries = optax.tree.where(stalls.fruitless % 2 == 1, scaling.by_size, scaling.by_curvature)
    learned = plan.preconditioner.forget(state.learned, ~ends)
    return state._replace(
        status=jnp.where(ends, failure(state, tol), state.status),
        learned=plan.preconditioner.reset(learned, entries),
        progress=state.progress._replace(since=state.nfev),
        stalls=stalls,
    )
