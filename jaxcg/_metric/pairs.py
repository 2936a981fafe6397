"""CG preconditioned by a limited-memory quasi-Newton matrix."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import xla
from jaxcg._base.checks import static_count
from jaxcg._base.vectors import (
    Tree,
    combine,
    dots,
    real_product,
    scalar_dtype,
    subtract,
    zeros_like,
)
from jaxcg._wolfe.conditions import approximate
from jaxcg.methods._record import Method, MethodState, from_algebra


def lcg(memory: int = 11) -> Method:
    """Limited-memory CG, for ill-conditioned problems.

    Shanno's three-term CG direction, preconditioned by the BFGS matrix `H` of earlier steps:

        d₊ = −Hg + [(g·Hy − (1 + y·Hy / s·y) g·s) s + (g·s) Hy] / s·y

    This equals the L-BFGS direction of `memory + 1` pairs. After an exact step, `g·s = 0`, it is
    preconditioned Hestenes-Stiefel.

    Args:
        memory: The number of earlier steps in `H`. Each costs two vectors. It is static.
    """
    slots = static_count("memory", memory, 0) + 1
    search = approximate(1e-4, 0.9, 1e-10, accuracy=0.9)
    return from_algebra("lcg", _lcg, init=_Empty(slots), line_search=search, unit_step=True)


class Memory(NamedTuple):
    """A ring of pairs `(s, y)`, scaled to `s·y = 1` and stacked on a new first axis."""

    s: Tree
    y: Tree
    # The inverse of R, where R[i, j] = sᵢ·yⱼ if pair i is no newer than pair j, and else 0.
    # It turns the two sequential loops of L-BFGS into a few matrix products.
    inverse: Array
    gamma: Array  # H starts from γI
    slot: Array  # where the next pair goes


@dataclasses.dataclass(frozen=True)
class _Empty:
    slots: int

    def __call__(self, x: Tree) -> Memory:
        dtype = scalar_dtype(x)
        stack = jax.tree.map(lambda v: jnp.stack([v] * self.slots), zeros_like(x))
        inverse = jnp.zeros((self.slots, self.slots), dtype)
        return Memory(stack, stack, inverse, jnp.ones((), dtype), jnp.zeros((), jnp.int32))


def _lcg(state: MethodState, g: Tree) -> MethodState:
    memory = _remember(state, subtract(g, state.g))
    u = _apply(memory.inverse, _project(memory.s, g))
    r = combine((memory.gamma, subtract(g, _expand(memory.y, u))))
    v = _apply(memory.inverse.T, u - _project(memory.y, r))
    return state._replace(d=combine((-1, r), (-1, _expand(memory.s, v))), extra=memory)


def _remember(state: MethodState, y: Tree) -> Memory:
    """The memory with the latest step in place of the oldest. A restart empties it."""
    memory: Memory = state.extra
    dy, yy = dots((state.d, y), (y, y))
    gamma = state.alpha * (dy / yy)
    weight = 1 / (jnp.sqrt(state.alpha) * jnp.sqrt(dy))
    curved = (gamma > 0) & jnp.isfinite(gamma) & jnp.isfinite(weight)

    def unit_pair(factor: Array, tree: Tree) -> Tree:
        return jax.tree.map(lambda v: jnp.where(curved, v, 0), combine((factor, tree)))

    def store(stack: Tree, tree: Tree) -> Tree:
        return jax.tree.map(
            lambda rows, v: lax.dynamic_update_index_in_dim(rows, v, memory.slot, 0), stack, tree
        )

    s, y = unit_pair(weight * state.alpha, state.d), unit_pair(weight, y)
    s_stack, y_stack = store(memory.s, s), store(memory.y, y)
    slots = len(memory.inverse)
    is_new = jnp.arange(slots, dtype=jnp.int32) == memory.slot
    dropped = is_new[:, None] | is_new[None, :] | (state.age <= 1)
    kept = jnp.where(dropped, 0, memory.inverse)
    column = jnp.where(is_new, 1, -_apply(kept, _project(s_stack, y)))
    return Memory(
        s=s_stack,
        y=y_stack,
        inverse=jnp.where(is_new[None, :] & curved, column[:, None], kept),
        gamma=jnp.where(curved, gamma, memory.gamma),
        slot=jnp.where(curved, (memory.slot + 1) % slots, memory.slot),
    )


# Sums of products, not matrix products: those round to low precision on accelerators, and need
# annotations on explicitly sharded axes.
def _apply(matrix: Array, vector: Array) -> Array:
    return xla.short_sum(matrix * vector[None, :], [1])


def _project(stack: Tree, tree: Tree) -> Array:
    """The inner product of `tree` with each stacked tree."""

    def on_leaf(rows: Array, v: Array) -> Array:
        return xla.short_sum(real_product(rows, v[None]), range(1, rows.ndim)).astype(dtype)

    dtype = scalar_dtype(tree)
    return jnp.stack(jax.tree.leaves(jax.tree.map(on_leaf, stack, tree))).sum(axis=0)


def _expand(stack: Tree, weights: Array) -> Tree:
    """The weighted sum of the stacked trees."""

    def on_leaf(rows: Array) -> Array:
        return xla.short_sum(
            jnp.expand_dims(weights.astype(rows.dtype), range(1, rows.ndim)) * rows, [0]
        )

    return jax.tree.map(on_leaf, stack)
