"""A tree's small leaves, joined into one array for each dtype. A call costs time for each array."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

# A longer leaf costs more to copy than to pass.
_LONGEST = 4096
_MOST_PACKINGS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Packing:
    """Converts between trees like one model and their arrays, which may be NumPy's or JAX's."""

    structure: Any
    types: tuple[tuple[tuple[int, ...], Any], ...]  # the shape and the dtype of each leaf
    # For each array its dtype, and the number and the place of each leaf in it.
    groups: tuple[tuple[Any, list[tuple[int, slice]]], ...]

    def pack(self, tree: Any, xp: Any) -> list[Any]:
        """With the array module `xp`."""
        leaves = jax.tree.leaves(tree)
        return [
            xp.concatenate([xp.asarray(leaves[i], dtype).ravel() for i, _ in group])
            for dtype, group in self.groups
        ]

    def unpack(self, arrays: list[Any]) -> Any:
        """The tree again."""
        leaves: list[Any] = [None] * len(self.types)
        for (_, group), array in zip(self.groups, arrays, strict=True):
            for i, place in group:
                shape, dtype = self.types[i]
                leaves[i] = array[place].reshape(shape).astype(dtype)
        return jax.tree.unflatten(self.structure, leaves)


def packing_of(model: Any) -> Packing:
    """That of trees like this one. Its first leaves lead the first array."""
    leaves, structure = jax.tree.flatten(model)
    return _packing(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


@functools.lru_cache(_MOST_PACKINGS)
def _packing(structure: Any, types: tuple[Any, ...]) -> Packing:
    groups: dict[Any, list[tuple[int, slice]]] = {}
    for i, (shape, dtype) in enumerate(types):
        size = math.prod(shape)
        group = groups.setdefault((_stored_as(dtype), i if size > _LONGEST else None), [])
        first = group[-1][1].stop if group else 0
        group.append((i, slice(first, first + size)))
    return Packing(structure, types, tuple((key[0], group) for key, group in groups.items()))


def _stored_as(dtype: Any) -> np.dtype:
    return np.dtype(np.int32 if dtype == np.bool_ else dtype)
