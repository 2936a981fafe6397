"""How small a change of `f` is too small to see, and how small too small to matter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree
from jaxcg._descent.records import Plan, State

# Two values of f closer than this many machine epsilons may differ by rounding alone. Half
# precision has too few bits to give up four of them.
_ROUNDING_ULPS, _ROUNDING_ULPS_IF_HALF = 16, 2
# Slopes see this far below the last bit of f, so an offset in f need not cost accuracy.
_BELOW_ROUNDING = 3e-3
# Cancellation, as in the residuals of a close fit, may leave f this many times √ε off.
_CANCELLATION = 4
# The coarsest arithmetic in use, bfloat16, rounds by this much.
_COARSEST = 2.0**-8
# A machine epsilon above this is that of a 16-bit type.
_HALF_PRECISION = 1e-5


class Tolerances(NamedTuple):
    """Differences of `f`. None of them depends on the units of `x`."""

    fallen: Array  # since the start
    span: Array  # that, and the size of f
    rounding: Array  # what the rounding of f and of x can explain
    noise: Array  # that, or the noise that has been measured
    cancellation: Array  # within this, slopes are believed before values
    most_noise: Array  # no more than this is ever put down to noise
    negligible: Array  # a decrease that is not worth a step, were x not rounded


def at(
    value: Array, sensitivity: Array, fallen: Array, noise: Array, eps: float, flat: bool = True
) -> Tolerances:
    """For a run that has `fallen` by so much, and has measured this `noise` in `f`."""
    size = jnp.abs(value)
    terms = jnp.minimum(size, fallen)
    # Where f and x both tend to 0 nothing rounds, and only the fall so far sets a scale. The cap
    # keeps a distant start from making it lax. Only in a `flat` space can x tend to 0.
    floor: Array | float = float(jnp.finfo(size.dtype).tiny)
    if flat:
        floor += max(eps**2, 1e-24) * jnp.minimum(fallen, 1)
    rounding = relative_rounding(eps) * size + sensitivity + floor
    level = jnp.maximum(rounding, noise)
    return Tolerances(
        fallen=fallen,
        span=fallen + size,
        rounding=rounding,
        noise=level,
        cancellation=level + relative_cancellation(eps) * terms,
        # A value near 0 may be a difference of terms as large as the fall so far.
        most_noise=_COARSEST * (terms + sensitivity / eps) + relative_rounding(eps) * fallen,
        negligible=_BELOW_ROUNDING * eps * (terms + eps * size) + floor + noise / _ROUNDING_ULPS,
    )


def of(plan: Plan, state: State) -> Tolerances:
    """Those at a run's best point."""
    value, noise = state.fun.astype(state.gnorm.dtype), state.stalls.noise
    fallen = jnp.abs(state.progress.first_value - value)
    if (known := plan.cancellation) is not None:
        fallen, noise = fallen + known.terms, jnp.fmax(noise, known.noise)
    flat = not plan.space.curved_leaves()
    return at(value, sensitivity_of(state), fallen, noise, epsilon_of(state), flat)


def sensitivity_of(state: State) -> Array:
    """The part of it that counts as noise. Half precision has no last bit of `x` to give away."""
    is_half = vectors.epsilon(state.x) > _HALF_PRECISION
    return state.sensitivity / 8 if is_half else state.sensitivity


def epsilon_of(state: State) -> float:
    """The machine epsilon of a run's values."""
    return value_epsilon(state.fun, state.x)


def value_epsilon(fun: Array, x: Tree) -> float:
    """The machine epsilon of values. Single-precision unknowns make double ones no finer."""
    return max(vectors.epsilon(fun), min(vectors.epsilon(x), float(jnp.finfo(jnp.float32).eps)))


def relative_rounding(eps: float) -> float:
    """The share by which rounding may have moved a value."""
    return eps * (_ROUNDING_ULPS if eps < _HALF_PRECISION else _ROUNDING_ULPS_IF_HALF)


def relative_cancellation(eps: float) -> float:
    """The share by which cancellation may have moved it."""
    return _CANCELLATION * eps**0.5
