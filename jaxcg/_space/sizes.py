"""The size of an unknown, for steps, scalings and tolerances alike.

Its value is a good guess for a rate or a length. It is none for an unknown that passes through 0,
for the 1e-17 that a solve has left behind, or for a start of 1e-10 that was meant as 0. There its
*reach* tells more: how far it must move to change a function by that function's own size. But an
unknown that has next to no effect, as on a plateau, has a vast reach. So the caller limits that.
"""

import jax.numpy as jnp
from jax import Array

# A value below this share of its reach says nothing of a size.
NEGLIGIBLE = 1e-3


def of(value: Array, reach: Array, most: Array | float) -> Array:
    """The value, or else the reach, of which at `most` so much counts."""
    return jnp.maximum(value, jnp.fmin(reach, most))


def at_start(value: Array, reach: Array, most: Array | float) -> Array:
    """With no earlier size to go by, only a value that is as good as 0 gives way."""
    return jnp.where(is_as_zero(value, reach), of(value, reach, most), value)


def is_as_zero(value: Array, reach: Array) -> Array:
    """Whether it is negligible beside its reach, and beside 1 too."""
    return value < NEGLIGIBLE * jnp.fmin(reach, 1)
