"""The errors of any function of a solution, by the delta method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import doubles, vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._errors.covariance import Spread, variance
from jaxcg._tracing import modes, scope, widening


def propagated(g: Callable[[Tree], Any], x: Tree, spread: Spread) -> tuple[Any, Any]:
    """`g(x)` and its standard errors. Only a few vectors as long as its output are held."""
    layout, value = Flattener(vectors.widen(x)), jax.tree.map(jnp.asarray, g(x))

    def inexact(x: Tree) -> Any:
        return jax.tree.map(_as_inexact, g(x))

    outputs = Flattener(vectors.widen(jax.tree.map(_as_inexact, value)))

    def flat(v: Array) -> Array:
        return outputs.flatten(inexact(vectors.cast_like(layout.restore(v), x))).astype(v.dtype)

    centre, spread = lax.stop_gradient((layout.flatten(x) + spread.inward, spread))
    push = modes.push_forward(flat, centre)

    def add(sums: Array, k: Array) -> tuple[Array, None]:
        axis = jnp.where(jnp.arange(len(centre), dtype=k.dtype) == k, spread.scales, 0)
        moves, unheld = jax.vmap(push)(jnp.stack([spread.directions[:, k], axis]))[..., None]
        return sums + spread._replace(doubts=spread.doubts[k][None]).sums(moves, unheld), None

    first = jnp.zeros((4, vectors.dimension(outputs.leaves)), centre.dtype)
    sums, _ = lax.scan(add, first, jnp.arange(len(centre), dtype=jnp.int32))
    return value, outputs.restore(lax.stop_gradient(jnp.sqrt(variance(sums))))


def propagated_in_doubles(g: Callable[[Tree], Any], x: Tree, exact: Any) -> tuple[Any, Any]:
    """The same, rounded, for the `exact` spread and point that `x` is the float32 of."""
    wide = widening.function(g, bool(jax.config.jax_enable_x64))  # type: ignore[attr-defined]

    def in_doubles() -> Any:
        single, (spread, double) = doubles.widened((x, lax.stop_gradient(exact)))
        # This is 0, but it has the derivatives of x.
        change = vectors.subtract(single, lax.stop_gradient(single))
        point = jax.tree.map(jnp.add, double, change)
        return doubles.rounded(doubles.split(propagated(wide, point, spread)))

    return scope.call(in_doubles, x64=True)


def _as_inexact(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(jnp.float32)
