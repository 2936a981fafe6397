"""The BFGS matrix of the latest few steps, never formed."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import xla
from jaxcg._base.vectors import (
    Tree,
    combine,
    dots,
    real_product,
    scalar_dtype,
    subtract,
    zeros_like,
)
from jaxcg._preconditioner.memory import Base
from jaxcg._space.space import Secant, secant

# By default an accelerator's matrix products round to low precision.
_contract = functools.partial(jnp.tensordot, precision=lax.Precision.HIGHEST)


class Ring(NamedTuple):
    """Pairs `(s, y)`, scaled to `s·y = 1` and stacked on a new first axis."""

    s: Tree
    y: Tree
    # The inverse of R, where R[i, j] = sᵢ·yⱼ if pair i is no newer than pair j, and else 0.
    # It turns the two sequential loops of L-BFGS into a few matrix products.
    inverse: Array
    gamma: Array  # H starts from γ times the base
    slot: Array  # where the next pair goes


@dataclasses.dataclass(frozen=True)
class Pairs:
    """A `Memory` of so many steps, at two vectors each."""

    slots: int
    name = "pairs"

    def blank(self, x: Tree) -> Ring:
        dtype = scalar_dtype(x)
        stack = jax.tree.map(lambda v: jnp.stack([v] * self.slots), zeros_like(x))
        inverse = jnp.zeros((self.slots, self.slots), dtype)
        return Ring(stack, stack, inverse, jnp.ones((), dtype), jnp.zeros((), jnp.int32))

    def learn(self, ring: Ring, step: Secant, base: Base, g: Tree) -> tuple[Ring, Tree]:
        ring = _remember(ring, step, base)
        return ring, _times(ring, base, g)

    def apply(self, ring: Ring, base: Base, g: Tree) -> Tree:
        return _times(ring._replace(gamma=jnp.where(self.has_steps(ring), ring.gamma, 1)), base, g)

    def has_steps(self, ring: Ring) -> Array:
        return ring.inverse.any()

    def forget(self, ring: Ring, wanted: Array) -> Ring:
        return ring._replace(inverse=jnp.where(wanted, 0, ring.inverse))

    def rebase(self, ring: Ring) -> Ring:
        return ring


def _times(ring: Ring, base: Base, g: Tree) -> Tree:
    u = _apply(ring.inverse, _project(ring.s, g))
    r = combine((ring.gamma, base.apply(subtract(g, _expand(ring.y, u)))))
    v = _apply(ring.inverse.T, u - _project(ring.y, r))
    return combine((1, r), (1, _expand(ring.s, v)))


def _remember(ring: Ring, step: Secant, base: Base) -> Ring:
    """The ring with the latest step in place of the oldest."""
    dy, yy = dots((step.d, step.y), (step.y, base.apply(step.y)))
    gamma = step.alpha * (dy / yy)
    weight = secant(step.alpha, step.d, step.y, dy, step.dd).weight
    curved = (gamma > 0) & jnp.isfinite(gamma) & (weight > 0) & (step.weight > 0)

    def unit_pair(factor: Array, tree: Tree) -> Tree:
        return jax.tree.map(lambda v: jnp.where(curved, v, 0), combine((factor, tree)))

    def store(stack: Tree, tree: Tree) -> Tree:
        return jax.tree.map(
            lambda rows, v: lax.dynamic_update_index_in_dim(rows, v, ring.slot, 0), stack, tree
        )

    s, y = unit_pair(weight * step.alpha, step.d), unit_pair(weight, step.y)
    s_stack, y_stack = store(ring.s, s), store(ring.y, y)
    slots = len(ring.inverse)
    is_new = jnp.arange(slots, dtype=jnp.int32) == ring.slot
    dropped = is_new[:, None] | is_new[None, :]
    kept = jnp.where(dropped, 0, ring.inverse)
    column = jnp.where(is_new, 1, -_apply(kept, _project(s_stack, y)))
    return Ring(
        s=s_stack,
        y=y_stack,
        inverse=jnp.where(is_new[None, :] & curved, column[:, None], kept),
        gamma=jnp.where(curved, gamma, ring.gamma),
        slot=jnp.where(curved, (ring.slot + 1) % slots, ring.slot),
    )


def _apply(matrix: Array, vector: Array) -> Array:
    return xla.short_sum(matrix * vector[None, :], [1])


def _project(stack: Tree, tree: Tree) -> Array:
    """The inner product of `tree` with each stacked tree."""

    def on_leaf(rows: Array, v: Array) -> Array:
        if xla.suits_a_product(rows):
            return _contract(rows, v.conj(), v.ndim).real.astype(dtype)
        return xla.short_sum(real_product(rows, v[None]), range(1, rows.ndim)).astype(dtype)

    dtype = scalar_dtype(tree)
    return jnp.stack(jax.tree.leaves(jax.tree.map(on_leaf, stack, tree))).sum(axis=0)


def _expand(stack: Tree, weights: Array) -> Tree:
    """The weighted sum of the stacked trees."""

    def on_leaf(rows: Array) -> Array:
        cast = weights.astype(rows.dtype)
        if xla.suits_a_product(rows):
            return _contract(cast, rows, 1)
        return xla.short_sum(jnp.expand_dims(cast, range(1, rows.ndim)) * rows, [0])

    return jax.tree.map(on_leaf, stack)
