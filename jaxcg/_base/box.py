"""The geometry of box bounds. An unknown is held when it is on a bound and pushed outward."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.bundle import Bundler
from jaxcg._base.vectors import Tree


class Box(NamedTuple):
    """Two trees like `x`. Each leaf is a scalar or has the shape of its unknowns."""

    lower: Tree
    upper: Tree

    def cast_for(self, x: Tree) -> "Box":
        """The bounds as `x` can hold them, so that an unknown can equal its bound."""

        def cast(bound: Array, v: Array) -> Array:
            return vectors.widen(jnp.asarray(bound).astype(jnp.finfo(v.dtype).dtype))

        return Box(*(jax.tree.map(cast, side, x) for side in self))

    def on_bundles(self, bundler: Bundler, x: Tree) -> "Box":
        """The same box, for bundled unknowns."""
        spread = (jax.tree.map(lambda b, v: jnp.broadcast_to(b, v.shape), side, x) for side in self)
        return Box(*map(bundler.join, spread))

    def is_empty(self) -> Array:
        """Whether any two bounds cross, or one is NaN."""
        in_order = jax.tree.map(lambda low, high: jnp.all(low <= high), self.lower, self.upper)
        return ~jnp.stack(jax.tree.leaves(in_order)).all()

    def holds(self, x: Tree) -> Array:
        """Whether the point is inside."""
        x = vectors.widen(x)
        return ~self.is_empty() & ~(vectors.largest(vectors.subtract(self.clip(x), x)) > 0)

    def clip(self, x: Tree) -> Tree:
        """The nearest point inside."""
        return self._map(
            lambda low, high, x: jnp.clip(x, low.astype(x.dtype), high.astype(x.dtype)), x
        )

    def free_part(self, x: Tree, g: Tree) -> Tree:
        """The gradient, with 0 for each unknown that is held."""

        def free(low: Array, high: Array, g: Array, x: Array) -> Array:
            held = ((x <= low) & (g > 0)) | ((x >= high) & (g < 0)) | (low == high)
            return jnp.where(held, 0, g)

        return self._map(free, g, x)

    def tamed(self, x: Tree, g: Tree) -> Tree:
        """The `free_part`, with a finite push off each bound on which it is not finite."""

        def tame(low: Array, high: Array, g: Array, x: Array) -> Array:
            return jnp.where(
                jnp.isfinite(g), g, jnp.where(x <= low, -1, jnp.where(x >= high, 1, g))
            )

        return self._map(tame, self.free_part(x, g), x)

    def descent(self, x: Tree, g: Tree) -> Tree:
        """`x − clip(x − g)`, without the cancellation."""
        return self._map(lambda low, high, g, x: jnp.clip(g, x - high, x - low), g, x)

    def moving(self, x: Tree, d: Tree) -> Tree:
        """The direction, with 0 for each unknown that a bound has stopped."""

        def unstopped(low: Array, high: Array, d: Array, x: Array) -> Array:
            return jnp.where(((x <= low) & (d < 0)) | ((x >= high) & (d > 0)), 0, d)

        return self._map(unstopped, d, x)

    def on_face(self, x: Tree, g: Tree, v: Tree) -> Tree:
        """`v`, with 0 for each unknown that the `free_part` `g` shows to be held."""

        def free(low: Array, high: Array, v: Array, x: Array, g: Array) -> Array:
            return jnp.where(((x <= low) | (x >= high)) & (g == 0), 0, v)

        return self._map(free, v, x, g)

    def on_path(self, x: Tree, d: Tree, g: Tree) -> Tree:
        """The gradient, times 0 for each unknown that is not `moving`."""
        return jax.tree.map(lambda d, g: jnp.where(d == 0, 0 * g, g), self.moving(x, d), g)

    def approach(self, x: Tree, d: Tree) -> Tree:
        """For each unknown, 1 over the step along `d` at which it meets a bound."""

        def rate(low: Array, high: Array, d: Array, x: Array) -> Array:
            return jnp.where(d == 0, 0, d / jnp.where(d > 0, high - x, x - low))

        return self._map(rate, d, x, for_complex=jnp.zeros_like)

    def _map(
        self,
        function: Callable[..., Array],
        *trees: Tree,
        for_complex: Callable[[Array], Array] = lambda v: v,
    ) -> Tree:
        def on_leaf(low: Array, high: Array, first: Array, *rest: Array) -> Array:
            return (
                for_complex(first) if jnp.iscomplexobj(first) else function(low, high, first, *rest)
            )

        return jax.tree.map(on_leaf, self.lower, self.upper, *trees)
