"""The option `dtype=`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import doubles
from jaxcg._base.vectors import Tree
from jaxcg._tracing import scope

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def checked(dtype: Any, x: Tree) -> np.dtype | None:
    """The real dtype that `dtype=` asks for."""
    if dtype is None:
        return None
    try:
        wanted = jnp.finfo(dtype).dtype
    except (TypeError, ValueError):
        wanted = None
    if wanted is None or wanted not in (SINGLE, DOUBLE):
        raise ValueError(f"dtype must be jnp.float32, jnp.float64 or None; got {dtype!r}.")
    own = real_dtypes(x)
    if wanted == DOUBLE and own not in ({SINGLE}, {DOUBLE}):
        raise ValueError(
            "dtype=jnp.float64 needs a start that is all float32 or all float64, but x0 has "
            f"{', '.join(sorted(map(str, own)))}. Convert it with astype, or leave out dtype."
        )
    return wanted


def real_dtypes(x: Tree) -> set[np.dtype]:
    return {jnp.finfo(v.dtype).dtype for v in jax.tree.leaves(x)}


def in_singles(x: Tree) -> Tree:
    """The unknowns, with none wider than float32."""
    return jax.tree.map(lambda v: scope.cast(v, doubles.NARROWER.get(v.dtype, v.dtype)), x)
