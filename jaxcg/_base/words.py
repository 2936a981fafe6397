"""Arrays between the device and NumPy code on the host."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def for_host(tree: Any) -> Any:
    """The host works in doubles, and with Python's scalars."""

    def on_leaf(leaf: Any) -> Any:
        v = np.asarray(leaf)
        v = v.astype(float, copy=False) if v.dtype.kind == "f" else v
        return v if v.shape else v[()] if v.dtype.kind == "f" else v.item()

    return jax.tree.map(on_leaf, tree)


def typed(tree: Any, like: Any) -> Any:
    """The host's values as NumPy arrays of these types."""
    with np.errstate(all="ignore"):
        return jax.tree.map(lambda model, v: np.asarray(v, model.dtype), like, tree)


class Layout:
    """A tree of arrays with these types, as one array of words.

    JAX spends long on each array of a callback, and XLA's thread would cut doubles, if x64 is on
    only in ours.
    """

    def __init__(self, like: Any) -> None:
        self.structure: Any = jax.tree.structure(like)
        self.parts = [_Part(v.shape, v.dtype) for v in jax.tree.leaves(like)]
        self.ends = [*itertools.accumulate((p.length for p in self.parts), initial=0)]
        self.length = self.ends[-1]

    def from_device(self, tree: Any) -> Array:
        """The words."""
        pairs = zip(self.parts, jax.tree.leaves(tree), strict=True)
        words = [lax.bitcast_convert_type(v.astype(p.carrier), np.uint32).ravel() for p, v in pairs]
        return jnp.concatenate([jnp.zeros(0, np.uint32), *words])

    def from_host(self, tree: Any, length: int) -> np.ndarray:
        """The words, with zeros up to this length."""
        words, leaves = np.zeros(length, np.uint32), self.structure.flatten_up_to(tree)
        with np.errstate(all="ignore"):
            for part, first, v in zip(self.parts, self.ends, leaves, strict=False):
                own = np.asarray(v, part.carrier).ravel().view(np.uint32)
                words[first : first + part.length] = own
        return words

    def to_device(self, words: Array) -> Any:
        """The tree."""
        return self._tree(_Part.for_device, words)

    def to_host(self, words: Any) -> Any:
        """The tree, as `for_host` gives it."""
        return for_host(self._tree(_Part.for_host, np.array(words)))

    def _tree(self, convert: Callable[..., Any], words: Any) -> Any:
        pairs = zip(self.parts, self.ends, strict=False)
        return self.structure.unflatten(convert(p, words[a : a + p.length]) for p, a in pairs)


class _Part:
    """An array among the words."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.carrier = self.dtype if self.dtype.kind == "f" else np.dtype(np.int32)
        self.length = math.prod(shape) * self.carrier.itemsize // 4

    def for_host(self, words: np.ndarray) -> np.ndarray:
        return np.require(words.view(self.carrier), self.dtype, "A").reshape(self.shape)

    def for_device(self, words: Array) -> Array:
        pairs = words.reshape(self.shape + (2,) * (self.carrier.itemsize == 8))
        return lax.bitcast_convert_type(pairs, self.carrier).astype(self.dtype)
