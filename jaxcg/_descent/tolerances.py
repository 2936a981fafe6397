"""How small a change of `f` is too small to see, and how small too small to matter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree

# Two values of f closer than this many machine epsilons may differ by rounding alone.
ROUNDING_ULPS = 16
# Slopes see this far below the last bit of f, so an offset in f need not cost accuracy.
_BELOW_ROUNDING = 3e-3
# Cancellation, as in the residuals of a close fit, may leave f this many times √ε off.
_CANCELLATION = 4
# The coarsest arithmetic in use, bfloat16, rounds by this much.
_COARSEST = 2.0**-8
# A change of f is measured to a hundredth if it is this many times the noise.
_CLEAR_OF_NOISE = 100
# A machine epsilon above this is that of a 16-bit type.
_HALF_PRECISION = 1e-5


class Tolerances(NamedTuple):
    """Differences of `f`. None of them depends on the units of `x`."""

    negligible: Array  # a decrease that is not worth more steps
    rounding: Array  # what the rounding of f and of x can explain
    noise: Array  # that, or the noise that has been measured
    cancellation: Array  # within this, slopes are believed before values
    most_rounding: Array  # the most that is put down to the precision in use
    most_noise: Array  # the most that is put down to noise of any kind
    visible: Array  # a change that stands clear of the noise


def at(value: Array, sensitivity: Array, first: Array, noise: Array, eps: float) -> Tolerances:
    """For a run that has come from the value `first`, and has measured this `noise` in `f`."""
    size, fallen = jnp.abs(value), jnp.maximum(first - value, 0)
    # Where f and x both tend to 0 nothing rounds, and only the fall so far sets a scale. The cap
    # keeps a distant start from making it lax.
    floor = sensitivity + max(eps**2, 1e-24) * jnp.minimum(fallen, 1)
    floor = jnp.maximum(floor, jnp.finfo(floor.dtype).tiny)
    least = rounding(value, eps) + floor
    terms = jnp.minimum(size, fallen)  # the size of f, without any offset
    negligible = _BELOW_ROUNDING * eps * jnp.minimum(size, fallen + eps * size) + floor
    # Far from the origin, a change far above the floor would leave the quadratic region.
    visible = rounding(value, eps) / eps ** (1 / 3) + floor / eps ** (1 / 4)
    return Tolerances(
        negligible=negligible + noise / ROUNDING_ULPS,
        rounding=least,
        noise=jnp.maximum(least, noise),
        cancellation=jnp.maximum(least, noise) + _CANCELLATION * eps**0.5 * terms,
        most_rounding=_CANCELLATION * eps**0.5 * (size + sensitivity / eps) + rounding(fallen, eps),
        most_noise=_COARSEST * (terms + sensitivity / eps),
        visible=jnp.maximum(visible, _CLEAR_OF_NOISE * noise),
    )


def value_epsilon(fun: Array, x: Tree) -> float:
    """The machine epsilon of values. Single-precision unknowns make double ones no finer."""
    return max(vectors.epsilon(fun), min(vectors.epsilon(x), float(jnp.finfo(jnp.float32).eps)))


def allowed_for(sensitivity: Array, x: Tree) -> Array:
    """The part of it that counts as noise. Half precision has no last bit of `x` to give away."""
    return sensitivity if vectors.epsilon(x) < _HALF_PRECISION else sensitivity / 8


def rounding(value: Array, eps: float) -> Array:
    """How far rounding may have moved a value of this size."""
    # Half precision has too few bits to give up four of them.
    return (ROUNDING_ULPS if eps < _HALF_PRECISION else 2) * eps * jnp.abs(value)
