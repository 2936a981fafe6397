"""What one evaluation means for the run. Only scalars go in and come out."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.status import RUNNING, Status
from jaxcg._solver import lines, stalls
from jaxcg._solver.lines import Finding
from jaxcg._solver.stalls import Stall
from jaxcg._solver.state import Plan, Start, State
from jaxcg._wolfe.bracket import ACCEPTED, FAILED, INTERPOLATED, SEARCHING, UNBOUNDED, Search
from jaxcg.methods import _safeguard

# From an interpolated origin, this many trials that all go too far put the origin in doubt.
_TRIALS_BEFORE_DOUBT = 3

STAY, TURN, RESTART = range(3)


class Reading(NamedTuple):
    """The scalars of an evaluated trial."""

    fun: Array
    gd: Array  # its scaled gradient's product with the direction
    gnorm: Array


class Move(NamedTuple):
    """What to do with the line."""

    kind: Array  # STAY on it, TURN at the end of its search, or RESTART at the best point
    interpolated: Array  # whether a turn is made at an interpolated point
    share: Array  # how far that lies beyond the trial, as a share of the trial's step
    slope: Array  # the scaled g·d there
    f: Array  # the value at the new origin
    scale: Array  # of the gradient there


class Decision(NamedTuple):
    """The new scalars of the state, and what to do with its vectors."""

    nit: Array
    status: Array
    start: Start
    search: Search
    stall: Stall
    stepped: Array  # whether the trial is the next iterate
    reported: Array  # whether it is the point to report: an iterate, or the lowest point so far
    move: Move


def decide(plan: Plan, state: State, trial: Reading) -> Decision:
    """Judge the trial, the search and the run."""
    settings, line, first = plan.method.line_search, state.line, state.nfev == 0
    f_eps, eps = lines.epsilons(state.fun, state.x)
    value, best = trial.fun.astype(line.f.dtype), state.fun.astype(line.f.dtype)
    start = optax.tree.where(first, Start(value, trial.gnorm, state.start.length), state.start)
    target = plan.stopping.target(start.gnorm, eps)
    noise = jnp.where(first, 0, jnp.maximum(lines.rounding(line.f, f_eps), state.stall.noise))
    ceiling = start.fun + lines.rounding(start.fun, f_eps)

    # After a restart, α = 0, the next step must be an evaluated one, or the run could cycle.
    may_interpolate = (line.alpha > 0) | (state.nfev == 1)
    finding = lines.examine(
        settings, line, state.search, value, trial.gd, noise, state.nit, ceiling, may_interpolate
    )
    finding = finding._replace(verdict=xla.computed_once(finding.verdict))
    verdict = jnp.where(first, ACCEPTED, finding.verdict)
    # An interpolated gradient can be exactly 0, as it is in one unknown, and then there is no line.
    astray = state.estimated & (_is_lost(finding) | (line.gd == 0))
    failed, ended = (verdict == FAILED) & ~astray, (verdict != SEARCHING) | astray

    stepped, sound = verdict == ACCEPTED, finding.finite & (value <= ceiling)
    if settings.interpolate:
        allowance = jnp.asarray(settings.epsilon).astype(best.dtype) * jnp.abs(best)
        no_worse = sound & (value <= best + noise + allowance)
        stepped |= no_worse & ((verdict == INTERPOLATED) | (trial.gnorm <= target))
    # A retry must not trade the best point for one that is merely as low.
    rounding = lines.rounding(jnp.where(first, value, best), f_eps)
    futile = (
        (state.stall.phase != stalls.NORMAL)
        & (value >= best - rounding)
        & (trial.gnorm >= state.gnorm)
    )
    stepped &= ~futile
    reported = stepped | (sound & (value < best - noise))
    best, gnorm = optax.tree.where(reported, (value, trial.gnorm), (best, state.gnorm))
    nit = state.nit + (stepped & ~first).astype(jnp.int32)

    stall = stalls.after_trial(state.stall, finding.sample)
    patience = stalls.patience(vectors.dimension(state.x), state.nfev)
    judged, give_up = stalls.after_search(stall, best, gnorm, failed, rounding, patience, eps)
    most_noise = f_eps**0.5 * jnp.abs(best) + lines.rounding(start.fun, f_eps)
    judged = stalls.with_noise(judged, finding.search, lines.slope_unit(line), failed, most_noise)
    stall, give_up = optax.tree.where(ended, judged, stall), give_up & ended

    scale = _safeguard.safe_scale(line, gnorm)
    back = (
        first | (stall.phase != stalls.NORMAL) | astray | failed | futile | (verdict == UNBOUNDED)
    )
    back = ended & (back | (scale != line.scale))
    interpolated = (verdict == INTERPOLATED) & ~back
    share, change = optax.tree.where(interpolated, _beyond(finding), (0, 0))
    f = jnp.where(back, best, value + change * lines.slope_unit(line))
    kind = jnp.where(back, RESTART, jnp.where(ended, TURN, STAY)).astype(jnp.int32)
    move = Move(kind, interpolated, share, trial.gd + share * (trial.gd - line.gd), f, scale)

    stationary = stalls.is_stationary(stall, eps)
    settled = stepped & ended & ~back & plan.stopping.values_settled(line.f, f)
    status = within_limits(plan, nit, state.nfev + 1)
    for outcome, holds in (  # later ones overrule earlier ones
        (Status.PRECISION_LIMIT, give_up),
        (Status.LINE_SEARCH_FAILED, give_up & failed & ~stationary),
        (Status.CONVERGED, give_up & stationary & (plan.stopping.gtol_given == 0)),
        (Status.CONVERGED, settled | ((stepped | back) & (gnorm <= target))),
        (Status.UNBOUNDED, verdict == UNBOUNDED),
        (Status.NONFINITE_START, first & ~(finding.finite & jnp.isfinite(start.length))),
    ):
        status = jnp.where(holds, int(outcome), status)
    return Decision(nit, status, start, finding.search, stall, stepped, reported, move)


def within_limits(plan: Plan, nit: Array, nfev: Array) -> Array:
    """RUNNING, or the limit that these counts have reached."""
    status = jnp.where(nfev >= plan.stopping.maxfev, int(Status.MAX_EVALUATIONS), RUNNING)
    status = jnp.where(nit >= plan.stopping.maxiter, int(Status.MAX_ITERATIONS), status)
    return status.astype(jnp.int32)


def _is_lost(finding: Finding) -> Array:
    search = finding.search
    shrinking = (search.trials >= _TRIALS_BEFORE_DOUBT) & (search.short.step == 0)
    return (finding.verdict == FAILED) | ((finding.verdict == SEARCHING) & shrinking)


def _beyond(finding: Finding) -> tuple[Array, Array]:
    """How far an interpolated step goes past the trial, and what that changes `f` by.

    Between origin and trial, `f` follows the cubic through both. A parabola through the trial
    alone can be wrong by more than a short step's whole decrease, which provokes restarts. Beyond
    the trial it is that parabola, so that errors in earlier estimates of `f` do not grow.
    """
    trial = finding.sample
    share = finding.search.step / trial.step - 1
    parabola = share * trial.step * (trial.slope + share * (trial.slope + 1) / 2)
    misfit, back = trial.rise - trial.step * (trial.slope - 1) / 2, jnp.maximum(-share, 0)
    return share, parabola - misfit * back**2 * (3 - 2 * back)
