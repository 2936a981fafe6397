"""Putting arrays from the host on a device."""

from typing import Any

import jax
import numpy as np

_copied = jax.jit(lambda arrays: arrays)  # twenty times as quick as `jax.device_put`


def as_jax(tree: Any) -> Any:
    """With JAX's arrays for NumPy's, and one for each that occurs twice."""
    leaves, structure = jax.tree.flatten(tree)
    distinct = {id(v): v for v in leaves if isinstance(v, np.ndarray | np.generic)}
    with jax.disable_jit(False):
        placed = dict(zip(distinct, _copied([*distinct.values()]), strict=True))
    return jax.tree.unflatten(structure, [placed.get(id(v), v) for v in leaves])


def beside(tree: Any, x: Any) -> Any:
    """The tree on the device that `x` has been put on, if on any."""
    leaf = jax.tree.leaves(x)[0]
    return jax.device_put(tree, *leaf.devices()) if getattr(leaf, "committed", False) else tree
