"""Turning a start, as the user typed it, into a tree of floating-point arrays, and back."""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Tree

_NUMBER = int | float | complex | np.number


class StaticParts(NamedTuple):
    """What a start holds besides its unknowns, which have None in those places."""

    structure: Any
    fixed: dict[int, Any]  # by the number of the leaf

    def around(self, unknowns: Tree) -> Any:
        """The user's tree, with these unknowns."""
        if not self.fixed:
            return unknowns
        free = iter(jax.tree.leaves(unknowns))
        count = self.structure.num_leaves
        return self.structure.unflatten(
            self.fixed[i] if i in self.fixed else next(free) for i in range(count)
        )


def as_unknowns(x0: Any, name: str = "x0") -> tuple[Tree, StaticParts]:
    """The unknowns of a start, as real or complex arrays, and the rest of it."""
    if isinstance(x0, list) and x0 and all(map(_is_plain_number, x0)):
        x0 = _stack(x0)
    with_paths, structure = jax.tree.flatten_with_path(x0)
    alone, fixed = len(with_paths) == 1, {}
    leaves: list[Array | None] = []
    for i, (path, leaf) in enumerate(with_paths):
        if hasattr(leaf, "to_numpy"):  # from pandas or xarray
            leaf = leaf.to_numpy()
        if not alone and _is_fixed(x0, path, leaf):
            fixed[i] = leaf
            leaves.append(None)
        else:
            mend = "if it is fixed, pass it through args"
            leaves.append(_as_leaf(leaf, name + jax.tree_util.keystr(path), alone, mend))
    if not any(leaf is not None and leaf.size for leaf in leaves):
        raise ValueError(f"{name} is empty. Pass at least one unknown, such as jnp.zeros(n).")
    return jax.tree.unflatten(structure, leaves), StaticParts(structure, fixed)


def partition(x: Any) -> tuple[Tree, StaticParts]:
    """The same for a point that a run has returned, whose unknowns are all floating arrays."""
    leaves, structure = jax.tree.flatten(x)
    fixed = {i: leaf for i, leaf in enumerate(leaves) if not _has_kind(leaf, jnp.inexact)}
    if not fixed:
        return x, StaticParts(structure, fixed)
    unknowns = (None if i in fixed else leaf for i, leaf in enumerate(leaves))
    return jax.tree.unflatten(structure, unknowns), StaticParts(structure, fixed)


def as_parameters(params: Tree) -> Tree:
    """An optimiser's parameters as arrays. Unlike a start, they keep their structure."""
    mend = "if it is fixed, leave it out with optax.partition or replace it with None"

    def as_array(path: Any, leaf: Any) -> Array:
        if isinstance(leaf, jax.ShapeDtypeStruct):
            leaf = jnp.zeros(leaf.shape, leaf.dtype, device=leaf.sharding)
        return _as_leaf(leaf, "params" + jax.tree_util.keystr(path), False, mend)

    return jax.tree.map_with_path(as_array, params)


def _is_fixed(root: Any, path: Any, leaf: Any) -> bool:
    if not _has_kind(leaf, jnp.number):
        return True
    if not _has_kind(leaf, jnp.integer):
        return False
    node, declared, in_model = root, "", False
    for key in path:
        in_model |= not isinstance(node, dict | list | tuple)
        if isinstance(key, jax.tree_util.GetAttrKey):
            annotations = (getattr(cls, "__annotations__", {}) for cls in type(node).__mro__)
            declared = next((str(a[key.name]) for a in annotations if key.name in a), "")
        children = jax.tree.leaves_with_path(node, is_leaf=lambda v, parent=node: v is not parent)
        node = next(child for (at,), child in children if at == key)
    # A number typed without its point is an unknown, unless its field says otherwise.
    says_int = bool(re.search(r"\bint\b", declared)) and not re.search(r"\bfloat\b", declared)
    return says_int or (in_model and not _is_plain_number(leaf))


def _has_kind(leaf: Any, kind: Any) -> bool:
    is_array = isinstance(leaf, Array | np.ndarray | _NUMBER) or hasattr(leaf, "__jax_array__")
    return is_array and bool(jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), kind))


def _is_plain_number(value: Any) -> bool:
    # A Python number that has passed through jit is a weakly typed scalar.
    if is_traced(value):
        return value.ndim == 0 and jax.typeof(value).weak_type
    return isinstance(value, _NUMBER) and not isinstance(value, bool)


def _stack(numbers: list[Any]) -> Any:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.array(numbers) if is_traced(*numbers) else np.array(numbers)


def _as_leaf(leaf: Any, path: str, alone: bool, mend: str) -> Array:
    if not _has_kind(leaf, jnp.number):
        kind = (
            f"has dtype {leaf.dtype}" if hasattr(leaf, "dtype") else f"is a {type(leaf).__name__}"
        )
        raise TypeError(f"{path} {kind}, but unknowns must be real or complex arrays; {mend}.")
    if _has_kind(leaf, jnp.integer):
        if not alone and (isinstance(leaf, np.number) or not _is_plain_number(leaf)):
            raise TypeError(
                f"{path} has the integer dtype {leaf.dtype}. Convert it with .astype(float) if it "
                f"is an unknown; {mend}."
            )
        return jnp.asarray(leaf, dtype=float)
    if isinstance(leaf, Array) and not jax.typeof(leaf).weak_type:
        return leaf
    array = jnp.asarray(leaf)
    return jnp.asarray(array, dtype=array.dtype)  # a weak type would not survive the loop
