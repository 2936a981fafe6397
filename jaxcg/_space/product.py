"""A tree with some leaves on manifolds, and the others in Euclidean space or a box."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.bundle import Bundler
from jaxcg._base.vectors import Tree, combine, dot, entrywise
from jaxcg._space.space import Secant, Space, secant

# A point counts as on its manifold if projecting moves it by no more than so many roundings.
_ROUNDINGS = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Product(Space):
    """Each method asks the `rest` first, and then replaces the leaves that are on manifolds."""

    rest: Space
    manifolds: dict[int, Any]  # by the number of the leaf
    is_constrained: ClassVar[bool] = True

    def project(self, x: Tree) -> Tree:
        def on_leaf(manifold: Any, x: Array) -> Array:
            nearest = manifold.project(vectors.widen(x)).astype(x.dtype)
            return jnp.where(_is_close(nearest, x) | ~jnp.isfinite(nearest).all(), x, nearest)

        return self.on_manifolds(self.rest.project(x), on_leaf, x)

    def contains(self, x: Tree) -> Array:
        def on_leaf(manifold: Any, x: Array) -> Array:
            wide = vectors.widen(x)
            return _is_close(manifold._retract(wide, jnp.zeros_like(wide)).astype(x.dtype), x)

        return jnp.stack([self.rest.contains(x), *self._each(on_leaf, x).values()]).all()

    def admits(self, x: Tree) -> Array:
        flags = self._each(lambda m, x: jnp.isfinite(m.project(x)).all(), vectors.widen(x))
        return jnp.stack([self.rest.admits(x), *flags.values()]).all()

    def retract(self, x: Tree, d: Tree, step: Array) -> Tree:
        def on_leaf(manifold: Any, x: Array, v: Array, step: Array) -> Array:
            return jnp.where(step == 0, x, manifold._retract(x, v))

        moved = self.rest.retract(x, d, step)
        return self.on_manifolds(moved, on_leaf, x, combine((step, d)), _for_each(x, step))

    def update(self, x: Tree, d: Tree, step: Array) -> Tree:
        def on_leaf(manifold: Any, x: Array, v: Array, step: Array) -> Array:
            new = manifold._retract(vectors.widen(x), jnp.where(step > 0, v, 0)).astype(x.dtype)
            return jnp.where((step > 0) | ~_is_close(new, x), new - x, 0)

        flat = self.rest.update(x, d, step)
        return self.on_manifolds(flat, on_leaf, x, combine((step, d)), _for_each(x, step))

    def velocity(self, x: Tree, d: Tree, step: Array) -> Tree:
        straight = self.rest.velocity(x, d, step)
        return self.on_manifolds(straight, lambda m, *v: m._velocity(*v), x, combine((step, d)), d)

    def displacement(self, x: Tree, reached: Tree, d: Tree, step: Array) -> Tree:
        flat = self.rest.displacement(x, reached, d, step)
        return self.on_manifolds(flat, lambda _, v: v, combine((step, d)))

    def carried_back(self, x: Tree, d: Tree, step: Array, g: Tree) -> Tree:
        return self.on_manifolds(g, lambda m, *v: m._carried_back(*v), x, combine((step, d)), g)

    def longest(self, x: Tree, d: Tree, distance: Array) -> Array:
        def on_leaf(manifold: Any, x: Array, d: Array, distance: Array) -> Array:
            return manifold._longest(x, d, distance.astype(x.real.dtype)).astype(distance.dtype)

        flat = self.rest.longest(x, self.flat_part(d), distance)
        return jnp.stack([flat, *self._each(on_leaf, x, d, _for_each(x, distance)).values()]).min()

    def clipped(self, x: Tree, d: Tree, step: Array) -> Tree | None:
        return self.rest.clipped(x, d, step)

    def interior(self, x: Tree, wanted: Array) -> Tree:
        return self.rest.interior(x, wanted)

    def gradient(self, x: Tree, point: Any, one_sided: Array | bool = False) -> Tree:
        flat = self.rest.gradient(x, point, one_sided)
        return self.on_manifolds(flat, lambda m, x, g: m._gradient(x, g), x, point.g)

    def reduced(self, x: Tree, g: Tree) -> Tree:
        return self.rest.reduced(x, g)

    def free(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return self.on_manifolds(self.rest.free(x, g, v), _tangent, x, v)

    def stationarity(self, x: Tree, g: Tree) -> Tree:
        return self.to_metric(x, self.rest.stationarity(x, g))

    def to_metric(self, x: Tree, g: Tree) -> Tree:
        """The gradient as the user sees it."""
        return self.on_manifolds(g, lambda m, x, g: m._to_metric(x, g), x, g)

    def from_metric(self, x: Tree, v: Tree) -> Tree:
        """The tangent vector for a direction that the user gives."""
        return self.on_manifolds(v, lambda m, x, v: m._from_metric(x, v), x, v)

    def feasible(self, x: Tree, g: Tree, d: Tree) -> Tree:
        return self.rest.feasible(x, g, d)

    def between(self, x: Tree, line: Any, g: Tree, share: Array) -> Tree:
        linear = super().between(x, line, g, share)
        return self.on_manifolds(self.rest.between(x, line, g, share), _cotangent, x, linear)

    def transport(self, x: Tree, g: Tree, line: Any) -> Any:
        # By projection on the new tangent space, which never lengthens a vector.
        g0, d = (
            self.on_manifolds(line.g, _cotangent, x, line.g),
            self.on_manifolds(line.d, _tangent, x, line.d),
        )
        slope = dot(g, self.rest.velocity(x, d, jnp.zeros_like(line.slope)))
        return line._replace(g=g0, d=d, slope=slope)

    def secant(self, origin: Tree, x: Tree, straight: Secant) -> Secant:
        flat = self.rest.secant(origin, x, straight)
        d = self.on_manifolds(flat.d, lambda _, d: d, straight.d)
        y = self.on_manifolds(flat.y, lambda _, y: y, straight.y)
        return secant(straight.alpha, d, y, dot(d, y), straight.dd)

    def magnitude(self, x: Tree) -> Tree:
        def on_leaf(manifold: Any, x: Array) -> Array:
            size = manifold._size(x)
            return entrywise(lambda v, size: vectors.zeros_like(v) + size, x, scalars=[size])

        return self.on_manifolds(self.rest.magnitude(x), on_leaf, x)

    def flat_part(self, x: Tree) -> Tree:
        return self.on_manifolds(x, lambda _, v: vectors.zeros_like(v), x)

    def cast_for(self, x: Tree) -> "Product":
        return Product(self.rest.cast_for(x), self.manifolds)

    def curved_leaves(self) -> tuple[int, ...]:
        return tuple(self.manifolds)

    def on_bundles(self, bundler: Bundler, x: Tree) -> "Product":
        manifolds = {bundler.groups.index((i,)): m for i, m in self.manifolds.items()}
        return Product(self.rest.on_bundles(bundler, x), manifolds)

    def _each(self, function: Callable[..., Array], *trees: Tree) -> dict[int, Array]:
        leaves = [*map(jax.tree.leaves, trees)]
        return {
            i: shards.automatically(functools.partial(function, m), *(own[i] for own in leaves))
            for i, m in self.manifolds.items()
        }

    def on_manifolds(self, tree: Tree, function: Callable[..., Array], *trees: Tree) -> Tree:
        """The tree, with `function(manifold, *leaves)` for each leaf that is on one."""
        (leaves, structure), new = jax.tree.flatten(tree), self._each(function, *trees)
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InMetric:
    """The user's preconditioner, or else the identity, as a map of the solver's own vectors."""

    given: Callable[[Tree, Tree], Tree] | None
    space: Any

    def __call__(self, x: Tree, g: Tree) -> Tree:
        g = self.space.to_metric(x, g)
        return self.space.from_metric(x, g if self.given is None else self.given(x, g))


def _for_each(x: Tree, scalar: Array) -> Tree:
    """A function of sharded leaves may close over no array."""
    return jax.tree.map(lambda _: jnp.asarray(scalar), x)


def _tangent(manifold: Any, x: Array, v: Array) -> Array:
    return manifold._tangent(x, v)


def _cotangent(manifold: Any, x: Array, g: Array) -> Array:
    return manifold._cotangent(x, g)


def _is_close(a: Array, b: Array) -> Array:
    tolerance = _ROUNDINGS * float(jnp.finfo(b.dtype).eps) if b.dtype.itemsize > 2 else 0.02
    a, b = vectors.widen((a, b))
    return vectors.largest(a - b) <= tolerance * vectors.largest(b)
