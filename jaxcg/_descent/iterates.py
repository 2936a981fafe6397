"""The point that a run reports. It is always an evaluated one, so a run can stop after any pass."""

import math

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import loops, vectors
from jaxcg._base.vectors import Tree
from jaxcg._descent import tolerances
from jaxcg._descent.records import History, Plan, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._descent.trials import Trial
from jaxcg._preconditioner.preconditioner import Arrival
from jaxcg._problem.objective import Point
from jaxcg._wolfe.search import Verdict


def record(
    plan: Plan,
    state: State,
    tol: Tolerances,
    evaluated: tuple[Point, Tree],
    trial: Trial,
    verdict: Verdict,
) -> State:
    """The state with the point if it is an iterate, or the best so far. The pair is `(point, g)`.

    A trial that meets `gtol`, or stands in for an interpolated point, need only be no worse.
    """
    (point, g), rules, first = evaluated, plan.stopping, state.nfev == 1
    gnorm = trial.largest if rules.order == math.inf else plan.gnorm(point.x, g)
    rise = trial.fun - state.fun.astype(trial.fun.dtype)
    is_level, interpolated = rise <= tol.noise, state.progress.interpolated
    arrived = (verdict.moves & (is_level | ~verdict.interpolated)) | (is_level & trial.at_origin)
    is_best = (rise < -tol.noise) | (is_level & (gnorm < state.gnorm))
    if rules.gtol is not None:
        # A search that does not interpolate promises that every step meets its conditions.
        is_free = interpolated | plan.method.line_search.interpolate
        wanted = is_free & rules.meets_gtol(gnorm) & (rise <= tol.cancellation)
        arrived, is_best = arrived | wanted, is_best | wanted
    start, eps = state.progress.first_value, tolerances.epsilon_of(state)
    is_iterate = trial.is_finite & arrived & ~first
    if plan.cancellation is None:
        is_iterate &= trial.fun - start <= tolerances.relative_rounding(eps) * jnp.abs(start)

    new = {
        "x": vectors.cast_like(point.x, state.x),
        "fun": point.fun,
        "jac": vectors.cast_like(optax.tree.conj(point.g), state.x),
        "aux": point.aux,
        "gnorm": gnorm,
        "sensitivity": trial.sensitivity,
    }
    is_kept = first | is_iterate | (trial.is_finite & is_best)

    def kept(now: State) -> State:
        s, gain = vectors.combine((trial.step, now.line.d)), now.line.f - trial.fun
        now = now._replace(**new)
        noises = (tol.noise, jnp.minimum(tol.noise, tolerances.of(plan, now).noise))
        arrival = Arrival(point, g, s, trial.step, trial.step * trial.unit, gain, *noises)
        return now._replace(learned=plan.preconditioner.see(now.learned, plan.space, arrival))

    state = loops.when(is_kept, kept, state)
    state = state._replace(nit=state.nit + is_iterate.astype(jnp.int32))
    return _with_row(state, trial.step, is_iterate | first)


def _with_row(state: State, step: Array, is_new: Array) -> State:
    if state.history is None:
        return state
    row = History(state.fun.astype(step.dtype), state.gnorm, step, state.nfev)
    index = jnp.where(is_new, state.nit, len(state.history.fun))
    history = jax.tree.map(lambda rows, v: rows.at[index].set(v, mode="drop"), state.history, row)
    return state._replace(history=history)
