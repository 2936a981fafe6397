"""The point that a run reports. It is always an evaluated one, so a run can stop after any pass."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree
from jaxcg._descent.state import History, Plan, Settings, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._descent.trials import Trial
from jaxcg._problem.objective import Point
from jaxcg._wolfe.search import ACCEPTED, INTERPOLATED


class Report(NamedTuple):
    """What becomes of a trial."""

    gnorm: Array
    is_iterate: Array  # whether it counts as an iteration
    is_kept: Array  # whether it is the point to report: an iterate, or the lowest point so far
    meets_gtol: Array


def judge(
    plan: Plan,
    settings: Settings,
    state: State,
    trial: Trial,
    tol: Tolerances,
    verdict: Array,
    point: tuple[Tree, Tree],
) -> Report:
    """A trial that meets `gtol`, or stands in for an interpolated point, need only be no worse."""
    rules, first, best = plan.stopping, state.nfev == 0, state.fun.astype(trial.fun.dtype)
    gnorm = trial.largest if rules.order == math.inf else plan.gnorm(*point)
    flat = trial.is_finite & (gnorm <= rules.target(gnorm))
    # A search that does not interpolate promises that every step meets its conditions.
    is_free = state.descent.estimated | plan.method.line_search.interpolate
    wanted = flat & is_free & (trial.fun <= best + tol.cancellation)
    arrived = (verdict == ACCEPTED) | ((verdict == INTERPOLATED) & (trial.fun <= best + tol.noise))
    is_iterate = trial.is_finite & (arrived | wanted) & (trial.fun <= settings.ceiling) & ~first
    is_lowest = trial.is_finite & (trial.fun < best - tol.noise)
    is_kept = first | is_iterate | is_lowest | (wanted & ~rules.is_default)
    return Report(gnorm, is_iterate, is_kept, (is_iterate & flat) | (is_kept & wanted))


def record(state: State, point: Point, trial: Trial, report: Report) -> State:
    """The state with this evaluation counted, and with its point if that is kept."""
    new = {
        "x": vectors.cast_like(point.x, state.x),
        "fun": point.fun,
        "jac": vectors.cast_like(optax.tree.conj(point.g), state.x),
        "aux": point.aux,
        "gnorm": report.gnorm,
        "sensitivity": trial.sensitivity,
    }
    kept = optax.tree.where(report.is_kept, new, {name: getattr(state, name) for name in new})
    nit = state.nit + report.is_iterate.astype(jnp.int32)
    after = state._replace(**kept, nit=nit, nfev=state.nfev + 1)
    if state.history is None:
        return after
    row = History(after.fun.astype(trial.fun.dtype), after.gnorm, trial.step, after.nfev)
    index = jnp.where(report.is_iterate | (state.nfev == 0), nit, len(state.history.fun))
    history = jax.tree.map(lambda rows, v: rows.at[index].set(v, mode="drop"), state.history, row)
    return after._replace(history=history)
