"""The short check of a run that has a model, such as Gauss-Newton's: probes of that model.

Where `J` has full rank, the decrease that the model predicts depends on no scaling. But large
residuals add curvature that it lacks, and can make a saddle. So it must predict the gradient over a
step in a pseudo-random direction. What it misses is the next step, as in the power method. That
dies away unless the missing curvature is as large as the model's. Then the whole check follows.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree
from jaxcg._preconditioner.preconditioner import Learned

# The gradient may miss by this share of the probe's least coordinate. A saddle misses by far more.
_AGREES = 0.1
# The probes go on while each misses by less than this share of the last.
_DYING = 0.7


def first(learned: Learned) -> Array:
    """The coordinates of the first probe. An unknown that a bound holds takes no part."""
    used = jnp.sign(jnp.abs(learned.memory.root).max(1))
    return used * vectors.scrambled(used)


def step(preconditioner: Any, learned: Learned, z: Array, x: Tree) -> Tree:
    """The probe with these coordinates."""
    return preconditioner.coloured(learned, _length(learned, z) * z, x)


def missed(preconditioner: Any, learned: Learned, z: Array, y: Tree) -> Array:
    """The part of the gradient's change `y` over that probe that the model has not predicted."""
    return preconditioner.whitened(learned, y) / _length(learned, z) - z


def has_died(miss: Array) -> Array:
    """Whether the model is right."""
    return vectors.dot(miss, miss) < _AGREES**2


def is_dying(miss: Array, z: Array) -> Array:
    """Whether a few more probes will show that."""
    return vectors.dot(miss, miss) < _DYING**2 * vectors.dot(z, z)


def _length(learned: Learned, z: Array) -> Array:
    return learned.memory.probe / vectors.largest(z)
