"""The convergence check, on plain numbers: how a descent ended goes in, what to do next comes out.

A preconditioner that undervalues some unknown makes a run look finished when it is not, and so does
a saddle. So a descent that has settled or is stuck is followed by three short ones from its best
point:

    BY_SIZE  conjugate steps, with each unknown scaled by its size
    MOVE     one small step in a pseudo-random direction
    RETURN   conjugate steps from there, with each unknown scaled by its curvature

If one of them gets lower by more than the noise of `f`, the run goes on from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base.status import RUNNING, Status
from jaxcg._convergence import noise as noises
from jaxcg._descent import tolerances
from jaxcg._descent.state import BELOW_TARGET, DUE, GOING, MET, REJECTED, SETTLED
from jaxcg._wolfe.search import FAILED, UNBOUNDED

START, DESCENT, BY_SIZE, MOVE, RETURN = range(5)

# So many checks in a row without progress end a run: by default, and under a gtol.
_MOST_ROUNDS, _MOST_ROUNDS_FOR_GTOL = 6, 3
# A gradient norm below this share of its record is progress.
_FLATTER = 0.9
# CG has long plateaus, so a run may make no progress for so many evaluations, and a quarter of
# its length. A gtol may lie beyond a longer one, of about 4n, but is waited for at length once.
_PATIENCE = 20
# Each part of a check has so many evaluations, and one more for each `_PACE` of the run.
_CHECK_LENGTH, _PACE = 6, 24
# The way back must end lower by this share of the move's own change of f, or it proves nothing.
_RETURN_SLACK = 0.01
# A last iteration that cut the gradient by this much may have finished a quadratic.
_FINISHED = 1e-9


class Check(NamedTuple):
    """What the outer loop remembers."""

    phase: Array
    due: Array  # the evaluation at which the present descent is looked at again
    rounds: Array  # checks begun since the last progress
    since: Array  # the evaluation that made that progress
    nit: Array  # the iterations when the last check began
    first_value: Array
    first_gnorm: Array
    record: Array  # with `record_gnorm`: what counts as progress must beat it
    record_gnorm: Array
    noise: Array  # of f, as far as it has been measured
    noisy: Array  # whether that is more than the precision in use explains
    promise: Array  # the decrease that the last check predicted, until it comes true
    slack: Array  # see `_RETURN_SLACK`
    target: Array  # with `least_change`: the `Settings` of the present descent
    least_change: Array
    active: Array  # how many bounds are, by which a resumed run notices that one has gone


class Evidence(NamedTuple):
    """How a descent has ended, and its best point."""

    ending: Array
    nit: Array
    nfev: Array
    promised: Array
    stray: Array
    fun: Array
    gnorm: Array
    least_gnorm: Array
    largest: Array
    sensitivity: Array
    last_value: Array  # at the origin of the last line, where it may be interpolated
    estimated: Array  # whether it is
    error: Array  # of the last trial that went too far, as a `Sample` has them, in units of f
    excess: Array
    rescaled: Array  # whether the gradient has left the range of its scale


class Rules(NamedTuple):
    """What the check needs to know of a run."""

    is_default: Array
    gtol: Array
    out_of_iterations: Array
    n: Array
    eps: float
    interval: int  # evaluations between two looks at a young descent


class Decision(NamedTuple):
    """What comes next."""

    status: Array  # RUNNING, unless the check ends the run
    restart: Array  # whether the next descent starts afresh from the best point
    noise: Array  # the least change of f that means anything


def blank(zero: Array) -> Check:
    """Before the first evaluation."""
    count, none = jnp.zeros((), jnp.int32), zero + jnp.inf
    counts = dict.fromkeys(("phase", "due", "rounds", "since", "nit"), count)
    check = Check._make([zero] * len(Check._fields))._replace(**counts)
    return check._replace(record=none, record_gnorm=none, noisy=count > 0, target=-none)


def verify(check: Check, seen: Evidence, rules: Rules) -> tuple[Check, Decision]:
    """The check after a descent. One that has only paused changes nothing."""
    before, phase, default = check, check.phase, rules.is_default
    # By default, a gradient of exactly 0 is no proof. A run that meets its tolerance is left as if
    # it had paused, so that a smaller one goes on from the same place.
    met = (seen.ending == MET) & (~default | (seen.gnorm > 0))
    seen = seen._replace(ending=jnp.where(met, GOING, seen.ending))
    ended = seen.ending != GOING
    met |= ended & ~default & (seen.gnorm <= rules.gtol)
    starting, descending = ended & (phase == START), ended & (phase == DESCENT)
    checking = ended & (phase > DESCENT)
    check, lower = _with_progress(check, seen, rules, starting)

    # Why a check begins.
    stuck = (seen.ending != DUE) & ~(((seen.ending == REJECTED) | seen.rescaled) & lower)
    tol = _tolerances(check, seen, rules)
    lost = noises.of_descent(tol, seen.promised, (before.record, seen.fun), seen.stray)
    unhindered = (seen.ending == DUE) | (seen.ending == SETTLED)
    lost = jnp.where(default & descending & unhindered & (lost > check.slack), lost, 0)
    idle = seen.nfev - check.since > _patience(seen, check.rounds, rules)
    idle |= default & (seen.promised < check.noise)  # a whole descent is lost in known noise
    stalled = descending & (stuck | (lost > 0) | idle)
    finished = rules.out_of_iterations & (seen.gnorm <= _FINISHED * check.first_gnorm)
    begins = stalled | (starting & (seen.largest == 0)) | (finished & default & (phase == DESCENT))

    # What shows that f is noisier than was thought.
    broken = stalled & default & (check.promise > 0) & ~lower & (before.rounds >= 1)
    rough = checking & (seen.ending == FAILED) & ~seen.estimated
    again = descending & (seen.ending == FAILED) & (before.rounds > 0) & (seen.nit == check.nit)
    noisy = check.noisy & (before.record - seen.fun <= tol.most_noise)
    strays = (seen.ending == FAILED) & ~seen.estimated & noises.is_slight(tol, seen.excess)
    noisy |= strays | ((lost > 0) & noises.is_slight(tol, seen.stray))
    # A way down that the next search cannot follow may be rounding. Its size proves nothing, since
    # a parabola can also mislead, so the estimate grows by the least step.
    futile = again & default & (before.rounds > 1)
    lost = jnp.maximum(lost, jnp.where(futile | broken, noises.LEAST_GROWTH * tol.noise, 0))
    # A gtol cannot be met falsely, so there one failed search is evidence enough.
    halted = stalled & ~default & ((seen.ending == FAILED) | (seen.ending == REJECTED))
    cancelled = noises.of_cancellation(seen.error, check.first_value - seen.fun, rules.eps)
    lost = jnp.fmax(lost, jnp.where(halted, cancelled, 0))
    noise, blocked = noises.estimate(
        tol,
        (check.noise, noisy),
        lost,
        (rough, seen.error),
        seen.largest == 0,
    )
    check = check._replace(noise=noise, noisy=noisy, rounds=check.rounds + begins.astype(jnp.int32))
    tol = _tolerances(check, seen, rules)
    blocked |= (rough | again) & noises.jumps(tol, seen.excess)

    found = checking & (seen.ending == BELOW_TARGET)
    cleared = checking & ~found & ~rough
    passed = cleared & (phase == RETURN)
    new = jnp.where(cleared, phase + 1, phase)
    new = jnp.where(starting | found | passed, DESCENT, new)
    new = jnp.where(rough & (phase == RETURN), MOVE, jnp.where(begins, BY_SIZE, new))

    # A fall that slopes predict and that never comes is noise, but on the way back from the move
    # it may be an error of the parabolas. Either way the next check asks for twice as much.
    gap = seen.fun - seen.last_value
    slack = jnp.where(new == RETURN, _RETURN_SLACK * jnp.abs(gap), 0)
    slack = jnp.where(found & (phase == RETURN), 2 * gap, jnp.where(slack < jnp.inf, slack, 0))
    slack = jnp.maximum(slack, jnp.where(lower, 0, check.slack))
    promise = jnp.where(found & (phase == BY_SIZE), jnp.maximum(gap, 0), check.promise)
    target = seen.fun - tol.noise - jnp.where(new == RETURN, slack, 0)
    check = check._replace(
        phase=new,
        due=seen.nfev + _budget(new, seen.nfev, check.rounds, rules),
        nit=jnp.where(begins, seen.nit, check.nit),
        since=jnp.where(checking, seen.nfev, check.since),
        promise=jnp.where(lower | begins, 0, promise),  # a trial that is itself lower has kept it
        slack=slack,
        target=jnp.where((new == BY_SIZE) | (new == RETURN), target, -jnp.inf),
        least_change=jnp.where(new > DESCENT, tol.visible, 0),
    )

    most_rounds = jnp.where(default, _MOST_ROUNDS, _MOST_ROUNDS_FOR_GTOL)
    status = jnp.full_like(phase, RUNNING)
    for outcome, holds in (  # later ones overrule earlier ones
        (Status.PRECISION_LIMIT, (check.rounds > most_rounds) | blocked),
        (Status.LINE_SEARCH_FAILED, blocked & ~noisy),
        (Status.CONVERGED, met | (passed & default)),
        (Status.UNBOUNDED, seen.ending == UNBOUNDED),
        (Status.NONFINITE_START, starting & ~jnp.isfinite(check.first_value + 0 * seen.largest)),
    ):
        status = jnp.where(holds, int(outcome), status)

    restart = starting | passed | seen.rescaled | (new == BY_SIZE) | (new == MOVE)
    restart = (ended | begins) & (restart | (seen.ending == REJECTED))
    check = optax.tree.where(ended | begins, check, before)
    return check, Decision(status, restart, tol.noise)


def paced(nfev: Array) -> Array:
    """The extra steps of evidence that a run of this length calls for."""
    return (nfev.astype(jnp.float32) * (1 / _PACE)).astype(jnp.int32)


def _tolerances(check: Check, seen: Evidence, rules: Rules) -> tolerances.Tolerances:
    return tolerances.at(seen.fun, seen.sensitivity, check.first_value, check.noise, rules.eps)


def _with_progress(
    check: Check, seen: Evidence, rules: Rules, starting: Array
) -> tuple[Check, Array]:
    """The check with its records brought up to date, and whether `f` has set one."""
    # It is NaN already if the space has refused the start, and becomes so if x is not finite.
    first_value = seen.fun + 0 * (check.first_value + seen.sensitivity)
    check = check._replace(
        first_value=jnp.where(starting, first_value, check.first_value),
        first_gnorm=jnp.where(starting, seen.gnorm, check.first_gnorm),
        noise=noises.still_valid(check.noise, check.record - seen.fun),
    )
    ended = seen.ending != GOING
    lower = ended & (seen.fun < check.record - _tolerances(check, seen, rules).noise)
    flatter = ended & (seen.least_gnorm < _FLATTER * check.record_gnorm)
    flattest = jnp.where(flatter, seen.least_gnorm, check.record_gnorm)
    return check._replace(
        record=jnp.where(lower, seen.fun, check.record),
        record_gnorm=jnp.where(lower, seen.gnorm, flattest),
        since=jnp.where(lower | flatter, seen.nfev, check.since),
        rounds=jnp.where(
            (lower & (seen.nit > check.nit)) | (flatter & ~rules.is_default), 0, check.rounds
        ),
    ), lower


def _patience(seen: Evidence, rounds: Array, rules: Rules) -> Array:
    plateau = _PATIENCE + jnp.where(rounds > 0, 0, 10 + (seen.nfev >> 2))
    # Steps that gain less than the rounding of x does are on no plateau.
    plateau = jnp.where(seen.promised < rules.interval * seen.sensitivity, 0, plateau)
    for_gtol = 4 * jnp.minimum(rules.n, 100) + plateau
    return jnp.where(rules.is_default, _PATIENCE + (seen.nfev >> 2), for_gtol)


def _budget(phase: Array, nfev: Array, rounds: Array, rules: Rules) -> Array:
    """The evaluations of the next descent. Rounding spoils conjugacy, so n steps are too few."""
    length = jnp.minimum(3 * jnp.minimum(rules.n, 10**8), _CHECK_LENGTH + paced(nfev))
    length = jnp.where(phase == MOVE, 0, length)
    return jnp.where(phase == DESCENT, rules.interval + jnp.where(rounds > 0, 0, nfev >> 2), length)
