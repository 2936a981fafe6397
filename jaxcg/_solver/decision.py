"""What one evaluation means for the run, in five steps on scalars."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.status import RUNNING, Status
from jaxcg._metric.metric import KEEP
from jaxcg._solver import lines, stalls, yardstick
from jaxcg._solver.lines import Finding, Slope
from jaxcg._solver.stalls import Outcome, Stall, Verdict
from jaxcg._solver.state import Plan, Start, State
from jaxcg._solver.stopping import Stopping
from jaxcg._solver.yardstick import Yardstick
from jaxcg._wolfe.bracket import ACCEPTED, FAILED, INTERPOLATED, SEARCHING, UNBOUNDED, Search
from jaxcg._wolfe.probes import SHARP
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


class Acceptance(NamedTuple):
    """What becomes of the trial."""

    stepped: Array  # whether it is the next iterate
    reported: Array  # whether it is the point to report: an iterate, or the lowest point so far
    best: Reading  # of the point to report


class Ending(NamedTuple):
    """The reasons for which the run may end here."""

    converged: Array
    exhausted: Array  # no audit leads to progress
    blocked: Array  # by something other than noise
    bad_start: Array


class Move(NamedTuple):
    """What to do with the line."""

    kind: Array  # STAY on it, TURN at the end of its search, or RESTART at the best point
    opinion: Array  # the diagonal that a restart takes
    interpolated: Array  # whether a turn is made at an interpolated point
    reach: Array  # its step over the trial's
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


def decide(plan: Plan, state: State, trial: Reading, slope: Slope, size: Array) -> Decision:
    """The decision on a trial. `size` is that of its gradient, over the unknowns that are free."""
    first, line, rules = state.nfev == 0, state.line, plan.stopping
    start = optax.tree.where(first, Start(*trial, state.start.length), state.start)
    best = optax.tree.where(first, trial, Reading(state.fun.astype(line.f.dtype), state.gnorm))
    eps = yardstick.value_epsilon(state.fun, state.x)
    measures = yardstick.of(start.fun, best.fun, state.stall.grain, state.stall.noise, eps)

    finding = judge(plan, state, trial, slope, measures)
    auditing, wanted = state.stall.phase != stalls.NORMAL, _is_wanted(plan, state, trial, best)
    taken = accept(finding, trial, best, measures, auditing, wanted)
    nit = state.nit + (taken.stepped & ~first).astype(jnp.int32)
    outcome = _outcome(state, finding, slope, taken.best, measures)
    stall, verdict = notice_stall(state, finding.verdict, outcome, measures, rules, nit)
    # Within bounds, the norm of the best point may be far smaller than its gradient.
    size = taken.best.gnorm if plan.box is None else jnp.where(taken.reported, size, 0)
    scale = _safeguard.safe_scale(line, size)
    move = choose_move(
        state, finding, trial, slope.gd, taken.best.fun, scale, verdict.restart, stall.phase
    )

    settled = taken.stepped & (move.kind == TURN) & rules.values_settled(line.f, move.f)
    flat = (taken.stepped | (move.kind == RESTART)) & (taken.best.gnorm <= rules.target(best.gnorm))
    ending = Ending(
        converged=settled | flat | verdict.certain,
        exhausted=verdict.exhausted,
        blocked=stall.blocked & (stall.noise == 0),
        bad_start=first & ~(finding.finite & jnp.isfinite(start.length)),
    )
    limit = within_limits(rules, nit, state.nfev + 1, stall.phase)
    status = set_status(limit, finding.verdict, ending)
    return Decision(nit, status, start, finding.search, stall, taken, move)


def judge(plan: Plan, state: State, trial: Reading, slope: Slope, measures: Yardstick) -> Finding:
    """The search's verdict on the trial. The start is accepted as it is."""
    line = state.line
    # After a restart, α = 0, the next step must be an evaluated one, or the run could cycle.
    may_interpolate = (line.alpha > 0) | (state.nfev <= 2)
    finding = lines.examine(
        plan.method.line_search,
        line,
        state.search,
        trial.fun,
        slope,
        (measures.noise, measures.blur),
        state.nit,
        measures.ceiling,
        may_interpolate,
    )
    astray = state.estimated & (_is_lost(finding) | (line.gd == 0))
    verdict = jnp.where(state.nfev == 0, ACCEPTED, jnp.where(astray, ASTRAY, finding.verdict))
    return finding._replace(verdict=xla.code_once(verdict))


def accept(
    finding: Finding,
    trial: Reading,
    best: Reading,
    measures: Yardstick,
    auditing: Array,
    wanted: Array,
) -> Acceptance:
    """Whether the trial becomes an iterate, and whether it replaces the best point.

    A `wanted` trial needs only to be no worse. So does one that stands in for an interpolated
    point. An audit makes no iterates otherwise.
    """
    sound = finding.finite & (trial.fun <= measures.ceiling)
    no_worse = sound & (trial.fun <= best.fun + measures.noise)
    arrived = (finding.verdict == ACCEPTED) | (no_worse & (finding.verdict == INTERPOLATED))
    stepped = (arrived & ~auditing) | (wanted & sound & (trial.fun <= best.fun + measures.blur))
    reported = stepped | (sound & (trial.fun < best.fun - measures.noise))
    stepped, reported = xla.computed_once(stepped, reported)
    return Acceptance(stepped, reported, optax.tree.where(reported, trial, best))


def notice_stall(
    state: State,
    on_search: Array,
    outcome: Outcome,
    measures: Yardstick,
    rules: Stopping,
    nit: Array,
) -> tuple[Stall, Verdict]:
    """The evidence of progress after this trial, and what it calls for."""
    pace = stalls.pace(vectors.count(state.x, jnp.int32), state.nfev, rules.by_gain)
    # The last iteration allowed may be the one that finishes a quadratic.
    last_chance = (
        (nit >= rules.maxiter) & (outcome.gnorm <= 1e-9 * state.start.gnorm) & pace.by_gain
    )
    pace = pace._replace(
        window=pace.window + state.estimated.astype(jnp.int32),
        patience=jnp.where(last_chance, -1, pace.patience),
    )
    stall = state.stall._replace(idle=state.stall.idle + 1)
    judged, verdict = stalls.after_search(stall, outcome, measures, pace)
    ended = (on_search != SEARCHING) & (state.nfev > 0)
    return optax.tree.where(ended, judged, stall), Verdict(*(ended & v for v in verdict))


def choose_move(
    state: State,
    finding: Finding,
    trial: Reading,
    gd: Array,
    best: Array,
    scale: Array,
    audit: Array,
    phase: Array,
) -> Move:
    """Stay on the line while its search goes on; then turn, or restart for an audit or trouble."""
    line, verdict, first = state.line, finding.verdict, state.nfev == 0
    arrived = (verdict == ACCEPTED) | (verdict == INTERPOLATED)
    turning = arrived & ~first & ~audit & (scale == line.scale)
    kind = jnp.where(turning, TURN, jnp.where(verdict == SEARCHING, STAY, RESTART))
    interpolated = turning & (verdict == INTERPOLATED)
    reach = jnp.where(interpolated, finding.search.step / finding.sample.step, 1)
    value = jnp.where(interpolated, _value_at(reach, finding, state), trial.fun)
    return Move(
        kind=xla.code_once(kind.astype(jnp.int32)),
        opinion=jnp.where(audit | first, phase, KEEP),
        interpolated=interpolated,
        reach=reach,
        slope=reach * gd + (1 - reach) * line.gd,
        f=jnp.where(turning, value, best),
        scale=scale,
    )


def set_status(limit: Array, verdict: Array, ending: Ending) -> Array:
    """Why the run ends; else the `limit` that it has reached, or RUNNING."""
    status = limit
    for outcome, holds in (  # later ones overrule earlier ones
        (Status.PRECISION_LIMIT, ending.exhausted),
        (Status.LINE_SEARCH_FAILED, ending.exhausted & ending.blocked),
        (Status.CONVERGED, ending.converged),
        (Status.UNBOUNDED, verdict == UNBOUNDED),
        (Status.NONFINITE_START, ending.bad_start),
    ):
        status = jnp.where(holds, int(outcome), status)
    return status


def within_limits(rules: Stopping, nit: Array, nfev: Array, phase: Array) -> Array:
    """RUNNING, or the limit that these counts have reached. An audit takes no iterations."""
    status = jnp.where(nfev >= rules.maxfev, int(Status.MAX_EVALUATIONS), RUNNING)
    spent = (nit >= rules.maxiter) & (phase == stalls.NORMAL)
    return jnp.where(spent, int(Status.MAX_ITERATIONS), status).astype(jnp.int32)


def _is_wanted(plan: Plan, state: State, trial: Reading, best: Reading) -> Array:
    """Whether the trial is worth taking, whatever its search says."""
    rules, estimated = plan.stopping, state.estimated
    # A search that does not interpolate promises that every step meets its conditions.
    flat = (trial.gnorm <= rules.target(best.gnorm)) & (
        estimated | plan.method.line_search.interpolate
    )
    # An interpolated gradient can be exactly 0, as it is in one unknown. The trial is then there.
    at_origin = estimated & (state.line.gd == 0) & (state.stall.phase == stalls.NORMAL)
    # Where rounding has stalled a run short of its gtol, any flatter point is progress.
    flatter = ~rules.by_gain & (state.stall.rounds > 0) & (trial.gnorm < 0.9 * best.gnorm)
    return (flat | at_origin | flatter) & (state.nit < rules.maxiter)


def _outcome(
    state: State, finding: Finding, slope: Slope, best: Reading, measures: Yardstick
) -> Outcome:
    """What the search has come to, if this trial ends it."""
    search, unit = finding.search, lines.slope_unit(state.line)
    failed, astray = finding.verdict == FAILED, finding.verdict == ASTRAY
    # A step that max_step has cut says nothing of what the line has left.
    cut = (finding.sample.step >= search.longest) & (finding.sample.slope < -0.5)
    # A run ends on an evaluated point, so outside an audit the trial's own distance counts too.
    step = jnp.maximum(
        search.step, jnp.where(state.stall.phase == stalls.NORMAL, finding.sample.step, 0)
    )
    gain = jnp.where(cut, jnp.inf, step * unit / 2)
    bent = jnp.asarray(False if slope.straight is None else finding.sample.step > slope.straight)
    gain = jnp.where(bent & ~cut, jnp.clip(-finding.sample.rise * unit, 0, 2 * gain), gain)
    # An audit searches its first line only if the probe has not shown a parabola.
    searched = (finding.verdict != INTERPOLATED) & ~bent & ~cut
    # Where f has fallen to 0 in all but rounding, its values no longer tell the shape.
    searched &= jnp.abs(best.fun) > measures.doubt
    # A search that fell from a flat tail has met the shape of f on its way, and not its noise.
    fell = state.line.f - best.fun > measures.most_noise + jnp.abs(best.fun) / 2
    fell &= search.steepest > 1 / jnp.finfo(unit.dtype).eps
    return Outcome(
        gain=jnp.where(failed | astray, 0, gain),
        failed=failed,
        lost=astray,
        bent=bent,
        kinked=searched & (state.line.alpha == 0) & (search.steepest < SHARP),
        roughness=jnp.where(failed & ~fell, search.roughness * unit, 0),
        fun=best.fun,
        gnorm=best.gnorm,
    )


def _is_lost(finding: Finding) -> Array:
    search = finding.search
    shrinking = (search.trials - search.probes >= _TRIALS_BEFORE_DOUBT) & (search.short.step == 0)
    return (finding.verdict == FAILED) | ((finding.verdict == SEARCHING) & shrinking)


def _value_at(reach: Array, finding: Finding, state: State) -> Array:
    """`f` at an interpolated step.

    Between origin and trial, `f` follows the cubic through both. A parabola through the trial
    alone can be wrong by more than a short step's whole decrease, which provokes restarts. Beyond
    the trial it is that parabola, so that errors in earlier estimates of `f` do not grow.
    """
    sample, unit = finding.sample, lines.slope_unit(state.line)
    misfit, near = sample.rise - sample.step * (sample.slope - 1) / 2, jnp.minimum(reach, 1)
    parabola = reach * sample.step * (reach * (sample.slope + 1) / 2 - 1)
    return state.line.f + unit * (parabola + misfit * near**2 * (3 - 2 * near))
