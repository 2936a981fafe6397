"""Box bounds. A bound is active when its unknown is on it and the gradient pushes outward."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.bundle import Bundler
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Tree, combine, dot
from jaxcg._space.space import Secant, Space, secant

# A slope that leads off a bound counts as infinite beyond this negative power of the least number.
_AS_IF_INFINITE = 0.125


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box(Space):
    """Two trees like `x`. Each leaf is a scalar or has the shape of its unknowns."""

    lower: Tree
    upper: Tree
    is_constrained: ClassVar[bool] = True

    def cast_for(self, x: Tree) -> "Box":
        """The bounds as `x` can hold them, so that an unknown can equal its bound."""

        def cast(bound: Array, v: Array) -> Array:
            return vectors.widen(jnp.asarray(bound).astype(jnp.finfo(v.dtype).dtype))

        return Box(jax.tree.map(cast, self.lower, x), jax.tree.map(cast, self.upper, x))

    def with_fixed(self, is_fixed: Tree, x: Tree) -> "Box":
        """The box whose bounds meet at `x`, for these entries."""

        def pinned(is_fixed: Any, v: Any, bound: Any) -> Any:
            if jnp.iscomplexobj(v):
                return bound
            xp: Any = jnp if is_traced(is_fixed, v, bound) else np
            dtype = vectors.scalar_dtype(v)
            with np.errstate(over="ignore"):
                return xp.where(is_fixed, *(xp.asarray(end).astype(dtype) for end in (v, bound)))

        return Box(*(jax.tree.map(pinned, is_fixed, x, side) for side in (self.lower, self.upper)))

    def project(self, x: Tree) -> Tree:
        return self._map(
            lambda low, high, x: jnp.clip(x, *vectors.cast_like((low, high), (x, x))), x
        )

    def contains(self, x: Tree) -> Array:
        x = vectors.widen(x)
        return self.admits(x) & ~(vectors.largest(vectors.subtract(self.project(x), x)) > 0)

    def admits(self, x: Tree) -> Array:
        in_order = jax.tree.map(lambda low, high: jnp.all(low <= high), self.lower, self.upper)
        return jnp.stack(jax.tree.leaves(in_order)).all()

    def is_clear(self, x: Tree, d: Tree, step: Array) -> Array:
        """Whether no point of the line up to this step touches a bound."""

        def touches(low: Array, high: Array, x: Array, end: Array) -> Array:
            inside = (jnp.minimum(x, end) > low) & (jnp.maximum(x, end) < high)
            return (~inside).astype(x.dtype)

        end = combine((1, x), (step, d))
        return vectors.largest(self._map(touches, x, end, for_complex=jnp.zeros_like)) == 0

    def inward(self, x: Tree, lengths: Tree) -> Tree:
        """A step of these lengths away from a bound, for each unknown that is as near to one."""

        def step(low: Array, high: Array, x: Array, length: Array) -> Array:
            away = jnp.where(x - low <= high - x, length, -length)
            return jnp.where((jnp.minimum(x - low, high - x) <= length) & (low < high), away, 0)

        return self._map(step, x, lengths, for_complex=jnp.zeros_like)

    def room(self, x: Tree) -> tuple[Tree, Tree]:
        """The least and the greatest step that each unknown can take."""

        def up_to(side: int) -> Tree:
            far = complex(*[(-jnp.inf, jnp.inf)[side]] * 2)
            return self._map(
                lambda *v: v[side] - v[2], x, for_complex=lambda v: jnp.full_like(v, far)
            )

        return up_to(0), up_to(1)

    def update(self, x: Tree, d: Tree, step: Array) -> Tree:
        return self._map(_cut_short, super().update(x, d, step), x)

    def velocity(self, x: Tree, d: Tree, step: Array) -> Tree:
        return self._map(_unless_outward, d, combine((1, x), (step, d)))

    def clipped(self, x: Tree, d: Tree, step: Array) -> Tree:
        def beyond(low: Array, high: Array, x: Array) -> Array:
            return jnp.where(x < low, x - low, jnp.where(x > high, x - high, 0))

        return self._map(beyond, combine((1, x), (step, d)), for_complex=jnp.zeros_like)

    def interior(self, x: Tree, wanted: Array) -> Tree:
        def inside(low: Array, high: Array, x: Array) -> Array:
            gap = jnp.where(wanted & (low < high), _least_gap(x), 0)
            return jnp.where(x <= low, x + gap, jnp.where(x >= high, x - gap, x))

        return self._map(inside, x)

    def gradient(self, x: Tree, point: Any, one_sided: Array | bool = False) -> Tree:
        def on_leaf(low: Array, high: Array, g: Array, x: Array, inside: Array) -> Array:
            # If f falls visibly on the way to the point just inside, it is infinite on the bound.
            visible = jnp.finfo(g.dtype).eps ** 0.5 * jnp.abs(point.fun).astype(g.dtype)
            g = jnp.where(g * (x - inside) > visible, jnp.nan, g)
            inward = jnp.where(x <= low, -1, jnp.where(x >= high, 1, g))
            # Just inside, an infinite slope is merely huge, and would pass for a curvature.
            huge = float(jnp.finfo(g.dtype).tiny) ** -_AS_IF_INFINITE
            g = jnp.where(g * jnp.sign(x - inside) > huge, inward, g)
            return jnp.where(one_sided & ~jnp.isfinite(g) & ~_is_active(low, high, x, g), inward, g)

        return self._map(on_leaf, point.g, x, point.x)

    def reduced(self, x: Tree, g: Tree) -> Tree:
        return self.free(x, g, g)

    def free(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return self._map(
            lambda low, high, v, x, g: jnp.where(_is_active(low, high, x, g), 0, v), v, x, g
        )

    def stationarity(self, x: Tree, g: Tree) -> Tree:
        """`x − clip(x − g)`, without the cancellation."""
        return self._map(lambda low, high, g, x: jnp.clip(g, x - high, x - low), g, x)

    def feasible(self, x: Tree, g: Tree, d: Tree) -> Tree:
        return self._map(_unless_outward, self.free(x, g, d), x)

    def between(self, x: Tree, line: Any, g: Tree, share: Array) -> Tree:
        def on_leaf(d: Array, old: Array, new: Array, linear: Array) -> Array:
            return jnp.where((d == 0) & (old == 0), new, linear)  # the line kept none at a bound

        return jax.tree.map(on_leaf, line.d, line.g, g, super().between(x, line, g, share))

    def secant(self, origin: Tree, x: Tree, straight: Secant) -> Secant:
        d = straight.d
        if origin is not None:
            taken = combine((1 / straight.alpha, vectors.subtract(x, origin)))
            moving = self._map(_unless_outward, d, x)
            d = jax.tree.map(lambda d, cut: jnp.where(d == 0, cut, d), moving, taken)
        y = jax.tree.map(lambda d, y: jnp.where(d == 0, 0, y), straight.d, straight.y)
        return secant(straight.alpha, d, y, dot(d, y), straight.dd)

    def on_bundles(self, bundler: Bundler, x: Tree) -> "Box":
        spread = functools.partial(jax.tree.map, lambda bound, v: jnp.broadcast_to(bound, v.shape))
        return Box(bundler.join(spread(self.lower, x)), bundler.join(spread(self.upper, x)))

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


@dataclasses.dataclass(frozen=True)
class Inside(Space):
    """A box, for a line that is clear of its bounds. They show only in the projected gradient."""

    box: Box

    def stationarity(self, x: Tree, g: Tree) -> Tree:
        return self.box.stationarity(x, g)


def _is_active(low: Array, high: Array, x: Array, g: Array) -> Array:
    return ((x <= low) & (g > 0)) | ((x >= high) & (g < 0)) | (low == high)


def _unless_outward(low: Array, high: Array, d: Array, x: Array) -> Array:
    return jnp.where(((x <= low) & (d < 0)) | ((x >= high) & (d > 0)), 0, d)


def _cut_short(low: Array, high: Array, move: Array, x: Array) -> Array:
    """Where `x + move` cannot equal the bound, it stays inside."""
    low, high = low.astype(x.dtype), high.astype(x.dtype)
    move = jnp.clip(move, low - x, high - x)
    # The barrier keeps the compiler from cancelling x, and with it the rounding.
    landing = x + lax.optimization_barrier(move)
    bit = float(jnp.finfo(x.dtype).eps) * jnp.abs(move)  # a TPU has no nextafter in float64
    return jnp.where(landing < low, move + bit, jnp.where(landing > high, move - bit, move))


def _least_gap(x: Array) -> Array:
    """The spacing of numbers at `x`; at 0, a number whose square is still in range."""
    info = jnp.finfo(x.dtype)
    return jnp.maximum(float(info.eps) * jnp.abs(x), float(info.tiny) ** 0.45)
