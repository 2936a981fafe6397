"""The errors of a solution from a sparse factor, which the host makes and inverts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._errors import covariance
from jaxcg._errors.covariance import Errors, Spread
from jaxcg._space.charts import box_of
from jaxcg._space.space import Space
from jaxcg._sqp import calls
from jaxcg._sparse.products import Products
from jaxcg._sparse.requests import Inverse, columns_of_inverse
from jaxcg._sparse.solving import free_or_all


def errors(
    products: Products,
    space: Space,
    point: tuple[Tree, Tree],
    misfit: Any,
    kind: str,
    success: Array,
) -> Errors:
    """At the `point`, which is `(x, g)`. A fit has a `misfit`."""
    (x, g), layout = point, Flattener(point[0])
    flat, is_free = layout.flatten(x), free_or_all(space, x, g)
    is_found, (inverse, depends) = _inverted(products.within(space, x), flat, is_free, success)
    factor, rise, dof = jnp.ones_like(flat[0]), jnp.ones_like(flat), None
    if misfit is not None:
        own = covariance.scatter(misfit, depends, inverse.rank, flat.dtype)
        factor, rise, dof = own.factor(kind), rise * own.mean_curvature, own.dof
        is_found &= (dof > 0) | (kind == "absolute")

    directions = inverse.directions * jnp.where(inverse.doubts == 0, jnp.sqrt(factor), 1)[None]
    doubts = inverse.doubts * jnp.maximum(factor, jnp.finfo(flat.dtype).tiny)
    inward = layout.flatten(vectors.subtract(space.interior(x, jnp.ones((), bool)), x))
    spread = Spread(directions, doubts, inverse.scales, inward, rise * factor)
    variances = jnp.where(jnp.isinf(inverse.variances), jnp.inf, factor * inverse.variances)
    if directions.size:  # these leave out what the damping adds along a free gauge
        variances = covariance.variance(spread.sums(directions, inverse.scales[:, None]))
    on_bound = jnp.zeros_like(is_free)
    if (box := box_of(space)) is not None:
        low, high = map(layout.flatten, box.room(x))
        on_bound = ~is_free & (low < high)
    return covariance.finished(spread, variances, on_bound, is_found, dof)


def _inverted(products: Products, x: Array, is_free: Array, is_due: Array) -> tuple[Array, Any]:
    n, shape = len(x), products.shape
    directions, doubts = (
        jax.ShapeDtypeStruct((*rows, columns_of_inverse(n)), x.dtype) for rows in ((n,), ())
    )
    like = Inverse(x, np.int32(0), directions, doubts, x), np.zeros(shape.m, bool)
    handle = calls.opened(shape, (products, x, is_due))
    arguments = (x, is_free, jnp.asarray(products.least_damping, x.dtype))
    is_found, outcome = calls.served(handle, is_due, "errors", arguments, products, like)
    return calls.closed(handle, is_found.astype(jnp.int32)) > 0, outcome
