"""How small a change of `f` is too small to matter, and how small too small to see."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree
from jaxcg.methods._record import ROUNDING_ULPS


class Yardstick(NamedTuple):
    """What values are measured against. None of it depends on the units of `x` or its origin."""

    negligible: Array  # a gain that is not worth more steps
    noise: Array  # a difference that values cannot show
    blur: Array  # a difference in which slopes are believed before values
    doubt: Array  # the most that is put down to noise when a promised gain fails to appear
    visible: Array  # a rise that stands well clear of the noise, for an audit to probe at
    most_noise: Array  # roughness beyond this is not accepted as noise
    ceiling: Array  # the value that no iterate may exceed


def of(first: Array, best: Array, grain: Array, roughness: Array, eps: float) -> Yardstick:
    """For a run that has come from the value `first` to `best`.

    Args:
        first: The value at the start.
        best: The value at the best point.
        grain: What the rounding of `x` changes `f` by.
        roughness: The noise that searches have come across.
        eps: The machine epsilon of values.
    """
    size, fallen = jnp.abs(best), jnp.maximum(first - best, 0)
    # Where f and x both tend to 0 nothing rounds, and only the fall so far sets a scale. The cap
    # keeps a distant start from making it lax.
    floor = grain + max(eps**2, 1e-24) * jnp.minimum(fallen, 1)
    noise = jnp.maximum(rounding(best, eps) + floor, roughness)
    return Yardstick(
        # Slopes see far below the rounding of f, so an offset in f need not cost accuracy.
        negligible=3e-3 * eps * jnp.minimum(size, fallen + eps * size) + floor + roughness / 16,
        noise=noise,
        # Cancellation inside f, as in the residuals of a close fit, is far above its last rounding.
        blur=noise + 4 * eps**0.5 * jnp.minimum(size, fallen),
        doubt=noise + eps**0.5 * size + eps**1.5 * fallen,
        visible=eps ** (-1 / 3) * noise + eps * jnp.minimum(fallen, 1),
        most_noise=eps**0.5 * size + rounding(fallen, eps),
        ceiling=first + rounding(first, eps),
    )


def value_epsilon(fun: Array, x: Tree) -> float:
    """The machine epsilon of values. Single-precision unknowns make double ones no finer."""
    return max(vectors.epsilon(fun), min(vectors.epsilon(x), float(jnp.finfo(jnp.float32).eps)))


def rounding(value: Array, eps: float) -> Array:
    """How far rounding may have moved a value of this size."""
    # Half precision has too few bits to give up four of them.
    return (ROUNDING_ULPS if eps < 1e-5 else 2) * eps * jnp.abs(value)
