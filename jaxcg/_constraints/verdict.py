"""The status of a constrained run, from its last point and multipliers, in scales found there.

Nothing that the run remembers loosens a test, so a run that starts from an answer accepts it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.status import RUNNING, Status, code
from jaxcg._constraints.lagrangian import Penalty
from jaxcg._constraints.scales import Local, Scaling, to_limit

# A run aims to meet each row to this share of its terms, or to so many roundings of them.
_CLOSE, _ROUNDINGS = 2e-13, 4
# A row that is noisier than that may miss by √ε of its terms, but by no more than this share.
_MOST_NOISE = 2e-5
# The least violation must exceed that allowance by this factor, to show that it is not 0.
_CLEARLY = 4
# A penalty hides slopes along its row once it outweighs f by this power of 1/ε.
_TOO_STIFF = 0.75
# No bounded problem is taken to fall below minus this power of 1/ε.
_BOTTOMLESS = 2.5


class Last(NamedTuple):
    """A point at the end of a descent."""

    fun: Array
    c: Array
    multipliers: Array
    penalty: Penalty  # under which it has descended
    scales: Local
    scaling: Scaling
    status: Array  # of that descent
    has_grown: Array  # whether it has moved to another order of magnitude


def shares(dtype: np.dtype) -> tuple[float, float]:
    """The share of its terms by which a row should miss at most, and by which it may."""
    eps = float(jnp.finfo(dtype).eps)
    return max(_CLOSE, _ROUNDINGS * eps), min(eps**0.5, _MOST_NOISE)


def tolerance(scales: Local, share: Array | float) -> Array:
    """That share of each row's terms. A row whose terms are all as good as 0 holds as it is."""
    is_zero = scales.terms <= share * scales.zero
    return share * jnp.where(is_zero, scales.zero, scales.terms)


def rounding(scales: Local) -> Array:
    """That of each row. Terms that are as good as 0 are no better known than that."""
    least = shares(scales.terms.dtype)[0] * scales.zero
    own = _ROUNDINGS * float(jnp.finfo(least.dtype).eps) * scales.terms
    return jnp.where(scales.terms <= least, least, own)


def missed(penalty: Penalty, c: Array, multipliers: Array) -> Array:
    """A row's excess; or if it has a multiplier, its distance from the limit that this names."""
    limit = jnp.where(multipliers > 0, penalty.upper, penalty.lower)
    return jnp.abs(jnp.where(multipliers == 0, penalty.excess(c), c - limit))


def stiffest(last: Last) -> Array:
    """The largest penalty of each row under which a descent can be believed.

    It concerns the rows that a probe may touch. The scaling of the run can only lower it.
    """
    own, scaling, eps = last.scales, last.scaling, float(jnp.finfo(last.c.dtype).eps)
    size = jnp.maximum(own.terms, scaling.rows)
    most = own.of_f / own.terms / own.terms
    most = jnp.fmin(most, (own.of_f + scaling.slope) / size / size) / eps**_TOO_STIFF
    is_near = (last.multipliers != 0) | (to_limit(last.penalty, last.c) < eps**0.25 * size)
    return jnp.where(is_near & (most > 0), most, jnp.inf)


def bottom(dtype: Any) -> float:
    """A value below any that a bounded problem has."""
    return -(float(jnp.finfo(dtype).eps) ** -_BOTTOMLESS)


def plunges(last: Last) -> Array:
    """Whether the descent has fallen that far, and is still falling."""
    is_falling = last.has_grown | (last.status == code(Status.UNBOUNDED))
    return (last.fun < bottom(last.fun.dtype)) & is_falling


def is_feasible(last: Last) -> Array:
    """Whether every row holds to its noise."""
    allowed = tolerance(last.scales, shares(last.c.dtype)[1])
    return (jnp.abs(last.penalty.excess(last.c)) <= allowed).all()


def is_violated(last: Last) -> Array:
    """Whether some row misses by clearly more, in the scaling of the run too."""
    share = shares(last.c.dtype)[1]
    allowed = jnp.maximum(tolerance(last.scales, share), share * last.scaling.rows)
    return (jnp.abs(last.penalty.excess(last.c)) > _CLEARLY * allowed).any()


def status(last: Last) -> Array:
    """What the point proves, or `RUNNING` if nothing."""
    allowed = tolerance(last.scales, shares(last.c.dtype)[1])
    is_minimum = (last.status == code(Status.CONVERGED)) & ~last.has_grown
    is_complementary = (missed(last.penalty, last.c, last.multipliers) <= allowed).all()
    is_believed = (last.penalty.weights <= stiffest(last)).all()
    of_excess = jnp.equal(last.penalty.of_f, 0)  # whether the descent has minimised that alone
    is_solved = ~of_excess & is_minimum & is_complementary & is_believed
    is_low = last.fun < bottom(last.fun.dtype)
    is_unbounded = (plunges(last) | (of_excess & is_low)) & is_feasible(last)
    own = jnp.where(is_solved, code(Status.CONVERGED), np.int32(RUNNING))
    own = jnp.where(is_unbounded, code(Status.UNBOUNDED), own)
    return jnp.where(of_excess & is_minimum & is_violated(last), code(Status.INFEASIBLE), own)
