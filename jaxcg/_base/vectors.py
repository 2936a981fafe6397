"""Vector algebra on pytrees, leaf by leaf, for mixed real and complex dtypes.

`optax.tree.vdot` and `add_scale` promote across leaves, which changes a mixed tree's
dtypes and fails under strict promotion. The versions here cast instead.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcg._base import bundle, xla
from jaxcg._base.checks import is_traced

Tree = Any


def widen(tree: Tree) -> Tree:
    """Half-precision leaves as float32, in which the solver does its arithmetic."""
    return jax.tree.map(lambda v: v.astype(jnp.float32) if v.dtype.itemsize < 4 else v, tree)


def cast_like(tree: Tree, like: Tree) -> Tree:
    """Each leaf in the dtype of its counterpart."""
    return jax.tree.map(lambda v, model: v.astype(model.dtype), tree, like)


def zeros_like(tree: Tree) -> Tree:
    """Zeros, sharded like the tree. `jnp.zeros_like` forgets explicit axes unless a mesh is set."""
    return jax.tree.map(lambda v: _placed_like(jnp.zeros_like(v), v), tree)


def ones_like(tree: Tree) -> Tree:
    """A 1 for each real unknown, sharded like the tree."""
    return entrywise(lambda v: _placed_like(jnp.ones_like(v), v), tree)


def _placed_like(new: Array, model: Array) -> Array:
    return jnp.where(False, model, new) if any(jax.typeof(model).sharding.spec) else new


def unshared(tree: Tree) -> Tree:
    """A buffer for each leaf: one that two leaves share cannot be donated."""
    return jax.tree.map(jnp.copy, tree)


def scalar_dtype(tree: Tree) -> np.dtype:
    """The dtype of inner products: the widest real one in the tree, at least float32."""
    double = any(jnp.finfo(v.dtype).bits == 64 for v in jax.tree.leaves(tree))
    return np.dtype(np.float64 if double else np.float32)


def epsilon(tree: Tree) -> float:
    """The machine epsilon of the coarsest leaf."""
    return max(float(jnp.finfo(v.dtype).eps) for v in jax.tree.leaves(tree))


def dimension(tree: Tree) -> int:
    """The number of real unknowns."""
    return sum(v.size * (2 if jnp.iscomplexobj(v) else 1) for v in jax.tree.leaves(tree))


def count(tree: Tree, dtype: Any) -> Array:
    """`dimension` as an array, which also serves when `jax.export` leaves it open."""
    n = dimension(tree)
    return jnp.asarray(n if jax.export.is_symbolic_dim(n) else min(n, 2**31 - 1)).astype(dtype)


def number(value: ArrayLike, dtype: Any) -> Any:
    """A scalar that mixes with arrays of this dtype. Python's own need no operation for that."""
    return value if type(value) in (int, float) else jnp.asarray(value).astype(dtype)


def clip(v: Array, low: Any, high: Any) -> Array:
    """`jnp.clip` between two scalars, as a single operation."""
    low, high = (np.asarray(end, v.dtype) if type(end) is float else end for end in (low, high))
    return lax.clamp(low, v, high)


def combine(*terms: tuple[ArrayLike, Tree]) -> Tree:
    """`a·u + b·v + …` for the terms `(a, u), (b, v), …`, keeping each leaf's dtype."""
    weights, trees = zip(*terms, strict=True)

    def scaled(weight: ArrayLike, v: Array) -> Array:
        if isinstance(weight, int) and abs(weight) == 1:
            return v if weight == 1 else -v
        return number(weight, v.dtype) * v

    def on_leaf(*leaves: Array) -> Array:
        return functools.reduce(operator.add, map(scaled, weights, leaves))

    return jax.tree.map(on_leaf, *trees)


def entrywise(
    function: Callable[..., Array], *trees: Tree, scalars: Sequence[ArrayLike] = ()
) -> Tree:
    """`function(*entries, *scalars)` for each real unknown: a complex entry is two."""

    def on_leaf(*leaves: Array) -> Array:
        if jnp.iscomplexobj(leaves[0]):
            real, imag = (on_leaf(*map(part, leaves)) for part in (jnp.real, jnp.imag))
            return lax.complex(real, imag)
        return function(*leaves, *(jnp.asarray(v).astype(leaves[0].dtype) for v in scalars))

    return jax.tree.map(on_leaf, *trees)


def subtract(a: Tree, b: Tree) -> Tree:
    """`a − b`."""
    return jax.tree.map(operator.sub, a, b)


def measure(
    pairs: Sequence[tuple[Tree, Tree]], trees: Sequence[Tree]
) -> tuple[list[Array], list[Array]]:
    """The real inner product of each pair and the maximum norm of each tree, in one sweep."""
    dtype = scalar_dtype([*pairs, *trees])
    terms = [jax.tree.map(real_product, a, b) for a, b in pairs]
    terms += [jax.tree.map(jnp.abs, tree) for tree in trees]
    leaves = zip(*map(jax.tree.leaves, terms), strict=True)
    by_leaf = [xla.reduce(arrays[: len(pairs)], arrays[len(pairs) :]) for arrays in leaves]
    combined = [
        _across_leaves(jnp.sum if i < len(pairs) else jnp.max, values, dtype)
        for i, values in enumerate(zip(*by_leaf, strict=True))
    ]
    return combined[: len(pairs)], combined[len(pairs) :]


def dots(*pairs: tuple[Tree, Tree]) -> list[Array]:
    """The real inner product of each pair of trees."""
    return measure(pairs, [])[0]


def dot(a: Tree, b: Tree) -> Array:
    """The real inner product of two trees."""
    return dots((a, b))[0]


def largest(tree: Tree) -> Array:
    """The maximum norm."""
    return measure([], [tree])[1][0]


def norm(tree: Tree, order: ArrayLike = 2) -> Array:
    """The `order`-norm, safe from overflow and underflow of the powers."""
    # XLA would repeat the maximum over all the leaves in the kernel of each.
    bundler = bundle.bundler(tree)
    tree = tree if bundler is None else bundler.join(tree)
    top = largest(tree)
    divisor = jnp.where(top > 0, top, 1)

    def power_sum(v: Array) -> Array:
        share = jnp.abs(v).astype(top.dtype) / divisor
        return jnp.sum(share**order)

    sums = [power_sum(v) for v in jax.tree.leaves(tree)]
    return top * _across_leaves(jnp.sum, sums, top.dtype) ** (1 / order)


def scrambled(like: Tree) -> Tree:
    """Fixed pseudo-random entries of either sign, between 1 and 2 in size."""

    def draw(v: Array, seed: int) -> Array:
        # A short leaf's are constants, which cost nothing to compile.
        xp: Any = np if xla.is_at_most(v.size, xla.LIBRARY_SIZE) else jnp
        bits = xp.full((1,) * (v.ndim + 1), seed * 0x85EBCA6B % 2**32, np.uint32)
        for axis, length in enumerate(v.shape, 1):
            shape = [length if i == axis else 1 for i in range(bits.ndim)]
            bits = (bits + xp.arange(length, dtype=np.uint32).reshape(shape)) * np.uint32(
                0x9E3779B1
            )
        # The sizes step by the golden ratio, so that no two are alike. The signs are a hash.
        size, mixed = 1 + bits.astype(v.dtype) / 2.0**32, (bits ^ (bits >> 15)) * bits
        return _placed_like(jnp.asarray(xp.where(mixed >> 31 == 0, size, -size)[0]), v)

    seeds = itertools.count(1)
    return entrywise(lambda v: draw(v, next(seeds)), like)


def random_like(tree: Tree, seed: Array | int = 0) -> Tree:
    """Normal entries, sharded like the tree."""
    return optax.tree.add(zeros_like(tree), optax.tree.random_like(jax.random.key(seed), tree))


def real_product(a: Array, b: Array) -> Array:
    """The terms of the real inner product."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def _across_leaves(
    reduce: Callable[[Array], Array], values: Sequence[Array], dtype: np.dtype
) -> Array:
    cast = [value.astype(dtype) for value in values]
    return cast[0] if len(cast) == 1 else reduce(jnp.stack(cast))


def without_derivatives(tree: Any) -> Any:
    """`lax.stop_gradient` for a tree that may also hold references."""
    return jax.tree.map(lambda v: lax.stop_gradient(v) if _may_vary(v) else v, tree)


def _may_vary(leaf: Any) -> bool:
    return is_traced(leaf) and not isinstance(leaf, jax.Ref)
