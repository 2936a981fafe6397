"""What the loops need to know of where the unknowns lie. This one is Euclidean space."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base.bundle import Bundler
from jaxcg._base.vectors import (
    Tree,
    cast_like,
    combine,
    entrywise,
    largest,
    subtract,
)


class Secant(NamedTuple):
    """A step `s = αd`, over which the gradient changed from `g₀` by `y`."""

    alpha: Array
    d: Tree
    y: Tree
    dy: Array
    dd: Array  # d·H⁻¹d, for the preconditioner H that gave d
    weight: Array  # scales s and y to s·y = 1; 0 without positive curvature


def secant(alpha: Array, d: Tree, y: Tree, dy: Array, dd: Array) -> Secant:
    """The step with these fields."""
    weight = lax.rsqrt(alpha) * lax.rsqrt(dy)
    return Secant(alpha, d, y, dy, dd, jnp.where(jnp.isfinite(weight), weight, 0.0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """Points are trees like the start. Tangent vectors have their shapes, and the plain product."""

    is_constrained: ClassVar[bool] = False

    def project(self, x: Tree) -> Tree:
        """The nearest point of the space."""
        return x

    def contains(self, x: Tree) -> Array:
        """Whether a run may go on from this point as it is."""
        return jnp.ones((), bool)

    def admits(self, x: Tree) -> Array:
        """Whether a run may start from the projection of this point."""
        return jnp.ones((), bool)

    def retract(self, x: Tree, d: Tree, step: Array) -> Tree:
        """The point that the path from `x` along `d` reaches."""
        return self.project(combine((1, x), (step, d)))

    def update(self, x: Tree, d: Tree, step: Array) -> Tree:
        """What to add to `x`, in its own dtypes, to reach that point."""
        moves = jax.tree.map(lambda v: jnp.where(step > 0, v, 0), combine((step, d)))
        return cast_like(moves, x)

    def velocity(self, x: Tree, d: Tree, step: Array) -> Tree:
        """The derivative of that point with respect to the step."""
        return d

    def displacement(self, x: Tree, reached: Tree, d: Tree, step: Array) -> Tree:
        """The tangent vector that has led to that point, after rounding and clipping."""
        return subtract(reached, x)

    def carried_back(self, x: Tree, d: Tree, step: Array, g: Tree) -> Tree:
        """A gradient at that point, in the coordinates of `x`."""
        return g

    def longest(self, x: Tree, d: Tree, distance: Array) -> Array:
        """A step along `d` that moves no entry of `x` by more than `distance`."""
        return distance / largest(d)

    def clipped(self, x: Tree, d: Tree, step: Array) -> Tree | None:
        """The part of `step · d` that a boundary has cut off; None where there is no boundary."""
        return None

    def interior(self, x: Tree, wanted: Array) -> Tree:
        """If `wanted`, the point moved off the boundary by next to nothing."""
        return x

    def gradient(self, x: Tree, point: Any, one_sided: Array | bool = False) -> Tree:
        """The gradient at `x` as a tangent vector, from a `point` at or just inside it."""
        return point.g

    def reduced(self, x: Tree, g: Tree) -> Tree:
        """The `gradient` without the entries that a boundary holds still."""
        return g

    def free(self, x: Tree, g: Tree, v: Tree) -> Tree:
        """The part of `v` along which `x` is free to move, given the `gradient` there."""
        return v

    def stationarity(self, x: Tree, g: Tree) -> Tree:
        """The vector that vanishes at a stationary point, from the reduced gradient."""
        return g

    def feasible(self, x: Tree, g: Tree, d: Tree) -> Tree:
        """The part of a direction that stays in the space. With no boundary, it is `d` itself."""
        return d

    def between(self, x: Tree, line: Any, g: Tree, share: Array) -> Tree:
        """The gradient at `x`, this share of the way to where it is `g`, were it linear."""
        return combine((1 - share, line.g), (share, g))

    def transport(self, x: Tree, g: Tree, line: Any) -> Any:
        """The line with its `g`, `d` and `slope` carried to `x`, where the gradient is `g`."""
        return line

    def secant(self, origin: Tree, x: Tree, straight: Secant) -> Secant:
        """What the step to `x`, from `origin` if that is known, tells of the curvature of `f`."""
        return straight

    def magnitude(self, x: Tree) -> Tree:
        """For each entry of a tangent vector, the size of the number that it is added to."""
        return entrywise(jnp.abs, x)

    def flat_part(self, x: Tree) -> Tree:
        """The point with zeros for its leaves on manifolds."""
        return x

    def cast_for(self, x: Tree) -> "Space":
        """The space as unknowns of these dtypes can hold it."""
        return self

    def curved_leaves(self) -> tuple[int, ...]:
        """The numbers of the leaves that lie on manifolds."""
        return ()

    def on_bundles(self, bundler: Bundler, x: Tree) -> "Space":
        """The same space, for bundled unknowns."""
        return self


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Padded(Space):
    """Euclidean space, as a flat vector that ends in entries which stay 0."""

    is_used: Any

    def free(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return jnp.where(self.is_used, v, 0)
