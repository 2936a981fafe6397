"""The errors of a solution from a sparse factor, which the host makes and inverts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._errors import covariance
from jaxcg._errors.covariance import Errors, Spread
from jaxcg._space.charts import box_of
from jaxcg._sparse.exchange import Job, exchange
from jaxcg._sparse.requests import Inverse, Solution, columns_of_inverse
from jaxcg._sparse.solving import AtSolution

_INVERSE = "jaxcg._sparse.inverse.at_solution"


def inverted(at: AtSolution, flat: Solution) -> Any:
    """Whether there is one, the `Inverse`, and which residuals depend on the unknowns."""
    shape = at.products.shape
    n, columns, array = shape.n, columns_of_inverse(shape.n), jax.ShapeDtypeStruct
    v, directions, doubts = (array(own, shape.dtype) for own in ((n,), (n, columns), (columns,)))
    inverse = Inverse(v, array((), np.int32), directions, doubts, v)
    job = Job(_INVERSE, shape, (array((), bool), inverse, array((shape.m,), bool)))
    return exchange(job, flat, at.products.operations(at.space))[0]


def errors(at: AtSolution, found: Any, misfit: Any, kind: str) -> Errors:
    """From what has been `found` by that. A fit has a `misfit`."""
    (is_found, inverse, depends), space, x, layout = found, at.space, at.x, Flattener(at.x)
    flat, is_free = at.for_host(is_found)[:2]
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
