"""After a round: the new multipliers and penalties, or the status of the run.

No rule here depends on the units of `f`, of a row, or of an unknown that does not start at 0.
"""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import Tree, dot, entrywise, largest
from jaxcg._constraints import sizes
from jaxcg._constraints.lagrangian import Penalty, Terms
from jaxcg._constraints.records import Rounds
from jaxcg._constraints.rows import Rows
from jaxcg._convergence import stalls
from jaxcg._descent import restarts, tolerances, trials
from jaxcg._descent.records import Plan, State
from jaxcg._problem.objective import Point

# At first, missing a row by its own size costs this many times what f changes by.
_FIRST_WEIGHT = 10.0
# Unless the error falls by this factor in a round, the penalties grow by it. A descent without the
# Jacobian suffers from large ones, and asks only for the second factor.
_GROWTH, _ENOUGH_WITHOUT_JACOBIAN = 10.0, 2.0
# That concerns the rows whose gap is at least this share of the largest.
_AT_FAULT = 0.03
# A round is stuck if the error stays above this share of the last, unless the slope of f has grown
# by the second factor: then the penalty is still too small, and f is giving way.
_PROGRESS, _GIVES_WAY = 0.9, 2.0
# So many stuck rounds show that a run is infeasible, once the penalty outweighs f by 1/√ε.
MOST_STUCK = 3
# A round that misses a row by this many times its size is given up, and the penalties grow by the
# second factor. After so many times, f is unbounded.
_RUNAWAY, _AFTER_RUNAWAY, _MOST_RETREATS = 1e3, 100.0, 6
# A run that is stuck goes back to a point with this share of its violation, at most so many times.
_NEARER, _MOST_RETURNS = 0.5, 2
# A round may need no new point, so no other limit is sure to end a run.
_MOST_ROUNDS = 1000
# A row holds to within this share of its terms, or so many roundings of them. Where the terms tend
# to 0, its tolerance follows by the last factor in each round.
_CLOSE, _ROUNDINGS, _FADING = 1e-11, 4, 0.3
# Stuck rounds show that the rows are noisier than that, but by no more than √ε, or this share.
_MOST_NOISE = 2e-5


def holds(rounds: Rounds, gap: Array) -> Array:
    """Whether every row holds to its noise, and is on its limit unless its multiplier is 0."""
    eps = float(jnp.finfo(gap.dtype).eps)
    most = min(eps**0.5, _MOST_NOISE) / _close(eps)
    noisier = jnp.minimum(_GROWTH ** rounds.stuck.astype(gap.dtype), most)
    return (jnp.abs(gap) <= noisier * rounds.tolerance).all()


def _close(eps: float) -> float:
    return max(_CLOSE, _ROUNDINGS * eps)


def has_run_away(rounds: Rounds, excess: Array) -> Array:
    """Whether the descent has left the constraints far behind."""
    return largest(excess / rounds.rows) > _RUNAWAY


def after(plan: Plan, rows: Rows, old: Rounds, descent: State) -> tuple[Rounds, Array]:
    """What the next round starts from, and the status."""
    penalty, terms = Penalty(rows.lower, rows.upper, old.multipliers, old.weights), descent.aux
    gap, excess, is_first = penalty.gap(terms.c), penalty.excess(terms.c), old.number == 0
    new, value = _measured(plan, rows, old, descent, excess), terms.fun.astype(gap.dtype)
    # At a stationary start the scale of f is a guess, so the first round only serves to measure it.
    measured, guess = new.slope, trials.usable(jnp.abs(value), 1.0)
    was_guessed = old.has_guessed_scale & (measured > 0)
    new = new._replace(slope=trials.usable(measured, guess), error=largest(gap / new.rows))
    is_met, natural = holds(new, gap), _FIRST_WEIGHT * new.slope / new.rows / new.rows
    first = new._replace(weights=natural, scale=new.slope, slope=measured, first_value=value)
    first = first._replace(error=jnp.where(is_first, new.error, 1))
    later = _updated(plan, old, new, gap, is_met)._replace(multipliers=penalty.estimate(terms.c))

    eps, fallen = vectors.epsilon(descent.x), old.first_value - value
    span = new.slope + jnp.abs(fallen)
    outweighs = descent.done & (eps**0.5 * dot(later.multipliers, excess) > span)
    is_exhausted = eps**1.25 * largest(old.weights * new.rows * new.rows) > span
    gives_up = (later.stuck >= MOST_STUCK) & (outweighs | is_exhausted)
    is_infeasible = gives_up & (outweighs | (largest(excess / new.rows) > eps ** (1 / 3)))
    is_unbounded = descent.status == code(Status.UNBOUNDED)
    retreats, again = _retreat(old, natural, excess, is_unbounded, is_infeasible)
    later = optax.tree.where(retreats, again, optax.tree.where(was_guessed, first, later))
    new = optax.tree.where(is_first, first, later)

    is_unusable = descent.status == code(Status.NONFINITE_START)
    ends = gives_up | (is_met & descent.done)
    verdicts = [
        (is_first, jnp.where(is_unusable, descent.status, np.int32(RUNNING))),
        (is_unusable | (old.number >= _MOST_ROUNDS), code(Status.PRECISION_LIMIT)),
        ((is_unbounded & is_met) | (new.retreats > _MOST_RETREATS), code(Status.UNBOUNDED)),
        (retreats | was_guessed, np.int32(RUNNING)),
        (is_infeasible, code(Status.INFEASIBLE)),
        (ends & _has_escaped(plan, old, descent, fallen), stalls.far_away(value)),
        (ends, jnp.where(is_met & descent.done, descent.status, code(Status.PRECISION_LIMIT))),
    ]
    conditions, statuses = zip(*verdicts, strict=True)
    return new._replace(number=old.number + 1), jnp.select(conditions, statuses, np.int32(RUNNING))


def _updated(plan: Plan, old: Rounds, new: Rounds, gap: Array, is_met: Array) -> Rounds:
    """With larger penalties for the rows that come too slowly to their limits."""
    before = jnp.where(old.number > 1, old.error, jnp.inf)
    enough = _GROWTH if plan.preconditioner.has_model else _ENOUGH_WITHOUT_JACOBIAN
    is_at_fault = jnp.abs(gap) / new.rows > _AT_FAULT * new.error
    grows = (enough * new.error > before) & is_at_fault & ~is_met
    is_stuck = (new.error > _PROGRESS * before) & (new.slope < _GIVES_WAY * old.slope)
    weights = jnp.where(grows, _GROWTH * old.weights, old.weights)
    return new._replace(weights=weights, stuck=jnp.where(is_stuck, old.stuck + 1, 0))


def _retreat(
    old: Rounds, natural: Array, excess: Array, is_unbounded: Array, is_infeasible: Array
) -> tuple[Array, Rounds]:
    """Whether to go back to the point of least violation, and with what.

    A weak penalty may have let `f` fall without end, or into a hollow of the violation. And rows
    that conflict need one penalty, or the violation is not the least in the user's units.
    """
    again = old._replace(weights=_AFTER_RUNAWAY * old.weights, retreats=old.retreats + 1)
    firmer = natural * _AFTER_RUNAWAY ** (2 * again.retreats).astype(natural.dtype)
    was_nearer = (old.least.violation < _NEARER * largest(excess)) & (old.retreats < _MOST_RETURNS)
    is_missed = jnp.abs(excess) > _AT_FAULT * largest(excess)
    heaviest = largest(jnp.where(is_missed, old.weights, 0))
    is_uneven = (is_missed & (old.weights < heaviest)).any() & (old.retreats <= _MOST_RETURNS)
    afresh = again._replace(
        weights=jnp.where(was_nearer, firmer, jnp.where(is_missed, heaviest, old.weights)),
        multipliers=jnp.zeros_like(excess),
        stuck=jnp.zeros_like(old.stuck),
        error=jnp.ones_like(old.error),
    )
    returns = is_infeasible & (was_nearer | is_uneven)
    retreats = returns | is_unbounded | has_run_away(old, excess)
    return retreats, optax.tree.where(returns, afresh, again)


def _has_escaped(plan: Plan, rounds: Rounds, descent: State, fallen: Array) -> Array:
    """The descent's own test, against the fall of `f` over all rounds."""
    if plan.stopping.gtol is not None:
        return jnp.zeros((), bool)
    span = jnp.abs(fallen) + jnp.abs(rounds.first_value - fallen) + rounds.scale
    x, g = restarts.best_point(plan, descent)
    tol = tolerances.of(plan, descent)._replace(span=span)
    return (fallen > 0) & stalls.has_escaped(plan, descent, tol, x, plan.space.reduced(x, g))


def _measured(plan: Plan, rows: Rows, old: Rounds, descent: State, excess: Array) -> Rounds:
    """With the sizes at the end of this round."""
    terms, x, eps = descent.aux, vectors.widen(descent.x), vectors.epsilon(descent.x)
    size = entrywise(jnp.maximum, plan.space.magnitude(x), old.size)
    changes, row_terms = sizes.of_rows(plan.space, rows, terms, x, size)
    row_sizes = trials.usable(changes + jnp.abs(excess), jnp.maximum(jnp.abs(terms.c), 1))
    close = _close(eps)
    faded = jnp.where(old.number == 0, close * row_sizes, _FADING * old.tolerance)
    tolerance = jnp.maximum(close * (row_terms + eps**0.4 * row_sizes), faded)
    slope = _change_of_f(plan, terms, x, size)
    return old._replace(
        size=size,
        slope=slope,
        rows=row_sizes,
        rounding=_ROUNDINGS * eps * row_terms,
        tolerance=tolerance,
    )


def _change_of_f(plan: Plan, terms: Terms, x: Tree, size: Tree) -> Array:
    """As the unknowns move by their sizes. Without a Jacobian, as a typical one of them does."""
    g = plan.space.gradient(x, Point(x, terms.fun, terms.g, None), one_sided=True)
    change = vectors.norm(entrywise(lambda g, v: jnp.nan_to_num(g, posinf=0) * v, g, size))
    if terms.jacobian is None:
        change /= jnp.sqrt(vectors.count(x, change.dtype))
    return trials.usable(change, 0.0)
