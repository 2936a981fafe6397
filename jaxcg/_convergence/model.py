"""The short check of a run that has a model, such as Gauss-Newton's: one probe of that model.

Where `J` has full rank, the decrease that the model predicts depends on no scaling. But large
residuals add curvature that it lacks, and can make a saddle. So it is believed only if it predicts
the gradient over a step in a pseudo-random direction. Otherwise the whole check follows.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree
from jaxcg._preconditioner.preconditioner import Learned

# The gradient may miss by this share of the probe's least coordinate. A saddle misses by far more.
_AGREES = 0.1


def step(preconditioner: Any, learned: Learned, x: Tree) -> Tree:
    """The probe."""
    return preconditioner.coloured(learned, _coordinates(learned), x)


def agrees(preconditioner: Any, learned: Learned, y: Tree) -> Array:
    """Whether the gradient has changed over it by the `y` that the model predicts."""
    miss = preconditioner.whitened(learned, y) - _coordinates(learned)
    miss /= learned.memory.probe
    return vectors.dot(miss, miss) < _AGREES**2


def _coordinates(learned: Learned) -> Array:
    """An unknown that a bound holds has a row of zeros, and takes no part."""
    used = jnp.sign(jnp.abs(learned.memory.root).max(1))
    return learned.memory.probe * used * vectors.scrambled(used)
