"""The plain Lagrangian of the active rows, whose stationary point a solution is.

It gives the derivatives of a solution, and the Hessian for its covariance.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, combine
from jaxcg._constraints.rows import Rows
from jaxcg._derivatives import implicit
from jaxcg._problem.objective import Objective, Point
from jaxcg._space.box import Box
from jaxcg._space.product import Product
from jaxcg._space.space import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """`f + λ·(c − limit)` over the rows that these multipliers show to be active."""

    objective: Objective
    rows: Rows
    multipliers: Array
    has_jacobian: ClassVar[bool] = False

    @property
    def is_active(self) -> Array:
        """For each row."""
        return (self.multipliers != 0) | (self.rows.lower == self.rows.upper)

    def __call__(self, x: Tree) -> Point:
        """As a function of `x` alone."""
        point = self.of_both((x, self.multipliers))
        return point._replace(x=x, g=point.g[0])

    def of_both(self, both: tuple[Tree, Array]) -> Point:
        """As a function of `(x, λ)`. The multiplier of an inactive row is held at 0."""
        (x, lam), rows, is_active = both, self.rows, self.is_active
        point, (c, pulled) = self.objective(x), rows.pull(x, jnp.where(is_active, lam, 0))
        limit = jnp.where(self.multipliers > 0, rows.upper, rows.lower)
        missed = jnp.where(is_active, c - jnp.where(is_active, limit, 0), -lam)
        value = point.fun + vectors.dot(lam, missed).astype(point.fun.dtype)
        return Point(both, value, (combine((1, point.g), (1, pulled)), missed), point.aux)

    def active_gradients(self, x: Tree) -> Array:
        """The Jacobian, with zeros for the other rows."""
        weights = jnp.diag(self.is_active.astype(self.multipliers.dtype))
        return lax.map(lambda w: Flattener(x).flatten(self.rows.pull(x, w)[1]), weights)

    def differentiable(
        self, space: Space, solution: Point, success: Array, solver: Any = None
    ) -> Point:
        """The solution, with `(x, λ)` as its `x`, and with the derivatives of the KKT system."""
        both = (solution.x, self.multipliers)
        g = lax.stop_gradient(self).of_both(both).g
        equation = jax.tree_util.Partial(Lagrangian.of_both, self)
        point = Point(both, solution.fun, g, solution.aux)
        return implicit.differentiable(equation, _extended(space), point, success, False, solver)


def _extended(space: Any) -> Space:
    """The space of `(x, λ)`."""
    if isinstance(space, Product):
        return Product(_extended(space.rest), space.manifolds)
    if not isinstance(space, Box):
        return space
    far = jnp.full((), jnp.inf, vectors.scalar_dtype(space.lower))
    return Box((space.lower, -far), (space.upper, far))
