"""Inside `jax.shard_map`, a value's type tells the axes along which devices may differ in it."""

from typing import Any

import jax
from jax import lax


def varying(tree: Any) -> frozenset[str]:
    """The axes along which any leaf varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    typed = (v for v in jax.tree.leaves(tree) if isinstance(v, jax.Array | jax.ShapeDtypeStruct))
    return frozenset().union(*(jax.typeof(v).manual_axis_type.varying for v in typed))


def vary(tree: Any, axes: frozenset[str]) -> Any:
    """The tree with every leaf varying along these axes, as what a loop carries must."""

    def on_leaf(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(on_leaf, tree) if axes else tree


def automatically(function: Any, first: Any, *rest: Any) -> Any:
    """`function(first, *rest)`, with XLA to shard what explicit axes would need annotations for.

    Its result is like `first`, or is small.
    """
    sharding = jax.typeof(first).sharding
    if not any(sharding.spec):
        return function(first, *rest)
    plain = (jax.ShapeDtypeStruct(v.shape, v.dtype) for v in (first, *rest))
    is_alike = jax.eval_shape(lambda *v: function(*v), *plain).shape == first.shape
    placed = sharding if is_alike else sharding.update(spec=jax.P())
    return jax.sharding.auto_axes(lambda *v: function(*v), out_sharding=placed)(first, *rest)


def while_loop(goes_on: Any, advance: Any, first: Any, like: Any = None) -> Any:
    """`lax.while_loop`, with all of its state varying as any of it, or `like`, does at first."""
    axes = varying((first, like))

    def typed(tree: Any) -> Any:
        return jax.tree.map(_on_the_mesh, vary(tree, axes))

    return lax.while_loop(goes_on, lambda now: typed(advance(now)), typed(first))


def _on_the_mesh(leaf: Any) -> Any:
    """`vmap` over an explicit axis cannot batch a value whose type names no mesh."""
    if jax.sharding.get_abstract_mesh().explicit_axes and jax.typeof(leaf).sharding.mesh.empty:
        return jax.sharding.reshard(leaf, jax.P())
    return leaf
