"""On the device: solving with the second derivatives at a solution, under its sparse factor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._derivatives import krylov
from jaxcg._space.charts import free_entries
from jaxcg._space.space import Space
from jaxcg._sparse.exchange import Job, Operation, exchange
from jaxcg._sparse.requests import FlatSolution, PatternOrigin
from jaxcg._tracing.traced import Traced, record


class AtSolution(NamedTuple):
    """What the derivatives at the minimum `x` come from. `g` is that of the Lagrangian."""

    products: Any  # the `Products`
    space: Space
    x: Tree
    g: Tree
    search: PatternOrigin | None  # of the run's structure, if that is known
    rows: tuple[Array, Array] | None = None  # the multipliers, and which rows are active

    def for_host(self, is_wanted: Array) -> FlatSolution:
        """In flat vectors."""
        x, free = Flattener(self.x).flatten(self.x), free_entries(self.space, self.x, self.g)
        is_free = jnp.ones(len(x), bool) if free is None else free
        rows = self.rows or (x[:0], is_free[:0])
        return FlatSolution(
            x, is_free, *rows, self.search or PatternOrigin(x, jnp.int32(0)), is_wanted
        )


def solve(at: AtSolution, matrix: krylov.Operator, b: Tree, wanted: Array) -> tuple[Tree, Array]:
    """`matrix⁻¹b`, and whether it was found.

    The matrix is the Hessian, with 1 for an unknown that a bound holds. With rows it is the KKT
    matrix, with −1 for an inactive one.
    """
    layout, n = Flattener(at.x), vectors.dimension(at.x)

    def joined(v: Tree) -> Array:
        return jnp.concatenate([layout.flatten(v[0]), v[1]]) if at.rows else layout.flatten(v)

    def split(v: Array) -> Tree:
        return (layout.restore(v[:n]), v[n:]) if at.rows else layout.restore(v)

    times = record(lambda _, inputs: joined(matrix(split(*inputs))), [], [flat := joined(b)])
    like: Any = jax.ShapeDtypeStruct(flat.shape, flat.dtype), jax.ShapeDtypeStruct((), bool)
    operations = at.products.operations(at.space) | {
        "times": Operation(Traced.__call__, times, like[0])
    }
    job = Job("jaxcg._sparse.kkt.solved", at.products.shape, like)
    (solution, is_solved), _ = exchange(job, (at.for_host(wanted), flat), operations)
    return split(solution), is_solved
