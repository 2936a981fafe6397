"""Products with the Hessian of an objective, or with the Jacobian of a fit, as one trace."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._derivatives import hessian
from jaxcg._problem.fit import Fit
from jaxcg._problem.objective import Objective, to_run
from jaxcg._space.space import Space
from jaxcg._sparse.requests import BATCH, Kind, Request, Shape, nothing
from jaxcg._tracing import modes
from jaxcg._tracing.traced import Traced, record

# An eigenvalue that should be 0, as that of a free gauge, may be off by so many roundings.
_ROUNDINGS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Products:
    """`Request -> its images`. Once it is `within` a space, it evaluates nothing outside."""

    traced: Traced
    shape: Shape = dataclasses.field(metadata={"static": True})
    dtype: Any = dataclasses.field(metadata={"static": True})
    space: Space | None = None
    like: Tree = None

    def __call__(self, request: Request) -> Array:
        if self.space is not None:
            layout = Flattener(self.like)
            x = self.space.interior(
                self.space.project(layout.restore(request.x)), jnp.ones((), bool)
            )
            request = request._replace(x=layout.flatten(x))
        return self.traced(*request)

    @property
    def least_damping(self) -> float:
        """Of a unit diagonal. `JᵀJ` is formed in doubles, so the rounding of `J` enters squared."""
        rounding = _ROUNDINGS * float(jnp.finfo(self.dtype).eps)
        if Kind.HESSIAN in self.shape.kinds:
            return rounding
        return max(rounding**2, _ROUNDINGS * float(np.finfo(float).eps))

    def within(self, space: Space, x: Tree) -> "Products":
        """For a space with points like `x`."""
        return dataclasses.replace(self, space=space, like=vectors.widen(x))

    def with_row(self, row: list[Any]) -> "Products":
        """As for an `Objective`."""
        return dataclasses.replace(self, traced=self.traced.with_row(row))


def traced(
    objective: Objective, fit: Fit | None, x: Tree, mapped: int = 0, is_weighted: bool = True
) -> Products:
    """For points like `x`. The last so many constants of the objective are `mapped` data.

    The rows of a fit are weighted by its loss, unless told otherwise.
    """
    layout, n = Flattener(vectors.widen(x)), vectors.dimension(x)
    kinds: tuple[Kind, ...] = (Kind.HESSIAN,)
    if fit is not None:  # a while loop has no reverse mode
        kinds = (Kind.PUSH,) if fit.has_loop and not fit.reverse else (Kind.PUSH, Kind.PULL)
    shape = Shape(n, fit.length if fit else 0, kinds)

    def residuals(v: Array) -> Array:
        assert fit is not None
        _, r, slope, _ = fit.misfit(vectors.cast_like(layout.restore(v), x))
        if is_weighted and slope is not None:
            r *= lax.stop_gradient(jnp.sqrt(jnp.maximum(slope, 0)))
        return r.astype(layout.dtype)

    def products(row: list[Array], inputs: list[Array]) -> Array:
        kind, at, asked, covector = inputs

        def gradient(v: Array) -> Array:
            return layout.flatten(objective.with_row(row)(layout.restore(v)).g)

        ways: dict[Kind, Callable[[], Array]] = {
            Kind.HESSIAN: lambda: lax.map(hessian.linearised(gradient, at), asked),
            Kind.PUSH: lambda: lax.map(modes.push_forward(residuals, at), asked),
            Kind.PULL: lambda: jax.vjp(residuals, at)[1](covector)[0][None],
        }
        branches = [lambda way=ways[own]: _padded(way(), max(n, shape.m)) for own in kinds]
        return lax.switch(jnp.argmax(kind == np.array(kinds, np.int32)), branches)

    like = nothing(shape).padded(shape)
    inputs = [np.int32(like.kind), *(v.astype(layout.dtype) for v in like[1:])]
    row = objective.traced.constants[len(objective.traced.constants) - mapped :]
    return Products(to_run(None, record(products, row, inputs)), shape, layout.dtype)


def _padded(images: Array, width: int) -> Array:
    return jnp.pad(images, ((0, BATCH - len(images)), (0, width - images.shape[1])))
