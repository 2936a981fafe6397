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


def callback(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function(*arguments)` on the host, with an output `like` this.

    Each way it is one array of words. JAX spends long on each array of a callback, and XLA's thread
    would cut doubles, if x64 is on only in ours.
    """
    inputs, layout = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    structure: Any = jax.tree.structure(like)
    given, wanted = (
        [_Part(v.shape, v.dtype) for v in own] for own in (inputs, jax.tree.leaves(like))
    )

    def on_host(words: Any) -> np.ndarray:
        parts = zip(given, _split(np.array(words), given), strict=True)
        with np.errstate(all="ignore"):
            output = function(
                *for_host(jax.tree.unflatten(layout, (p.for_host(v) for p, v in parts)))
            )
            leaves = zip(wanted, structure.flatten_up_to(output), strict=True)
            arrays = [np.asarray(v, p.carrier).ravel().view(np.uint32) for p, v in leaves]
            return np.concatenate([np.zeros(0, np.uint32), *arrays])

    words = [
        lax.bitcast_convert_type(v.astype(p.carrier), np.uint32).ravel()
        for p, v in zip(given, inputs, strict=True)
    ]
    output = jax.ShapeDtypeStruct((sum(p.length for p in wanted),), np.uint32)
    output = jax.pure_callback(on_host, output, jnp.concatenate(words), vmap_method="sequential")
    parts = zip(wanted, _split(output, wanted), strict=True)
    return jax.tree.unflatten(structure, (p.for_device(v) for p, v in parts))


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


def _split(words: Any, parts: list[_Part]) -> list[Any]:
    ends = itertools.accumulate((p.length for p in parts), initial=0)
    return [words[a:b] for a, b in itertools.pairwise(ends)]
