"""Tolerances and limits."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.checks import Number, in_range, is_traced
from jaxcg._base.vectors import Tree

_NO_LIMIT = 2**31 - 128  # the largest int32 that float32 also holds


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stopping:
    """The rules that end a run. Unset limits are numbers too, so that setting one is no retrace."""

    gtol: Number | None  # None for the default rule, which is the convergence check
    ftol: Number
    maxiter: Number
    maxfev: Number
    max_step: Number | None
    traced_order: Number | None
    order: float | None = dataclasses.field(metadata={"static": True})
    # Up to this size of f, `ftol` is absolute. It is Himmelblau's; L-BFGS-B's is 1.
    small_value: float = dataclasses.field(default=1e-5, metadata={"static": True})

    def measure(self, g: Tree) -> Array:
        """The gradient's norm."""
        if self.order == math.inf:
            return vectors.largest(g)
        if self.order == -math.inf:  # only SciPy's front end allows it
            return jnp.abs(g).min()
        if self.order is not None:
            return vectors.norm(g, int(self.order))
        return vectors.norm(g, jnp.asarray(self.traced_order).astype(vectors.scalar_dtype(g)))

    def meets_gtol(self, gnorm: Array) -> Array:
        """Only for a run that has one."""
        assert self.gtol is not None
        return gnorm <= vectors.number(self.gtol, gnorm.dtype)

    def meets_ftol(self, f0: Array, f: Array) -> Array:
        """Himmelblau's rule, with its threshold."""
        size = jnp.where(jnp.abs(f0) > self.small_value, jnp.abs(f0), 1.0)
        return jnp.abs(f0 - f) < vectors.number(self.ftol, f.dtype) * size


def stopping(
    n: Number,
    gtol: Number | None = None,
    norm: Number = math.inf,
    ftol: Number | None = None,
    maxiter: Number | None = None,
    maxfev: Number | None = None,
    max_step: Number | None = None,
) -> Stopping:
    """The checked rules for a problem in `n` unknowns."""
    size: Number = jnp.asarray(n) if jax.export.is_symbolic_dim(n) else n
    order = in_range("norm", norm, 1, ends="[]")
    has_own_code = not is_traced(order) and order in (2, math.inf)
    return Stopping(
        gtol=None if gtol is None else in_range("gtol", gtol, ends="[]"),
        ftol=0.0 if ftol is None else in_range("ftol", ftol, ends="[]"),
        maxiter=_limit("maxiter", 50_000 + 200 * size if maxiter is None else maxiter, 0),
        maxfev=_limit("maxfev", math.inf if maxfev is None else maxfev, 1),
        max_step=None if max_step is None else in_range("max_step", max_step, ends="(]"),
        traced_order=None if has_own_code else order,
        order=order if has_own_code else None,
    )


def _limit(name: str, value: Number, least: int) -> Number:
    value = in_range(name, value, least, ends="[]")
    if is_traced(value):
        return jnp.minimum(value, _NO_LIMIT).astype(jnp.int32)
    return int(min(value, _NO_LIMIT))
