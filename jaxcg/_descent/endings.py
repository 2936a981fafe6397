"""Whether a pass ends its descent."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._descent import directions, noise, tolerances, trials
from jaxcg._descent.records import Plan, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._descent.trials import Trial
from jaxcg._wolfe.search import Verdict

# From an interpolated origin, this many trials that all go too far show that it was wrong.
_TRIALS_BEFORE_REJECTING = 3
# A gradient norm below this share of its record is progress.
FLATTER = 0.9
# CG has long plateaus, so a run may make no progress for so many evaluations, and a quarter of
# its length. A gtol may lie beyond a longer one: four evaluations for each of up to 100 unknowns.
_PATIENCE = 20
# One small step of CG proves little. A run needs one more in a row for each so many evaluations.
PACE = 24


class Ending(NamedTuple):
    """What a pass calls for. If neither holds, the descent goes on."""

    restarts: Array  # a new line from the best point
    stalled: Array  # the descent can get no further


def after_pass(
    plan: Plan,
    tol: Tolerances,
    states: tuple[State, State],
    trial: Trial,
    verdict: Verdict,
    longest: Array | None,
) -> tuple[State, Ending]:
    """The state with its progress and status, from the `states` before and after the pass."""
    (before, state), rules = states, plan.stopping
    first, at_origin, search = state.nfev == 1, trial.step == 0, state.search
    held_back = None if longest is None else verdict.moves & (trial.step >= longest)
    state = _with_progress(state, tol, first, held_back)
    state = noise.after_trial(state, tol, before, trial)

    # A search gives up if it has failed, or if all that is left of its line is not worth a step.
    gives_up = verdict.failed
    if rules.gtol is None:
        state, is_small, settled = _settled(state, tol, verdict, held_back)
        gives_up |= is_small
    is_exact = ~(before.progress.interpolated | first)
    shrinking = (search.trials >= _TRIALS_BEFORE_REJECTING) & (search.short.step == 0)
    gives_up = ~verdict.moves & (at_origin | gives_up | (shrinking & ~is_exact))
    restarts = gives_up | (verdict.moves & ~directions.is_in_range(state.line, trial.largest))
    stalled = (gives_up & is_exact) | (state.nfev - state.progress.since > _patience(plan, state))
    if rules.gtol is None:
        stalled |= settled | (at_origin & (trial.largest == 0))
        stalled |= (verdict.moves | at_origin) & plan.preconditioner.has_settled(state.learned)

    status = state.status
    if rules.gtol is not None:
        status = jnp.where(rules.meets_gtol(state.gnorm), code(Status.CONVERGED), status)
    if is_traced(rules.ftol) or rules.ftol > 0:
        is_step = (state.nit > before.nit) & verdict.moves
        met = is_step & rules.meets_ftol(before.line.f, state.line.f)
        status = jnp.where(met, code(Status.CONVERGED), status)
    # The first value is NaN if the space has refused the start.
    usable = jnp.isfinite(state.progress.first_value + trial.sensitivity) & trial.is_finite
    status = jnp.where(verdict.unbounded & ~at_origin, code(Status.UNBOUNDED), status)
    status = jnp.where(first & ~usable, code(Status.NONFINITE_START), status)
    state = state._replace(status=status)
    running = status == RUNNING
    return state, Ending(restarts & running, stalled & running)


def _with_progress(state: State, tol: Tolerances, first: Array, held_back: Array | None) -> State:
    old, value = state.progress, state.fun.astype(state.gnorm.dtype)
    lower = first | (value < old.record - tol.noise)
    better = lower | (state.gnorm < FLATTER * old.record_gnorm)
    progress = old._replace(
        first_value=jnp.where(first, old.first_value + value, old.first_value),
        first_gnorm=jnp.where(first, state.gnorm, old.first_gnorm),
        record=jnp.where(lower, value, old.record),
        record_gnorm=jnp.where(better, state.gnorm, old.record_gnorm),
        since=jnp.where(better if held_back is None else better | held_back, state.nfev, old.since),
    )
    return state._replace(progress=progress)


def _patience(plan: Plan, state: State) -> Array:
    """Only a descent that follows progress can be on a plateau."""
    plateau, fruitless = _PATIENCE + (state.nfev >> 2), state.stalls.fruitless
    if plan.stopping.gtol is None:
        return jnp.where(fruitless > 0, np.int32(_PATIENCE // 2), plateau)
    plateau += 4 * jnp.minimum(vectors.count(state.x, jnp.int32), 100)
    # Plain CG takes far longer to arrive, so its plateau is long, and it gets only one in vain.
    return jnp.where(fruitless > plan.preconditioner.vain_descents, _PATIENCE, plateau)


def _settled(
    state: State, tol: Tolerances, verdict: Verdict, held_back: Array | None
) -> tuple[State, Array, Array]:
    """Whether the slopes, which still see what values have lost, leave nothing worth a step."""
    search = state.search
    negligible = 2 * (tol.negligible + tolerances.sensitivity_of(state))
    step = jnp.where(verdict.moves, search.step, search.long.step)
    is_small = ~verdict.interpolated & (step * trials.slope_unit(state.line) <= negligible)
    if held_back is not None:  # such a step says nothing of what the line has left
        is_small &= ~held_back
    count = state.progress.small_steps
    count = jnp.where(is_small, count + 1, jnp.where(verdict.moves, np.int32(0), count))
    state = state._replace(progress=state.progress._replace(small_steps=count))
    return state, is_small, verdict.moves & (PACE * count > state.nfev)
