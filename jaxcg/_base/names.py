"""What the user would call each unknown."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcg._base.vectors import Tree


def name_of(path: Any) -> str:
    """That of a leaf, such as `width`, `peak.area` or `x[0]`."""
    parts = (
        f"[{key.idx}]"
        if isinstance(key, jax.tree_util.SequenceKey)
        else "." + jax.tree_util.keystr((key,), simple=True)
        for key in path
    )
    name = "".join(parts)
    return name[1:] if name.startswith(".") else "x" + name


def names_in(x: Tree) -> Iterator[str]:
    """That of each entry, in the order of `ravel_pytree`."""
    for path, leaf in jax.tree.leaves_with_path(x):
        for index in np.ndindex(np.shape(leaf)):
            yield name_of(path) + (str(list(index)) if index else "")


@dataclasses.dataclass(frozen=True)
class Order:
    """That of `typed_order`. All are equal, so that it does not make two results' trees differ."""

    names: tuple[str, ...] = dataclasses.field(default=(), compare=False)


def typed_order(x0: Any, path: tuple[Any, ...] = ()) -> tuple[str, ...]:
    """The names of the leaves in the order that the user has typed. JAX sorts a dict's keys."""
    if jax.tree_util.all_leaves([x0]):
        return (name_of(path),)
    children = jax.tree.leaves_with_path(x0, is_leaf=lambda v: v is not x0)
    if isinstance(x0, dict):
        children = [((jax.tree_util.DictKey(key),), v) for key, v in x0.items()]
    return tuple(name for key, v in children for name in typed_order(v, (*path, *key)))
