"""What the user would call each unknown."""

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
