"""Doubles in a program whose x64 is off. There each is its float32, with its bits beside it.

The arrays may be NumPy's, so that a plain call compiles none of this.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg._base.checks import is_traced

WIDER = {
    np.dtype(np.float32): np.dtype(np.float64),
    np.dtype(np.complex64): np.dtype(np.complex128),
}
NARROWER = {wide: narrow for narrow, wide in WIDER.items()}


class Double(NamedTuple):
    """An array of doubles, as two of 32 bits."""

    rounded: Any  # which has any derivative
    bits: Any  # with a last axis of two words, or of four if it is complex


def retyped(aval: Any, dtypes: dict[Any, Any]) -> Any:
    """JAX's type, with its dtype looked up in `WIDER` or `NARROWER`."""
    dtype = getattr(aval, "dtype", None)
    return aval.update(dtype=dtypes[dtype]) if dtype in dtypes else aval


def widened(tree: Any) -> Any:
    """The tree with doubles for its singles and for each `Double`. Tracers need x64.

    Other arrays become copies of NumPy's: JAX would find its float32 copy of the user's own.
    """

    def on_leaf(v: Any) -> Any:
        if isinstance(v, Double):
            return from_bits(v.bits)
        if (dtype := getattr(v, "dtype", None)) not in WIDER and dtype not in NARROWER:
            return v
        dtype = WIDER.get(dtype, dtype)
        return v.astype(dtype) if is_traced(v) else np.array(v, dtype)

    return jax.tree.map(on_leaf, tree, is_leaf=_is_double)


def split(tree: Any) -> Any:
    """The tree with a `Double` for each array of doubles."""

    def on_leaf(v: Any) -> Any:
        if getattr(v, "dtype", None) not in NARROWER:
            return v
        v = v if is_traced(v) else np.asarray(v)
        return Double(nearest(v), _bits_of(v))

    return jax.tree.map(on_leaf, tree)


def rounded(tree: Any) -> Any:
    """The tree with the float32 of each `Double`."""
    return jax.tree.map(lambda v: v.rounded if _is_double(v) else v, tree, is_leaf=_is_double)


def bits(tree: Any) -> Any:
    """The tree with the bits of each `Double`, and None for its other leaves."""
    return jax.tree.map(lambda v: v.bits if _is_double(v) else None, tree, is_leaf=_is_double)


def zero_bits(tree: Any) -> Any:
    """Zeros with the types of the `bits` of a tree whose singles were doubles."""

    def on_leaf(v: Any) -> Any:
        if getattr(v, "dtype", None) not in WIDER:
            return None
        xp: Any = jnp if is_traced(v) else np
        return xp.stack([xp.zeros_like(v, np.uint32)] * (v.dtype.itemsize // 2), -1)

    return jax.tree.map(on_leaf, tree)


def nearest(v: Any) -> Any:
    """The nearest float32, which for a finite double is finite."""
    xp, dtype, top = v.__array_namespace__(), NARROWER[v.dtype], float(np.finfo(np.float32).max)
    if v.dtype.kind == "f":
        v = xp.where(xp.isinf(v), v, xp.clip(v, -top, top))
    with np.errstate(over="ignore"):
        return v.astype(dtype)


def from_bits(words: Any) -> Any:
    """The doubles with these bits."""
    is_complex = words.shape[-1] == 4
    if not is_traced(words):
        return np.array(words, order="C").view(complex if is_complex else float)[..., 0]
    if is_complex:
        return lax.complex(*map(from_bits, jnp.split(words, 2, -1)))
    return lax.bitcast_convert_type(words, np.float64)


def _bits_of(v: Any) -> Any:
    if not is_traced(v):
        return np.array(v[..., None], order="C").view(np.uint32)
    if v.dtype.kind == "c":
        return jnp.concatenate([_bits_of(v.real), _bits_of(v.imag)], -1)
    return lax.bitcast_convert_type(v, np.uint32)


def _is_double(node: Any) -> bool:
    return isinstance(node, Double)


def has_x64() -> bool:
    """The present setting."""
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
