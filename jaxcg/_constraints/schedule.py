"""After a round: measure its last point, classify how it went, and update for the next."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base import loops, vectors
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import entrywise, largest
from jaxcg._constraints import multipliers, scales, verdict
from jaxcg._constraints.records import Rounds
from jaxcg._constraints.rows import Rows
from jaxcg._constraints.verdict import Last
from jaxcg._descent.records import Plan, State
from jaxcg._descent.trials import usable

# Under the natural penalty, missing a row by its size costs this many times what f changes by.
_NATURAL = 10.0
# Unless the error falls by this factor in a round, the penalties grow by it. A descent without the
# Jacobian suffers from large ones, and asks only for the second factor.
_GROWTH, _ENOUGH_WITHOUT_JACOBIAN = 10.0, 2.0
# That concerns the rows whose gap is at least this share of the largest.
_AT_FAULT = 0.03
# A round is stuck if the error stays above this share of the last, unless the slope of f has grown
# by the second factor: then the penalty is still too small, and f is giving way.
_PROGRESS, _GIVES_WAY = 0.9, 2.0
# After so many stuck rounds the rows count as noisy, and after the second number as out of reach.
_NOISY, _OUT_OF_REACH = 2, 4
# A change by this factor is one of scale, after which penalties, multipliers and models are void.
_OTHER_SCALE = 1e3
# Penalties rise by this factor after a retreat, and fall by it when they have been too stiff.
_FIRMER = 100.0
# A run retreats, and softens its penalties, at most so many times.
_MOST_RETREATS, _MOST_SOFTENINGS = 6, 6
# A descent with a model crawls if it takes so many iterations more than it has unknowns.
_CRAWLING = 20
# Each stall in vain raises the noise that a descent assumes. After so many, with none measured, it
# is the penalties that have held it up.
_HELD_UP = 3
# A round may need no new point, so no other limit is sure to end a run.
_MOST_ROUNDS = 1000
# While the excess alone is minimised, a model starts with this curvature, which only damps it.
_DAMPING = 1e-4


class Outcome(enum.IntEnum):
    """How a round has gone. The first that applies counts."""

    START = 0  # it was a single evaluation
    RESTORED = 1  # it has minimised the excess, to 0
    RESTORING = 2  # it has not got there
    OUT_OF_REACH = 3  # larger penalties bring the rows no nearer, or f plunges beside them
    RUNAWAY = 4  # f has pulled it far from the rows
    RESCALED = 5  # it has moved to another scale
    STIFF = 6  # the penalties have held it up
    ORDINARY = 7


class Measure(NamedTuple):
    """What is known at the end of a round."""

    last: Last
    gap: Array  # in the rows' sizes at the start of the round
    is_met: Array  # whether the rows hold as closely as the run aims to have them
    is_slow: Array
    is_stuck: Array
    has_crawled: Array


class Next(NamedTuple):
    """What follows a round."""

    rounds: Rounds
    status: Array
    returns: Array  # whether the next one starts from the point of least violation
    forgets: Array  # whether its preconditioner starts afresh


def after(plan: Plan, rows: Rows, old: Rounds, descent: State) -> Next:
    """The next round, or the status of the run."""
    now = measure(plan, rows, old, descent)
    kind = classify(old, now)
    new = update(old, now, kind)
    proved = verdict.status(now.last)
    # A point that passes may still be improved: its rows met closely, or its excess least.
    can_improve = jnp.where(old.is_restoring, new.stuck > old.stuck, ~now.is_met)
    is_final = ~(can_improve | _is(kind, Outcome.START, Outcome.RESCALED))
    status = jnp.where(is_final | (proved == code(Status.UNBOUNDED)), proved, np.int32(RUNNING))
    status = jnp.where(status == RUNNING, _failure(old, new, now, kind), status)

    violation = largest(now.last.penalty.excess(now.last.c))
    was_nearer = (2 * old.least.violation < violation) & (largest(now.gap) > 1 / _OTHER_SCALE)
    returns = _is(kind, Outcome.RUNAWAY) | (
        _is(kind, Outcome.OUT_OF_REACH) & was_nearer & ~verdict.plunges(now.last)
    )
    return Next(new, status, returns, new.scale != old.scale)


def measure(plan: Plan, rows: Rows, old: Rounds, descent: State) -> Measure:
    """At the point of a descent."""
    penalty, terms = old.penalty(rows), descent.aux
    local, scaling = scales.measured(plan, rows, descent, old.size, old.number == 0)
    allowed = verdict.tolerance(local, verdict.shares(terms.c.dtype)[1])
    mu = multipliers.estimated(plan, penalty, descent, allowed)
    is_cold = (old.number == 0) & ~old.is_restoring & (old.multipliers == 0).all()
    start = functools.partial(multipliers.at_start, plan, rows, descent, scaling, allowed)
    mu = loops.when(is_cold, lambda _: start(), mu)
    grown = has_grown(plan, old, descent)
    last = Last(terms.fun, terms.c, mu, penalty, local, scaling, _believed(plan, descent), grown)

    gap, is_later = jnp.abs(penalty.gap(terms.c)) / old.rows, old.number > 1
    is_met = (verdict.missed(penalty, terms.c, mu) <= _tolerance(last, old.stuck)).all()
    enough = _ENOUGH_WITHOUT_JACOBIAN if terms.jacobian is None else _GROWTH
    is_slow = is_later & (enough * largest(gap) > old.error) & ~is_met
    is_stuck = (largest(gap) > _PROGRESS * old.error) & (scaling.slope < _GIVES_WAY * old.slope)
    return Measure(last, gap, is_met, is_slow, is_later & is_stuck, crawls(old, descent))


def _believed(plan: Plan, descent: State) -> Array:
    """The status of a descent, unless it has converged only by taking its stalls for noise."""
    if plan.stopping.gtol is not None:
        return descent.status
    is_doubtful = descent.stalls.fruitless >= _HELD_UP
    is_doubtful &= (descent.status == code(Status.CONVERGED)) & ~descent.check.noisy
    return jnp.where(is_doubtful, code(Status.PRECISION_LIMIT), descent.status)


def classify(old: Rounds, now: Measure) -> Array:
    """The `Outcome` of the round."""
    last = now.last
    has_arrived = (last.status != RUNNING) & ~verdict.is_violated(last)
    excess = last.penalty.excess(last.c)
    is_far = (_OTHER_SCALE * jnp.abs(excess) > last.scales.terms) & has_run_away(old, excess)
    is_stuck = now.is_stuck & (old.stuck + 1 >= _OUT_OF_REACH)
    has_failed = (last.status != RUNNING) & (last.status != code(Status.CONVERGED))
    is_too_stiff = (last.penalty.weights > verdict.stiffest(last)).any()
    has_shrunk = _OTHER_SCALE * now.last.scaling.extent < 1
    is_outdated = ~_is_same_scale(last.scaling.slope, old.scale) & (last.scaling.slope > 0)
    is_outdated &= _OTHER_SCALE * largest(now.gap) > 1
    # Scales also collapse on the way to a least violation, so a run that is stuck goes on.
    kinds = {
        Outcome.START: old.number == 0,
        Outcome.RESTORED: old.is_restoring & (verdict.is_feasible(last) | has_arrived),
        Outcome.RESTORING: old.is_restoring,
        Outcome.OUT_OF_REACH: (is_stuck & ~now.is_met) | verdict.plunges(last),
        Outcome.RUNAWAY: is_far.any(),
        Outcome.RESCALED: last.has_grown
        | ((has_shrunk | (now.is_slow & is_outdated)) & (old.stuck == 0)),
        Outcome.STIFF: now.has_crawled | (now.is_met & (has_failed | is_too_stiff)),
    }
    return jnp.select([*kinds.values()], [*map(np.int32, kinds)], np.int32(Outcome.ORDINARY))


def update(old: Rounds, now: Measure, kind: Array) -> Rounds:
    """What the next round starts from."""
    last, scaling = now.last, now.last.scaling
    # Where f is 0 and has no slope, its scale is a guess, which the next round corrects.
    slope = usable(scaling.slope, jnp.where(old.number == 0, 1.0, old.slope))
    measured = old._replace(
        number=old.number + 1,
        size=scaling.size,
        slope=slope,
        rows=scaling.rows,
        rounding=verdict.rounding(last.scales),
        error=largest(last.penalty.gap(last.c) / scaling.rows),
    )
    updates = {
        Outcome.START: _started(old, measured, now),
        Outcome.RESTORED: _retreated(old._replace(weights=0 * old.weights), restores=False),
        Outcome.RESTORING: _restoring(old, measured, now),
        Outcome.OUT_OF_REACH: _retreated(old, restores=True)._replace(retreats=old.retreats),
        Outcome.RUNAWAY: _retreated(
            old._replace(weights=_against_runaway(old, now)), restores=False
        ),
        Outcome.RESCALED: _afresh(measured)._replace(multipliers=0 * old.multipliers),
        Outcome.STIFF: _softened(measured, now),
        Outcome.ORDINARY: _ordinary(old, measured, now),
    }
    new = jax.tree.map(lambda *v: _select(kind, v), *(updates[k] for k in Outcome))
    stuck = jnp.where(new.is_restoring, _NOISY, new.stuck)
    first_value = last.fun.astype(slope.dtype)
    return new._replace(tolerance=_tolerance(last, stuck), first_value=first_value)


def has_run_away(rounds: Rounds, excess: Array) -> Array:
    """For each row, whether the descent has left it far behind."""
    return jnp.abs(excess) > _OTHER_SCALE * rounds.rows


def has_grown(plan: Plan, rounds: Rounds, descent: State) -> Array:
    """Whether an unknown has outgrown its size."""
    value = plan.space.magnitude(vectors.widen(descent.x))
    return largest(entrywise(jnp.divide, value, rounds.size)) > _OTHER_SCALE


def crawls(rounds: Rounds, descent: State) -> Array:
    """Whether the descent is as slow as one that a stiff penalty keeps to a curved row."""
    if descent.aux.jacobian is None:
        return jnp.zeros((), bool)
    may_soften = (2 * rounds.softenings < _MOST_SOFTENINGS) & ~rounds.is_restoring
    return (
        (descent.nit - _CRAWLING > vectors.count(descent.x, jnp.int32)) & may_soften & ~descent.done
    )


def _natural(rounds: Rounds) -> Array:
    """The penalties that suit these scales."""
    firmness = _NATURAL * _FIRMER ** rounds.retreats.astype(rounds.slope.dtype)
    return firmness * _per_square(rounds.slope, rounds.rows)


def _per_square(value: Array, sizes: Array) -> Array:
    """`value / sizes²`, whose square may be out of range."""
    return jnp.square(jnp.sqrt(value) / sizes)


def _afresh(new: Rounds) -> Rounds:
    """With the penalties and the first model of its scales."""
    unit = largest(new.rows)  # of the squared excess, so that its weights stay in range
    weights = jnp.where(new.is_restoring, _per_square(unit, new.rows), _natural(new))
    scale = jnp.where(new.is_restoring, _DAMPING * unit, new.slope)
    return new._replace(
        weights=weights, scale=scale, number=0 * new.number + 1, stuck=0 * new.stuck
    )


def _started(old: Rounds, measured: Rounds, now: Measure) -> Rounds:
    """A warm start keeps its model, and a retreat its penalties."""
    new, extent = _afresh(measured), now.last.scaling.extent
    is_alike = (extent < _OTHER_SCALE) & (_OTHER_SCALE * extent > 1) & (old.scale > 0)
    is_alike &= _is_same_scale(old.scale, new.scale)
    least = jnp.where((old.retreats > 0) & ~old.is_restoring, old.weights, 0)
    scale = jnp.where(is_alike, old.scale, new.scale)
    mu = jnp.where(
        (old.multipliers == 0).all() & ~old.is_restoring, now.last.multipliers, old.multipliers
    )
    return new._replace(multipliers=mu, weights=jnp.maximum(new.weights, least), scale=scale)


def _retreated(old: Rounds, restores: bool) -> Rounds:
    """With a new start, from which the run minimises the excess alone if it `restores`."""
    return old._replace(
        multipliers=0 * old.multipliers,
        weights=usable(old.weights, float(jnp.finfo(old.weights.dtype).tiny)),
        number=0 * old.number,
        scale=0 * old.scale,
        retreats=old.retreats + 1,
        is_restoring=jnp.full_like(old.is_restoring, restores),
    )


def _against_runaway(old: Rounds, now: Measure) -> Array:
    """Penalties that outweigh what `f` has gained for each size by which it has missed a row."""
    fallen = jnp.abs(old.first_value - now.last.fun.astype(old.slope.dtype))
    needed = _natural(old._replace(slope=fallen / largest(now.gap)))
    most = old.weights / float(jnp.finfo(fallen.dtype).eps) ** 2
    return jnp.maximum(_FIRMER * old.weights, jnp.fmin(needed, most))


def _restoring(old: Rounds, measured: Rounds, now: Measure) -> Rounds:
    """The excess is first minimised in the rows' own sizes, where no row can hide another.

    Then all get one weight, since only the least in the user's units proves anything.
    """
    last, excess = now.last, now.last.penalty.excess(now.last.c)
    is_missed = now.gap > _AT_FAULT * largest(now.gap)
    is_uneven = jnp.min(old.weights) < largest(old.weights)
    common = _per_square(largest(old.weights * excess * excess), largest(excess))
    even = measured._replace(
        weights=jnp.where(is_uneven, common, old.weights),
        stuck=old.stuck + is_uneven.astype(jnp.int32),
    )
    is_rescaled = last.has_grown | ~_is_same_scale(old.rows, measured.rows, is_missed)
    again = _afresh(measured)._replace(number=measured.number, stuck=old.stuck + 1)
    return optax.tree.where(is_rescaled & (old.stuck < _MOST_RETREATS), again, even)


def _softened(new: Rounds, now: Measure) -> Rounds:
    """Multipliers from a descent that has not arrived would be worse than the old ones."""
    softer = jnp.minimum(new.weights / _FIRMER, verdict.stiffest(now.last) / _FIRMER)
    weights = jnp.maximum(softer, jnp.minimum(_natural(new), new.weights))
    has_arrived = now.last.status == code(Status.CONVERGED)
    mu = jnp.where(has_arrived, now.last.multipliers, new.multipliers)
    # One that the old penalty could not tell from 0 would pull the row away under a softer one.
    return new._replace(
        multipliers=jnp.where(jnp.abs(mu) <= new.weights * new.tolerance, 0, mu),
        weights=jnp.minimum(weights, verdict.stiffest(now.last) / _GROWTH),
        scale=jnp.where(has_arrived, new.scale, new.slope),
        number=jnp.minimum(new.number, 1),
        softenings=new.softenings + 1,
    )


def _ordinary(old: Rounds, new: Rounds, now: Measure) -> Rounds:
    """Rows that come too slowly get larger penalties. The others' follow their scales down."""
    grows, natural = now.is_slow & (now.gap > _AT_FAULT * largest(now.gap)), _natural(new)
    lowered = old.weights * jnp.fmin(_OTHER_SCALE * natural / _natural(old), 1)
    return new._replace(
        multipliers=now.last.multipliers,
        weights=jnp.where(grows, jnp.maximum(_GROWTH * old.weights, natural), lowered),
        stuck=jnp.where(now.is_met, old.stuck, jnp.where(now.is_stuck, old.stuck + 1, 0)),
    )


def _failure(old: Rounds, new: Rounds, now: Measure, kind: Array) -> Array:
    """The status of a run that has proved nothing: `RUNNING`, unless it has nothing left to try."""
    status, limit = now.last.status, code(Status.PRECISION_LIMIT)
    is_unusable = status == code(Status.NONFINITE_START)
    own = jnp.where(status == code(Status.LINE_SEARCH_FAILED), status, limit)
    has_failed = (status != RUNNING) & (status != code(Status.CONVERGED))
    is_spent = (new.retreats > _MOST_RETREATS) | (new.softenings > _MOST_SOFTENINGS)
    is_spent |= _is(kind, Outcome.STIFF) & has_failed & (new.weights >= old.weights).all()
    is_spent |= _is(kind, Outcome.RESTORING) & (new.stuck == old.stuck) & (status != RUNNING)
    is_spent |= is_unusable | (old.number >= _MOST_ROUNDS)
    ending = jnp.where(is_spent, own, np.int32(RUNNING))
    return jnp.where(is_unusable & _is(kind, Outcome.START), status, ending)


def _tolerance(last: Last, stuck: Array) -> Array:
    aimed, allowed = verdict.shares(last.c.dtype)
    share = jnp.where(stuck < _NOISY, aimed, allowed).astype(last.c.dtype)
    return verdict.tolerance(last.scales, share)


def _is_same_scale(a: Array, b: Array, among: Array | bool = True) -> Array:
    return ~(((a > _OTHER_SCALE * b) | (b > _OTHER_SCALE * a)) & among).any()


def _is(kind: Array, *kinds: Outcome) -> Array:
    return functools.reduce(jnp.logical_or, (kind == np.int32(own) for own in kinds))


def _select(kind: Array, options: tuple[Array, ...]) -> Array:
    is_unchanged = all(v is options[0] for v in options)
    return options[0] if is_unchanged else jax.lax.select_n(kind, *options)
