"""Whether a pass ends its descent."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg._base.checks import is_traced
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._descent import directions, noise
from jaxcg._descent.records import Plan, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._descent.trials import Trial
from jaxcg._wolfe.search import Verdict

# From an interpolated origin, this many trials that all go too far show that it was wrong.
_TRIALS_BEFORE_REJECTING = 3
# A gradient norm below this share of its record is progress.
FLATTER = 0.9
# One small step of CG proves little. A run needs one more in a row for each so many evaluations.
PACE = 24


class Ending(NamedTuple):
    """What a pass calls for. If neither holds, the descent goes on."""

    restarts: Array  # a new line from the best point
    stalled: Array  # the descent can get no further


class Rule(Protocol):
    """What a descent asks of its stopping rule."""

    def after_trial(
        self, plan: Plan, state: State, tol: Tolerances, trial: Trial, verdict: Verdict, held: Any
    ) -> tuple[State, Array, Array]:
        """The state with any success; whether its search gives up; whether the descent stalls.

        `held` says whether `max_step` has cut the step short, if there is one.
        """


def after_pass(
    plan: Plan,
    rule: Rule,
    tol: Tolerances,
    states: tuple[State, State],
    trial: Trial,
    verdict: Verdict,
    longest: Array | None,
) -> tuple[State, Ending]:
    """The state with its progress and status, from the `states` before and after the pass."""
    (before, state), rules = states, plan.stopping
    first, at_origin, search = state.nfev == 1, trial.at_origin, state.search
    held_back = None if longest is None else verdict.moves & (trial.step >= longest)
    state = _with_progress(state, tol, first, held_back)
    state = noise.after_trial(state, tol, before, trial)

    state, gives_up, stalled = rule.after_trial(plan, state, tol, trial, verdict, held_back)
    is_exact = ~(before.progress.interpolated | first)
    shrinking = (search.trials >= _TRIALS_BEFORE_REJECTING) & (search.short.step == 0)
    gives_up = ~verdict.moves & (at_origin | gives_up | (shrinking & ~is_exact))
    restarts = gives_up | (verdict.moves & ~directions.is_in_range(state.line, trial.largest))
    stalled |= gives_up & is_exact

    status = state.status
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
