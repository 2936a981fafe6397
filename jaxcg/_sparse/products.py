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
from jaxcg._constraints.rows import Rows
from jaxcg._derivatives import hessian
from jaxcg._problem.fit import Fit, misfit_at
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
        if Kind.PUSH not in self.shape.kinds:
            return rounding
        return max(rounding**2, _ROUNDINGS * float(np.finfo(float).eps))

    def within(self, space: Space, x: Tree) -> "Products":
        """For a space with points like `x`."""
        return dataclasses.replace(self, space=space, like=vectors.widen(x))

    def with_row(self, row: list[Any]) -> "Products":
        """As for an `Objective`."""
        return dataclasses.replace(self, traced=self.traced.with_row(row))


def traced(
    objective: Objective,
    fit: Fit | None,
    x: Tree,
    rows: Rows | None = None,
    mapped: int = 0,
    is_weighted: bool = True,
) -> Products:
    """For points like `x`. The last so many constants of the objective are `mapped` data.

    The residuals of a fit are weighted by its loss, unless told otherwise.
    """
    layout, n, kinds = Flattener(vectors.widen(x)), vectors.dimension(x), _kinds(fit, rows)
    shape = Shape(n, fit.length if fit else 0, len(rows.lower) if rows else 0, kinds)
    nothing_ = np.zeros(0, layout.dtype)

    def residuals(v: Array) -> Any:
        if fit is None:
            return nothing_
        _, r, slope, _ = misfit_at(fit.whole, vectors.cast_like(layout.restore(v), x))
        if is_weighted and slope is not None:
            r *= lax.stop_gradient(jnp.sqrt(jnp.maximum(slope, 0)))
        return r.astype(layout.dtype)

    def c(v: Array) -> Any:
        zeros = np.zeros(shape.rows, layout.dtype)
        return rows.pull(layout.restore(v), zeros)[0] if rows else nothing_  # type: ignore[arg-type]

    def both(v: Array) -> Array:
        return jnp.concatenate([residuals(v), c(v)])

    def products(row: list[Array], inputs: list[Array]) -> Array:
        kind, at, asked, covector, of_f = inputs

        def gradient(v: Array) -> Array:
            own = layout.restore(v)
            g = 0 * v if fit else of_f * layout.flatten(objective.with_row(row)(own).g)
            return g + layout.flatten(rows.pull(own, covector[shape.residuals :])[1]) if rows else g

        ways: dict[Kind, Callable[[], Array]] = {
            Kind.HESSIAN: lambda: lax.map(hessian.linearised(gradient, at), asked),
            Kind.PUSH: lambda: lax.map(modes.push_forward(both, at), asked),
            Kind.PULL: lambda: jax.vjp(both, at)[1](covector)[0][None],
            Kind.ROWS: lambda: c(at)[None],
        }
        branches = [lambda way=ways[own]: _padded(way(), max(n, shape.m)) for own in kinds]
        return lax.switch(jnp.argmax(kind == np.array(kinds, np.int32)), branches)

    like = nothing(shape).padded(shape)
    inputs = [np.int32(like.kind), *(np.asarray(v, layout.dtype) for v in like[1:])]
    row = objective.traced.constants[len(objective.traced.constants) - mapped :]
    return Products(to_run(None, record(products, row, inputs)), shape, layout.dtype)


def _kinds(fit: Fit | None, rows: Rows | None) -> tuple[Kind, ...]:
    has_reverse = fit is None or fit.reverse or not fit.has_loop  # a while loop has none
    wanted = {
        Kind.HESSIAN: rows or not fit,
        Kind.PUSH: rows or fit,
        Kind.PULL: (rows or fit) and has_reverse,
        Kind.ROWS: rows,
    }
    return tuple(kind for kind in wanted if wanted[kind])


def _padded(images: Array, width: int) -> Array:
    return jnp.pad(images, ((0, BATCH - len(images)), (0, width - images.shape[1])))
