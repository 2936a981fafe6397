"""The small leaves of a tree, joined end to end so that the solver handles them as one.

Each leaf costs a pass some twenty kernels, and XLA's compile time grows faster than their number.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# Up to this size a leaf costs less to copy than to handle on its own.
_SHORT_LEAF = 4096
_FEW_LEAVES = 8


class Bundle(NamedTuple):
    """A tree's entries, in fewer arrays."""

    arrays: list[Array]


@dataclasses.dataclass(frozen=True)
class Bundler:
    """Converts between trees like one model and their bundles."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]  # the leaves in each array of the bundle

    def join(self, tree: Any) -> Bundle:
        """The tree's bundle. Its leaves may have extra leading axes."""
        leaves = jax.tree.leaves(tree)

        def joined(group: tuple[int, ...]) -> Array:
            if len(group) == 1:
                return leaves[group[0]]
            rows = [lax.collapse(leaves[i], leaves[i].ndim - len(self.shapes[i])) for i in group]
            return jnp.concatenate(rows, axis=-1)

        return Bundle([*map(joined, self.groups)])

    def split(self, bundle: Bundle) -> Any:
        """The tree again."""
        leaves = {}
        for group, array in zip(self.groups, bundle.arrays, strict=True):
            if len(group) == 1:
                leaves[group[0]] = array
                continue
            parts = lax.split(array, [math.prod(self.shapes[i]) for i in group], array.ndim - 1)
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part.reshape(*array.shape[:-1], *self.shapes[i])
        return jax.tree.unflatten(self.structure, [leaves[i] for i in sorted(leaves)])

    def join_within(self, record: Any) -> Any:
        """The record with a bundle for each tree like the model that it holds."""

        def is_alike(node: Any) -> bool:
            return bool(jax.tree.structure(node) == self.structure)

        return jax.tree.map(lambda v: self.join(v) if is_alike(v) else v, record, is_leaf=is_alike)

    def split_within(self, record: Any) -> Any:
        """The record with a tree for each bundle that it holds."""
        return jax.tree.map(
            lambda v: self.split(v) if _is_bundle(v) else v, record, is_leaf=_is_bundle
        )


def bundler(model: Any, share: float = 0, apart: Sequence[int] = ()) -> Bundler | None:
    """The bundler for trees like `model`, unless there is nothing to join.

    It joins the short leaves, and those with no more than this share of all the entries, but
    for the leaves that must stay `apart`.
    """
    leaves, structure = jax.tree.flatten(model)
    if any(jax.export.is_symbolic_dim(v.size) for v in leaves):
        return None
    # Joining sharded leaves gathers them, and only explicit axes reveal which those are. Where
    # any might be, it is worth the risk only for short ones, and only when there are many.
    alone = jax.device_count() == 1
    if not alone and len(leaves) <= _FEW_LEAVES:
        return None
    longest = max(_SHORT_LEAF, share * sum(v.size for v in leaves) if alone else 0)
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        joins = i not in apart and leaf.size <= longest and not any(jax.typeof(leaf).sharding.spec)
        groups.setdefault(leaf.dtype.name if joins else i, []).append(i)
    if len(groups) == len(leaves):
        return None
    return Bundler(structure, tuple(v.shape for v in leaves), (*map(tuple, groups.values()),))


def _is_bundle(node: Any) -> bool:
    return isinstance(node, Bundle)
