"""Turning a start, as the user typed it, into a tree of floating-point arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Tree

_NUMBER = int | float | complex | np.number


def as_unknowns(x0: Any, name: str = "x0") -> Tree:
    """`x0` with floating-point or complex array leaves, or an error that names the leaf."""
    if isinstance(x0, list) and x0 and all(map(_is_plain_number, x0)):
        x0 = _stack(x0)
    with_paths, structure = jax.tree.flatten_with_path(x0)
    alone = len(with_paths) == 1
    leaves = [_as_leaf(leaf, name + jax.tree_util.keystr(path), alone) for path, leaf in with_paths]
    if not any(leaf.size for leaf in leaves):
        raise ValueError(f"{name} is empty. Pass at least one unknown, such as jnp.zeros(n).")
    return jax.tree.unflatten(structure, leaves)


def as_parameters(params: Tree) -> Tree:
    """An optimiser's parameters as arrays. Unlike a start, they keep their structure."""
    return jax.tree.map_with_path(
        lambda path, leaf: _as_leaf(leaf, "params" + jax.tree_util.keystr(path), False), params
    )


def _is_plain_number(value: Any) -> bool:
    # A Python number that has passed through jit is a weakly typed scalar.
    if is_traced(value):
        return value.ndim == 0 and jax.typeof(value).weak_type
    return isinstance(value, _NUMBER) and not isinstance(value, bool)


def _stack(numbers: list[Any]) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.array(numbers) if is_traced(*numbers) else np.array(numbers)


def _as_leaf(leaf: Any, path: str, alone: bool) -> Array:
    is_array = isinstance(leaf, Array | np.ndarray | _NUMBER) or hasattr(leaf, "__jax_array__")
    dtype = getattr(leaf, "dtype", type(leaf))
    if not is_array or not jnp.issubdtype(dtype, jnp.number):
        kind = f"has dtype {dtype}" if hasattr(leaf, "dtype") else f"is a {type(leaf).__name__}"
        raise TypeError(
            f"{path} {kind}, but unknowns must be real or complex arrays. Pass fixed data through "
            "args, or replace the leaf with None."
        )
    if jnp.issubdtype(dtype, jnp.integer):
        if not alone and (isinstance(leaf, np.number) or not _is_plain_number(leaf)):
            raise TypeError(
                f"{path} has the integer dtype {dtype}. Convert it with .astype(float) if it is "
                "an unknown; if it is fixed, pass it through args."
            )
        return jnp.asarray(leaf, dtype=float)
    if isinstance(leaf, Array) and not jax.typeof(leaf).weak_type:
        return leaf
    array = jnp.asarray(leaf)
    return jnp.asarray(array, dtype=array.dtype)  # a weak type would not survive the loop
