"""Solving with the second derivatives at a solution, under its sparse factor."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._derivatives import krylov
from jaxcg._space.charts import free_entries
from jaxcg._space.space import Space
from jaxcg._sqp import calls
from jaxcg._sparse.products import Products


def free_or_all(space: Space, x: Tree, g: Tree) -> Array:
    """Which entries of the flat vector no bound holds."""
    free = free_entries(space, x, g)
    return jnp.ones(vectors.dimension(x), bool) if free is None else free


def solve(
    products: Products,
    space: Space,
    point: tuple[Tree, Tree],
    rows: tuple[Array, Array] | None,
    matrix: krylov.Operator,
    b: Tree,
    wanted: Array,
) -> tuple[Tree, Array]:
    """`matrix⁻¹b` at the `point`, which is `(x, g)`, and whether it was found.

    The matrix is the Hessian, with 1 for an unknown that a bound holds. With `rows`, which are
    `(multipliers, which are active)`, it is the KKT matrix, with −1 for an inactive row.
    """
    (x, g), layout = point, Flattener(point[0])
    flat, is_free = layout.flatten(x), free_or_all(space, x, g)
    handle = calls.opened(products.shape, (products, flat, b, wanted))
    arguments = (flat, is_free, rows, products.least_damping)
    is_sparse, _ = calls.served(
        handle, wanted, "factor_solution", arguments, products.within(space, x), flat[0]
    )
    handle = calls.after(handle, is_sparse)

    def inverse(v: Tree) -> Tree:
        own = (layout.flatten(v), None) if rows is None else (layout.flatten(v[0]), v[1])
        z, y = calls.asked(handle, "solve_at_solution", own, *own)
        return layout.restore(z) if rows is None else (layout.restore(z), y)

    method = krylov.preconditioned if rows is None else krylov.refined
    solution, solved = method(matrix, inverse, b, wanted & is_sparse)
    return solution, calls.closed(handle, solved.astype(jnp.int32)) > 0
