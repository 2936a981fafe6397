"""The objectives of a fit: with its gradient alone, or with the Jacobian of its residuals."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import batches, vectors, xla
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._problem.objective import Objective, Objectives, trace, with_gradient
from jaxcg._problem.squares import Misfit, Squares
from jaxcg._tracing import cache, modes
from jaxcg._tracing.traced import jaxprs_in

# A Jacobian may have so many entries, and so many columns. Up to the last number of those, it pays
# even if factoring it takes far longer than an evaluation.
_MOST_ENTRIES, _MOST_UNKNOWNS, _ALWAYS_WORTH_IT = 2**27, 2000, 200
# A batch reads a shared matrix once, but factors a Jacobian for each member. That pays for so few.
_FEW = 24
# Reverse mode costs a gradient for each residual, which pays only for so many.
_MOST_IN_REVERSE = 200


class Fit:
    """A sum of squares with its data, traced for points like `x`."""

    def __init__(
        self, squares: Squares, x: Tree, args: Any, static: Callable[[Tree], Any], has_fixed: bool
    ) -> None:
        self.squares, self.x = squares, x
        self.trace = functools.partial(
            trace, squares, x, args, True, None, static, name="residuals"
        )
        try:
            self.value, whole = self.trace(differentiate=False)
        except Exception:  # a rule of differentiation may stand in for what cannot be traced
            self.value, whole = self.trace()
        misfit = whole.traced.types()[0][1][1] if whole.has_gradient else whole.traced.types()[1][1]
        self.whole = self.value if self.value.is_plain else whole
        self.length = misfit.r.size  # the number of real residuals
        self.reverse = modes.needs_reverse(*jaxprs_in(whole))
        self.has_loop = modes.uses("while", jaxprs_in(whole))
        self.linearised = _Linearised(self.reverse, has_fixed and not self.has_loop)

    def objectives(self, with_jacobian: bool | None) -> Objectives:
        """With a Jacobian in the one to run, or without. If that is open, it goes by its cost."""
        try:
            both = self._derived(_Gradient(by_jacobian=False))
        except (NotImplementedError, ValueError):
            if self.reverse or not self.has_loop:
                raise
            both = self._derived(_Gradient(by_jacobian=True))  # a while loop has no reverse mode
        if self._is_affordable(both.to_differentiate) if with_jacobian is None else with_jacobian:
            # Where JAX can give a gradient but no batch of derivatives, the run does without.
            with contextlib.suppress(NotImplementedError, TypeError, ValueError):
                both = both._replace(to_run=self._derived(self.linearised, True).to_run)
        cache.own(self.squares.residuals, both.to_run.traced)
        return both

    @property
    def columns(self) -> int:
        """Of the matrix that stands for the Jacobian in a run."""
        n = vectors.dimension(self.x)
        return n if _is_long(n, self.length) else self.length

    def in_full(self) -> Objective:
        """The objective whose `aux` is its `Misfit`, with the whole Jacobian of the residuals."""
        return self._derived(dataclasses.replace(self.linearised, in_full=True), True).to_run

    def _derived(self, linearise: Callable[..., Any], has_jacobian: bool = False) -> Objectives:
        """A plain trace of the value settles its derivatives, which saves tracing those."""
        if self.value.is_plain and not (self.value.has_gradient or self.has_loop):
            own = dataclasses.replace(self.value, linearise=linearise, has_jacobian=has_jacobian)
            return Objectives(own, own)
        both = self.trace(linearise=linearise)
        return Objectives(*(dataclasses.replace(v, has_jacobian=has_jacobian) for v in both))

    def _is_affordable(self, plain: Objective) -> bool:
        n, m = vectors.dimension(self.x), self.length
        if not (xla.is_at_most(n, _MOST_UNKNOWNS) and xla.is_at_most(m * n, _MOST_ENTRIES)):
            return False
        if self.reverse and m > _MOST_IN_REVERSE:
            return False
        if n > _FEW and batches.shares_a_product(self.x, plain, jaxprs_in(plain)):
            return False
        return n <= _ALWAYS_WORTH_IT or n * min(m, n) <= 2 * plain.cost(self.x).work


def misfit_at(whole: Objective, x: Tree) -> Misfit:
    """That of a `Fit`'s `whole` objective, with the user's rules of differentiation."""
    output = whole.traced(*jax.tree.leaves(x))
    return (output[0] if whole.has_gradient else output)[1][1]


@dataclasses.dataclass(frozen=True)
class _Gradient:
    """Stands for `jax.value_and_grad`, and leaves the misfit out."""

    by_jacobian: bool

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def both(*unknowns: Array) -> Any:
            own = _Linearised(reverse=False) if self.by_jacobian else with_gradient
            (value, (aux, _)), gradient = own(function)(*unknowns)
            return (value, aux), gradient

        return both


@dataclasses.dataclass(frozen=True)
class _Linearised:
    """The same, with the Jacobian beside `aux`."""

    reverse: bool
    has_fixed: bool = False  # unknowns, whose derivatives need not be finite
    in_full: bool = False  # or else as a descent needs it

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return functools.partial(self._at, function)

    def _at(self, function: Callable[..., Any], *unknowns: Array) -> Any:
        layout = Flattener(unknowns)

        def residuals(x: Array) -> tuple[Array, Any]:
            value, (aux, misfit) = function(*layout.restore(x))
            return misfit.r, (value, aux, misfit)

        x = layout.flatten(unknowns)
        if self.has_fixed and not self.reverse:
            r, jacobian, (value, aux, misfit) = modes.jacobian_beside_fixed(residuals, x)
        else:
            r, jacobian, (value, aux, misfit) = modes.jacobian(residuals, x, self.reverse)
        jacobian, slope = jacobian.astype(r.dtype), misfit.slope
        g = xla.times_vector(jacobian, r if slope is None else slope * r).astype(x.dtype)
        g = optax.tree.conj(layout.restore(g))
        if self.in_full:
            return (value, (misfit, jacobian.astype(x.dtype))), g
        if self.has_fixed:  # the gradient still shows such a derivative
            jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        if slope is not None:  # the negative curvature of a robust loss would mislead a descent
            jacobian *= jnp.sqrt(jnp.maximum(slope, 0))[None]
        return (value, (aux, _compressed(jacobian).astype(x.dtype))), g


def _is_long(n: int, m: int) -> bool:
    return n * m >= xla.LIBRARY_SIZE and m > n


def _compressed(jacobian: Array) -> Array:
    """A long one is replaced by its triangular factor, so that the solver reads it only once."""
    if not _is_long(*jacobian.shape):
        return jacobian
    # Cholesky's way is quicker, and is taken where its squaring loses under half of the digits.
    gram = jnp.matmul(jacobian, jacobian.T, precision=jax.lax.Precision.HIGHEST)
    factor, eps = jnp.linalg.cholesky(gram), float(jnp.finfo(gram.dtype).eps)
    is_accurate = (jnp.diag(factor) ** 2 > eps**0.5 * jnp.diag(gram)).all()
    return jax.lax.cond(is_accurate, lambda: factor, lambda: jnp.linalg.qr(jacobian.T, mode="r").T)
