"""The augmented Lagrangian `f + Σ ρᵢ/2 · dist(cᵢ + λᵢ/ρᵢ, [lowerᵢ, upperᵢ])² − λᵢ²/2ρᵢ`.

It treats equalities and inequalities alike, and each row has a penalty `ρᵢ` of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, combine
from jaxcg._constraints.rows import Rows
from jaxcg._problem.objective import Objective, Point


class Terms(NamedTuple):
    """The user's functions at a point. The descent carries them as its `aux`."""

    fun: Array
    g: Tree
    aux: Any
    c: Array
    jacobian: Array | None  # transposed


class Penalty(NamedTuple):
    """The part that the constraints add, for one round."""

    lower: Array
    upper: Array
    multipliers: Array  # λ
    weights: Array  # ρ
    of_f: Array | int = 1  # the weight of f, which is 0 while the excess alone is minimised

    def around(self, c: Array) -> "Penalty":
        """As a function of the change from `c`."""
        return self._replace(lower=self.lower - c, upper=self.upper - c)

    def gap(self, c: Array) -> Array:
        """`(μ − λ)/ρ`. It vanishes where a row holds, and is on its limit unless `λ` is 0."""
        return jnp.clip(-self.multipliers / self.weights, c - self.upper, c - self.lower)

    def estimate(self, c: Array) -> Array:
        """`μ`: the multipliers under which the gradient is that of the plain Lagrangian."""
        lam, rho = self.multipliers, self.weights
        return jnp.maximum(lam + rho * (c - self.upper), 0) + jnp.minimum(
            lam + rho * (c - self.lower), 0
        )

    def value(self, c: Array) -> Array:
        """What is added to `f`."""
        gap = self.gap(c)
        return vectors.dot(gap, self.multipliers + self.weights * gap / 2)

    def excess(self, c: Array) -> Array:
        """By how much each row lies above its upper limit, or below its lower one if negative."""
        return c - jnp.clip(c, self.lower, self.upper)


def evaluate(objective: Objective, rows: Rows, penalty: Penalty, x: Tree) -> Point:
    """The augmented Lagrangian at `x`."""
    point = objective(x)
    if rows.linearised is not None:
        return from_matrix(point, rows.linearised(*jax.tree.leaves(x)), penalty)
    c, _ = rows.pull(x, penalty.multipliers)
    return _augmented(
        point, Terms(*point[1:4], c, None), rows.pull(x, penalty.estimate(c))[1], penalty
    )


def from_matrix(point: Point, rows: tuple[Array, Array], penalty: Penalty) -> Point:
    """The same, from a point of `f` and `(c, Jᵀ)` there."""
    c, jacobian = rows
    mu = penalty.estimate(c)
    # A row that is far from its limits may have no derivative, as a norm has none at 0.
    jacobian = jnp.where(jnp.isfinite(jacobian) | (mu != 0)[None], jacobian, 0)
    pulled = Flattener(point.g).restore(xla.times_vector(jacobian, mu))
    return _augmented(point, Terms(*point[1:4], c, jacobian), pulled, penalty)


def _augmented(point: Point, terms: Terms, pulled: Tree, penalty: Penalty) -> Point:
    value = vectors.number(penalty.of_f, point.fun.dtype) * point.fun
    value += penalty.value(terms.c).astype(point.fun.dtype)
    value = jnp.where((penalty.lower <= penalty.upper).all(), value, jnp.nan)
    return Point(
        point.x, value, combine((penalty.of_f, point.g), (1, pulled)), terms, point.jacobian
    )
