"""What one evaluation means for the run, in five steps on scalars."""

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
from jaxcg._solver.stopping import Stopping
from jaxcg._wolfe.bracket import ACCEPTED, FAILED, INTERPOLATED, SEARCHING, UNBOUNDED, Search
from jaxcg.methods import _safeguard

# From an interpolated origin, this many trials that all go too far put the origin in doubt.
_TRIALS_BEFORE_DOUBT = 3

STAY, TURN, RESTART = range(3)
# One more verdict on a search: its interpolated origin has proved wrong.
ASTRAY = UNBOUNDED + 1


class Reading(NamedTuple):
    """The scalars of an evaluated point."""

    fun: Array
    gnorm: Array


class Yardstick(NamedTuple):
    """What a trial is measured against."""

    target: Array  # the gradient norm that counts as converged
    rounding: Array  # of the best value
    noise: Array  # in values along the line
    ceiling: Array  # the value that no iterate may exceed
    allowance: Array  # how far an interpolating search lets an iterate rise


class Acceptance(NamedTuple):
    """What becomes of the trial."""

    stepped: Array  # whether it is the next iterate
    reported: Array  # whether it is the point to report: an iterate, or the lowest point so far
    futile: Array  # whether it comes from a retry, and improves on nothing
    best: Reading  # of the point to report


class Ending(NamedTuple):
    """The reasons for which the run may end here."""

    converged: Array
    exhausted: Array  # no retry makes progress
    stationary: Array  # to working precision
    bad_start: Array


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
    taken: Acceptance
    move: Move


def decide(plan: Plan, state: State, trial: Reading, gd: Array) -> Decision:
    """The decision on a trial whose scaled gradient has the product `gd` with the direction."""
    first, line = state.nfev == 0, state.line
    start = optax.tree.where(first, Start(*trial, state.start.length), state.start)
    best = optax.tree.where(first, trial, Reading(state.fun.astype(line.f.dtype), state.gnorm))
    yardstick = _yardstick(plan, state, start, best)

    finding = judge(plan, state, trial, gd, yardstick)
    retrying = state.stall.phase != stalls.NORMAL
    taken = accept(finding, trial, best, yardstick, retrying, plan.method.line_search.interpolate)
    stall, exhausted = notice_stall(state, finding, taken.best, start, yardstick)
    move = choose_move(state, finding, trial, gd, taken, stall)

    nit = state.nit + (taken.stepped & ~first).astype(jnp.int32)
    settled = taken.stepped & (move.kind == TURN) & plan.stopping.values_settled(line.f, move.f)
    flat = (taken.stepped | (move.kind == RESTART)) & (taken.best.gnorm <= yardstick.target)
    ending = Ending(
        converged=settled | flat,
        exhausted=exhausted,
        stationary=stalls.is_stationary(stall, lines.epsilons(state.fun, state.x)[1]),
        bad_start=first & ~(finding.finite & jnp.isfinite(start.length)),
    )
    status = set_status(plan.stopping, finding.verdict, ending, nit, state.nfev + 1)
    return Decision(nit, status, start, finding.search, stall, taken, move)


def judge(plan: Plan, state: State, trial: Reading, gd: Array, yardstick: Yardstick) -> Finding:
    """The search's verdict on the trial. The start is accepted as it is."""
    line = state.line
    # After a restart, α = 0, the next step must be an evaluated one, or the run could cycle.
    may_interpolate = (line.alpha > 0) | (state.nfev == 1)
    finding = lines.examine(
        plan.method.line_search,
        line,
        state.search,
        trial.fun,
        gd,
        yardstick.noise,
        state.nit,
        yardstick.ceiling,
        may_interpolate,
    )
    # An interpolated gradient can be exactly 0, as it is in one unknown, and then there is no line.
    astray = state.estimated & (_is_lost(finding) | (line.gd == 0))
    verdict = jnp.where(state.nfev == 0, ACCEPTED, jnp.where(astray, ASTRAY, finding.verdict))
    return finding._replace(verdict=xla.computed_once(verdict))


def accept(
    finding: Finding,
    trial: Reading,
    best: Reading,
    yardstick: Yardstick,
    retrying: Array,
    interpolating: bool,
) -> Acceptance:
    """Whether the trial becomes an iterate, and whether it replaces the best point."""
    stepped = finding.verdict == ACCEPTED
    sound = finding.finite & (trial.fun <= yardstick.ceiling)
    if interpolating:
        no_worse = sound & (trial.fun <= best.fun + yardstick.noise + yardstick.allowance)
        stands_in = (finding.verdict == INTERPOLATED) | (trial.gnorm <= yardstick.target)
        stepped |= no_worse & stands_in
    # A retry must not trade the best point for one that is merely as low.
    futile = retrying & (trial.fun >= best.fun - yardstick.rounding) & (trial.gnorm >= best.gnorm)
    stepped &= ~futile
    reported = stepped | (sound & (trial.fun < best.fun - yardstick.noise))
    return Acceptance(stepped, reported, futile, optax.tree.where(reported, trial, best))


def notice_stall(
    state: State, finding: Finding, best: Reading, start: Start, yardstick: Yardstick
) -> tuple[Stall, Array]:
    """The evidence of progress after this trial, and whether to give up."""
    f_eps, eps = lines.epsilons(state.fun, state.x)
    failed, ended = finding.verdict == FAILED, finding.verdict != SEARCHING
    stall = stalls.after_trial(state.stall, finding.sample)
    patience = stalls.patience(vectors.dimension(state.x), state.nfev)
    judged, give_up = stalls.after_search(stall, *best, failed, yardstick.rounding, patience, eps)
    most_noise = f_eps**0.5 * jnp.abs(best.fun) + lines.rounding(start.fun, f_eps)
    unit = lines.slope_unit(state.line)
    judged = stalls.with_noise(judged, finding.search, unit, failed, most_noise)
    return optax.tree.where(ended, judged, stall), give_up & ended


def choose_move(
    state: State, finding: Finding, trial: Reading, gd: Array, taken: Acceptance, stall: Stall
) -> Move:
    """Stay on the line while its search goes on; then turn, or after any trouble restart."""
    line, verdict = state.line, finding.verdict
    scale = _safeguard.safe_scale(line, taken.best.gnorm)
    arrived = (verdict == ACCEPTED) | (verdict == INTERPOLATED)
    smooth = (state.nfev > 0) & (stall.phase == stalls.NORMAL) & ~taken.futile
    turning = arrived & smooth & (scale == line.scale)
    kind = jnp.where(turning, TURN, jnp.where(verdict == SEARCHING, STAY, RESTART))
    interpolated = turning & (verdict == INTERPOLATED)
    share, change = optax.tree.where(interpolated, _beyond(finding), (0, 0))
    f = jnp.where(turning, trial.fun + change * lines.slope_unit(line), taken.best.fun)
    return Move(kind.astype(jnp.int32), interpolated, share, gd + share * (gd - line.gd), f, scale)


def set_status(rules: Stopping, verdict: Array, ending: Ending, nit: Array, nfev: Array) -> Array:
    """RUNNING, or why the run ends."""
    status = within_limits(rules, nit, nfev)
    for outcome, holds in (  # later ones overrule earlier ones
        (Status.PRECISION_LIMIT, ending.exhausted),
        (Status.LINE_SEARCH_FAILED, ending.exhausted & (verdict == FAILED) & ~ending.stationary),
        (Status.CONVERGED, ending.exhausted & ending.stationary & (rules.gtol_given == 0)),
        (Status.CONVERGED, ending.converged),
        (Status.UNBOUNDED, verdict == UNBOUNDED),
        (Status.NONFINITE_START, ending.bad_start),
    ):
        status = jnp.where(holds, int(outcome), status)
    return status


def within_limits(rules: Stopping, nit: Array, nfev: Array) -> Array:
    """RUNNING, or the limit that these counts have reached."""
    status = jnp.where(nfev >= rules.maxfev, int(Status.MAX_EVALUATIONS), RUNNING)
    status = jnp.where(nit >= rules.maxiter, int(Status.MAX_ITERATIONS), status)
    return status.astype(jnp.int32)


def _yardstick(plan: Plan, state: State, start: Start, best: Reading) -> Yardstick:
    f_eps, eps = lines.epsilons(state.fun, state.x)
    noise = jnp.maximum(lines.rounding(state.line.f, f_eps), state.stall.noise)
    epsilon = jnp.asarray(plan.method.line_search.epsilon).astype(best.fun.dtype)
    return Yardstick(
        target=plan.stopping.target(start.gnorm, eps),
        rounding=lines.rounding(best.fun, f_eps),
        noise=jnp.where(state.nfev == 0, 0, noise),
        ceiling=start.fun + lines.rounding(start.fun, f_eps),
        allowance=epsilon * jnp.abs(best.fun),
    )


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
