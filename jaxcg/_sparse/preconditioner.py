"""The inverse of the damped Hessian, or of `JᵀJ`, as a sparse factor that the host holds.

The device makes products with the matrix when the host asks for them, and has it solve.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import Tree
from jaxcg._derivatives import krylov
from jaxcg._preconditioner.preconditioner import Arrival, Learned, NewtonLike
from jaxcg._space.charts import free_entries
from jaxcg._space.space import Space
from jaxcg._sparse import calls
from jaxcg._sparse.products import Products

# After a step of more than the first share of the full one, it falls by the second factor. After
# one of less than the third share, it grows by the last, from at least √ε.
_LONG, _RELAXED, _SHORT, _TIGHTENED = 0.5, 10.0, 0.2, 3.0
# A descent has settled when the factor predicts no more than this share of the noise.
_SETTLED = 1e-2


class Factored(NamedTuple):
    """All that it takes to make the present factor again."""

    x: Array
    is_free: Array
    damping: Array
    pattern: Array  # its key on the host; 0 before there is one, and −1 if there is none
    number: Array  # of the factor; 0 before there is one
    settled: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sparse(NewtonLike):
    """It works on flat vectors, and between `opened` and `closed`."""

    products: Products
    handle: Array | None = None

    @property
    def name(self) -> str:
        return "sparse"

    def blank(self, x: Tree, with_diagonal: bool = False) -> Learned:
        flat, count = Flattener(x).flatten(vectors.zeros_like(x)), jnp.zeros((), jnp.int32)
        memory = Factored(flat, flat == 0, flat[0], count, count, count > 0)
        return super().blank(x, with_diagonal)._replace(memory=memory)

    def opened(self, learned: Learned, space: Space, x: Tree, inputs: Any) -> "Sparse":
        own, old = (
            dataclasses.replace(self, handle=calls.opened(self.products.shape, inputs)),
            learned.memory,
        )
        renewed = own._renewed(space, x, old, old.number > 0)
        return dataclasses.replace(own, handle=calls.after(own.handle, renewed.pattern))

    def closed(self, state: Any) -> Any:
        """Every part of the state depends on the call, or JAX would drop that as unused."""
        is_closed = calls.closed(self.handle, state.nfev) >= 0
        return optax.tree.where(is_closed, state, optax.tree.zeros_like(state))

    def see(self, learned: Learned, space: Space, arrival: Arrival) -> Learned:
        old, x, step = learned.memory, arrival.point.x, arrival.step
        flat, eps = Flattener(x).flatten(x), vectors.epsilon(x)
        damping = jnp.where(step > _LONG, old.damping / _RELAXED, old.damping)
        tighter = jnp.maximum(_TIGHTENED * damping, eps**0.5)
        damping = jnp.where((step > 0) & (step < _SHORT), tighter, damping)
        is_free, least = free_or_all(space, x, arrival.g), self.products.least_damping
        new = Factored(
            flat, is_free, jnp.maximum(damping, least), old.pattern, old.number + 1, old.settled
        )
        new = self._renewed(space, x, new, jnp.isfinite(arrival.point.fun) & (old.pattern >= 0))
        learned, g = learned._replace(memory=new), space.reduced(x, arrival.g)
        gain = vectors.dot(g, self.apply(learned, x, g, jnp.ones_like(step)))
        return learned._replace(memory=new._replace(settled=gain <= _SETTLED * arrival.noise))

    def apply(self, learned: Learned, x: Tree, g: Tree, scale: Array) -> Tree:
        layout, own = Flattener(g), learned.memory
        number = jnp.where(own.pattern > 0, own.number, 0)  # which also waits for the factor
        flat = layout.flatten(g) / scale
        return layout.restore(calls.asked(self.handle, "solve", flat, number, flat))

    def has_settled(self, learned: Learned) -> Array:
        return learned.memory.settled

    def status(self, learned: Learned, status: Array) -> Array:
        has_failed = (learned.memory.pattern < 0) & (status == RUNNING)
        return jnp.where(has_failed, code(Status.NOT_SPARSE), status)

    def solve_at(
        self, space: Space, x: Tree, g: Tree, hessian: Any, b: Tree, wanted: Array
    ) -> tuple[Tree, Array]:
        """`H⁻¹b` at the minimum `x`, where `H` is 1 for an unknown that a bound holds."""
        learned, layout = self.blank(x), Flattener(x)
        flat, is_free = layout.flatten(x), free_or_all(space, x, g)
        least = self.products.least_damping
        asked = learned.memory._replace(
            x=flat, is_free=is_free, damping=jnp.full((), least, flat.dtype), number=jnp.int32(1)
        )
        own = dataclasses.replace(
            self, handle=calls.opened(self.products.shape, (self, flat, b, wanted))
        )
        learned = learned._replace(memory=own._renewed(space, x, asked, wanted))

        def inverse(v: Tree) -> Tree:
            z = layout.flatten(own.apply(learned, x, v, jnp.ones((), flat.dtype)))
            return layout.restore(jnp.where(is_free, z, layout.flatten(v)))

        solution, solved = krylov.preconditioned(hessian, inverse, b, wanted)
        return solution, calls.closed(own.handle, solved.astype(jnp.int32)) > 0

    def _renewed(self, space: Space, like: Tree, wanted: Factored, is_due: Array) -> Factored:
        products, parts = self.products.within(space, like), (wanted.pattern, wanted.damping)
        is_sparse, (key, damping) = calls.served(
            self.handle, is_due, "renew", wanted[:5], products, parts
        )
        pattern = jnp.where(is_sparse, key, jnp.where(is_due, -1, wanted.pattern))
        return wanted._replace(pattern=pattern, damping=jnp.where(is_sparse, damping, parts[1]))


def free_or_all(space: Space, x: Tree, g: Tree) -> Array:
    """Which entries of the flat vector no bound holds."""
    free = free_entries(space, x, g)
    return jnp.ones(vectors.dimension(x), bool) if free is None else free
