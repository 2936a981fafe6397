"""A sum of squares, or of a robust loss of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import vectors, xla
from jaxcg._base.checks import Number, choose, in_range, is_traced
from jaxcg._base.flat import Flattener
from jaxcg._problem.objective import describe, is_numeric

# ρ(z), for the square z of a residual over f_scale.
_LOSSES: dict[str, Callable[[Array], Array] | None] = {
    "linear": None,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class Misfit(NamedTuple):
    """The residuals at a point, with what the loss makes of them."""

    output: Any  # as the user's function has returned them
    r: Array  # as one real vector
    slope: Array | None  # of each one's loss, over the residual; None for plain squares
    curvature: Array | None


@dataclasses.dataclass(frozen=True)
class Squares:
    """The objective `½ Σ f_scale² ρ(r² / f_scale²)`, where `residuals` give the `r`."""

    residuals: Callable[..., Any]
    rho: Callable[[Array], Array] | None
    f_scale: Number
    has_aux: bool

    def __call__(self, x: Any, *args: Any) -> tuple[Array, tuple[Any, Misfit]]:
        """The value, with `aux` and the misfit."""
        output = self.residuals(x, *args)
        if self.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                "With has_aux=True, residuals must return a pair (residuals, aux); got "
                f"{describe(output)}. Return a pair, or drop has_aux."
            )
        output, aux = output if self.has_aux else (output, None)
        r, rho = _as_vector(output), self.rho
        if rho is None:
            return jnp.sum(r * r) / 2, (aux, Misfit(output, r, None, None))
        scale = vectors.number(self.f_scale, r.dtype)
        if is_traced(self.f_scale):  # a bad one gets a status
            scale = jnp.where(scale > 0, scale, jnp.nan)
        z = (r / scale) ** 2
        slope, bend = jax.jvp(jax.grad(lambda z: jnp.sum(rho(z))), (z,), (jnp.ones_like(z),))
        misfit = Misfit(output, r, slope, lax.stop_gradient(slope + 2 * z * bend))
        return scale**2 * jnp.sum(rho(z)) / 2, (aux, misfit)


def squares(residuals: Any, loss: Any, f_scale: Number, has_aux: bool) -> Squares:
    """The checked objective."""
    if not callable(residuals):
        raise TypeError(f"residuals must be a function (x, *args) -> an array; got {residuals!r}.")
    rho = functools.partial(_given, loss) if callable(loss) else choose("loss", str(loss), _LOSSES)
    return Squares(residuals, rho, in_range("f_scale", f_scale, ends="()"), has_aux)


def _given(loss: Callable[[Array], Any], z: Array) -> Array:
    """`ρ(z)`, from a function that returns that, or SciPy's three rows with its derivatives."""
    fixed = lax.stop_gradient(z)
    rows = jnp.asarray(loss(fixed))
    if rows.shape == z.shape:
        return jnp.asarray(loss(z))
    if rows.shape[1:] != z.shape:
        raise ValueError(
            f"loss must return a value for each of the {z.size} squares that it is given, or "
            f"SciPy's three rows of them; got shape {rows.shape}. Do not sum them."
        )
    if len(rows) < 3:
        return jnp.asarray(loss(z))[0]
    # Where JAX's derivatives are NaN, as beside a square root of 0, the rows stand in for them.
    own = jax.jvp(jax.grad(lambda z: jnp.asarray(loss(z))[0].sum()), (fixed,), (jnp.ones_like(z),))
    is_sound, move = jnp.isfinite(own[0] + own[1]), z - fixed
    value = jnp.asarray(loss(jnp.where(is_sound, z, fixed)))[0]
    return jnp.where(is_sound, value, rows[0] + move * (rows[1] + move * rows[2] / 2))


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


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The sum of what `f` returns: a term for each observation."""

    f: Callable[..., Any]
    has_aux: bool

    def __call__(self, x: Any, *args: Any) -> Any:
        output = self.f(x, *args)
        is_pair = self.has_aux and isinstance(output, tuple | list) and len(output) == 2
        leaves = jax.tree.leaves(output[0] if is_pair else output)
        if not all(map(is_numeric, leaves)) or sum(map(jnp.size, leaves)) < 2:
            raise TypeError(
                'With covariance="sandwich", f must return an array with a term for each '
                f"independent observation or cluster; got {describe(output)}. Leave out the sum."
            )
        value = functools.reduce(jnp.add, map(jnp.sum, leaves))
        return (value, output[1]) if is_pair else value
