"""From a stored float32 state back to the doubles of its run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import doubles
from jaxcg._base.checks import is_traced
from jaxcg._constraints.records import ConstrainedState
from jaxcg._descent import tolerances
from jaxcg._descent.records import State
from jaxcg._parse import states
from jaxcg._parse.states import without_bits

_LAST_BIT, _TINY = float(np.finfo(np.float32).eps), float(np.finfo(np.float32).tiny)


def restored(start: Any) -> Any:
    """A start whose singles have been widened, with the doubles that they were rounded from.

    Those count only if they still belong to its point.
    """
    if not isinstance(start, State | ConstrainedState):
        return without_bits(start)  # an interior point is stored in doubles anyway
    state = without_bits(start)
    if start.doubles is None:
        return as_noisy_as_singles(state)

    def exact(bits: Any, leaf: Any) -> Any:
        return leaf if bits is None else doubles.from_bits(bits)

    xp: Any = jnp if is_traced(*jax.tree.leaves(start)) else np
    own = jax.tree.map(exact, start.doubles, state, is_leaf=lambda bits: bits is None)
    pairs = zip(jax.tree.leaves(own.x), jax.tree.leaves(state.x), strict=True)
    is_own = xp.stack([(abs(a - b) <= _LAST_BIT * abs(b) + _TINY).all() for a, b in pairs]).all()
    is_own &= states.descent_of(own).line.scale != 0  # a run in float32 has left zeros

    def chosen(double: Any, single: Any) -> Any:
        return double if double is single else xp.where(is_own, double, single)

    return jax.tree.map(chosen, own, as_noisy_as_singles(state))


def as_noisy_as_singles(state: Any) -> Any:
    """A widened state knows its value only to float32's rounding, until it has fallen further."""
    descent = states.descent_of(state)
    share = tolerances.relative_rounding(float(np.finfo(np.float32).eps))
    noise = descent.stalls.noise + share * abs(descent.fun).astype(float) + descent.sensitivity
    descent = descent._replace(stalls=descent.stalls._replace(noise=noise))
    return state._replace(descent=descent) if isinstance(state, ConstrainedState) else descent
