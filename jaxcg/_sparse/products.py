"""Products with the Hessian of an objective, or with `JᵀJ` for a fit, as traces."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._derivatives import hessian
from jaxcg._problem.fit import Fit
from jaxcg._problem.objective import Objective, to_run
from jaxcg._sparse.calls import BATCH
from jaxcg._tracing import modes
from jaxcg._tracing.traced import Traced, record


def traced(objective: Objective, fit: Fit | None, x: Tree) -> Traced:
    """`(x, vectors) -> their products`, for flat arrays."""
    layout = Flattener(vectors.widen(x))

    def of_hessian(at: Array) -> Callable[[Array], Array]:
        return hessian.linearised(lambda v: layout.flatten(objective(layout.restore(v)).g), at)

    def of_jacobian(at: Array) -> Callable[[Array], Array]:
        assert fit is not None

        def residuals(v: Array) -> tuple[Array, Any]:
            misfit = fit.misfit(vectors.cast_like(layout.restore(v), x))
            return misfit.r, 1 if misfit.slope is None else jnp.maximum(misfit.slope, 0)

        push = modes.push_forward(lambda v: residuals(v)[0], at)
        _, pull_back, weights = jax.vjp(residuals, at, has_aux=True)
        return lambda v: pull_back(weights * push(v))[0]

    def products(_: Any, inputs: list[Array]) -> Array:
        return jax.lax.map((of_hessian if fit is None else of_jacobian)(inputs[0]), inputs[1])

    n = vectors.dimension(x)
    return to_run(None, record(products, [], [np.zeros(s, layout.dtype) for s in (n, (BATCH, n))]))
