"""A sum of squares, or of a robust loss of them, and its Jacobian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import batches, vectors, xla
from jaxcg._base.checks import Number, choose, in_range
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._problem.objective import Objective, Objectives, describe, is_numeric, trace
from jaxcg._tracing import cache
from jaxcg._tracing.traced import jaxprs_in

# ρ(z), for the square z of a residual over f_scale.
_LOSSES: dict[str, Callable[[Array], Array] | None] = {
    "linear": None,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
# A Jacobian may have so many entries, and so many columns. Up to the last number of those, it pays
# even if factoring it takes far longer than an evaluation.
_MOST_ENTRIES, _MOST_UNKNOWNS, _ALWAYS_WORTH_IT = 2**27, 2000, 200
# A batch reads a shared matrix once, but factors a Jacobian for each member. That pays for so few.
_FEW = 24
# Reverse mode costs a gradient for each residual, which pays only for so many.
_MOST_IN_REVERSE = 200


@dataclasses.dataclass(frozen=True)
class Squares:
    """The objective `½ Σ f_scale² ρ(r² / f_scale²)`, called like any other."""

    residuals: Callable[..., Any]
    rho: Callable[[Array], Array] | None
    f_scale: Number
    has_aux: bool

    def __call__(self, x: Any, *args: Any) -> Any:
        cost, (aux, _) = self.with_residuals(x, *args)
        return (cost, aux) if self.has_aux else cost

    def with_residuals(self, x: Any, *args: Any) -> tuple[Array, tuple[Any, Array]]:
        """The value, with `aux` and the residuals as one real vector."""
        output = self.residuals(x, *args)
        if self.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                "With has_aux=True, residuals must return a pair (residuals, aux); got "
                f"{describe(output)}. Return a pair, or drop has_aux."
            )
        r, aux = output if self.has_aux else (output, None)
        r = _as_vector(r)
        if self.rho is None:
            return jnp.sum(r * r) / 2, (aux, r)
        scale = vectors.number(self.f_scale, r.dtype)
        return scale**2 * jnp.sum(self.rho((r / scale) ** 2)) / 2, (aux, r)

    def weights(self, r: Array) -> tuple[Array, Array]:
        """The slope of each residual's loss over the residual, and its curvature."""
        assert self.rho is not None
        z, rho = (r / vectors.number(self.f_scale, r.dtype)) ** 2, self.rho
        slope, bend = jax.jvp(jax.grad(lambda z: jnp.sum(rho(z))), (z,), (jnp.ones_like(z),))
        return slope, slope + 2 * z * bend


def squares(residuals: Any, loss: Any, f_scale: Number, has_aux: bool) -> Squares:
    """The checked objective."""
    if not callable(residuals):
        raise TypeError(f"residuals must be a function (x, *args) -> an array; got {residuals!r}.")
    rho = (
        (lambda z: jnp.asarray(loss(z))[0])
        if callable(loss)
        else choose("loss", str(loss), _LOSSES)
    )
    return Squares(residuals, rho, in_range("f_scale", f_scale, ends="()"), has_aux)


class Fit(NamedTuple):
    """A sum of squares with its data, traced for points like `x`."""

    squares: Squares
    x: Tree
    args: tuple[Any, ...]
    static: Callable[[Tree], Any]

    def objectives(self, with_jacobian: bool | None) -> Objectives:
        """With a Jacobian in the one to run, or without. If that is open, it goes by its cost."""
        own = self.squares
        both = trace(own, self.x, self.args, own.has_aux, None, self.static, name="residuals")
        if self._is_affordable(both.to_differentiate) if with_jacobian is None else with_jacobian:
            # Where JAX can give a gradient but no batch of derivatives, the run does without.
            try:
                both = both._replace(to_run=self.linearised(both.to_differentiate))
            except (NotImplementedError, TypeError, ValueError):
                return self.objectives(False)
        cache.own(own.residuals, both.to_run.traced)
        return both

    def linearised(self, plain: Objective, with_curvature: bool = False) -> Objective:
        """The objective with its Jacobian.

        A robust loss weights the rows. Its negative curvature would mislead a descent, so that
        counts only if it is asked for.
        """
        reverse = _needs_reverse(plain)
        linearise = functools.partial(_linearise, self.squares, reverse, with_curvature)
        return self._traced(linearise)

    def length(self) -> int:
        """The number of real residuals."""
        return jax.eval_shape(self._traced(None).__call__, vectors.widen(self.x)).aux[1].size

    def _traced(self, linearise: Any) -> Objective:
        f, options = self.squares.with_residuals, {"linearise": linearise, "name": "residuals"}
        return trace(f, self.x, self.args, True, None, self.static, **options).to_run

    def _is_affordable(self, plain: Objective) -> bool:
        n, m = vectors.dimension(self.x), self.length()
        if not (xla.is_at_most(n, _MOST_UNKNOWNS) and xla.is_at_most(m * n, _MOST_ENTRIES)):
            return False
        if _needs_reverse(plain) and m > _MOST_IN_REVERSE:
            return False
        if n > _FEW and batches.shares_a_product(self.x, plain, jaxprs_in(plain)):
            return False
        return n <= _ALWAYS_WORTH_IT or n * min(m, n) <= 2 * plain.cost(self.x).work


def _needs_reverse(plain: Objective) -> bool:
    equations = (e for jaxpr in jaxprs_in(plain) for e in xla.equations(jaxpr))
    return any(equation.primitive.name == "custom_vjp_call" for equation in equations)


def _linearise(
    own: Squares, reverse: bool, with_curvature: bool, function: Callable[..., Any]
) -> Callable[..., Any]:
    def linearised(*unknowns: Array) -> Any:
        layout = Flattener(unknowns)

        def residuals(x: Array) -> tuple[Array, Any]:
            value, (aux, r) = function(*layout.restore(x))
            return r, (value, aux)

        x = layout.flatten(unknowns)
        if reverse:
            r, pull_back, (value, aux) = jax.vjp(residuals, x, has_aux=True)
            (jacobian,) = jax.vmap(pull_back, out_axes=1)(jnp.eye(len(r), dtype=r.dtype))
        else:
            along = functools.partial(jax.jvp, residuals, (x,), has_aux=True)
            axes = (jnp.eye(len(x), dtype=x.dtype),)
            r, jacobian, (value, aux) = jax.vmap(along, out_axes=(None, 0, None))(axes)
        jacobian, slopes = jacobian.astype(r.dtype), r
        if own.rho is not None:
            slope, curvature = own.weights(r)
            slopes = slope * r
        g = layout.restore(xla.times_vector(jacobian, slopes).astype(x.dtype))
        if own.rho is not None:
            jacobian *= jnp.sqrt(jnp.maximum(curvature if with_curvature else slope, 0))[None]
        return (value, (aux, _compressed(jacobian).astype(x.dtype))), optax.tree.conj(g)

    return linearised


def _compressed(jacobian: Array) -> Array:
    """A long one is replaced by its triangular factor, so that the solver reads it only once."""
    n, m = jacobian.shape
    if jacobian.size < xla.LIBRARY_SIZE or m <= n:
        return jacobian
    # Cholesky's way is quicker, and is taken where its squaring loses under half of the digits.
    gram = jnp.matmul(jacobian, jacobian.T, precision=jax.lax.Precision.HIGHEST)
    factor, eps = jnp.linalg.cholesky(gram), float(jnp.finfo(gram.dtype).eps)
    is_accurate = (jnp.diag(factor) ** 2 > eps**0.5 * jnp.diag(gram)).all()
    return jax.lax.cond(is_accurate, lambda: factor, lambda: jnp.linalg.qr(jacobian.T, mode="r").T)


def _as_vector(residuals: Any) -> Array:
    leaves = jax.tree.leaves(residuals)
    is_inexact = [is_numeric(v) and jnp.issubdtype(jnp.result_type(v), jnp.inexact) for v in leaves]
    if not all(map(is_numeric, leaves)) or (leaves and not any(is_inexact)):
        raise TypeError(
            "residuals must return real or complex numbers of floating dtype, in an array or a "
            f"pytree, such as model(x) - y; got {describe(residuals)}."
        )
    if all(xla.is_at_most(jnp.size(v), 0) for v in leaves):
        raise ValueError(
            f"residuals returned nothing to fit: {describe(residuals)}. It must return at least "
            "one number, such as model(x) - y. Check that the data are not empty."
        )
    pairs = zip(leaves, is_inexact, strict=True)
    arrays = [jnp.asarray(v, None if inexact else jnp.float32) for v, inexact in pairs]
    return Flattener(arrays).flatten(arrays)
