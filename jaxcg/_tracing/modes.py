"""Derivatives of a function in whichever mode of differentiation it allows."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import shards, xla


def uses(primitive: str, jaxprs: Iterable[Any]) -> bool:
    """Whether any of these traces, or anything that they call, has this operation."""
    return any(e.primitive.name == primitive for jaxpr in jaxprs for e in xla.equations(jaxpr))


def needs_reverse(*jaxprs: Any) -> bool:
    """Whether they allow only reverse mode."""
    return uses("custom_vjp_call", jaxprs)


def jacobian(
    function: Callable[[Array], tuple[Array, Any]], x: Array, reverse: bool
) -> tuple[Array, Array, Any]:
    """For a function that returns a vector and more: that vector, its `Jᵀ`, and the rest."""
    if reverse:
        value, pull_back, rest = jax.vjp(function, x, has_aux=True)
        (transposed,) = jax.vmap(pull_back, out_axes=1)(_axes(value))
        return value, transposed, rest
    along = functools.partial(jax.jvp, function, (x,), has_aux=True)
    return jax.vmap(along, out_axes=(None, 0, None))((_axes(x),))


def _axes(like: Array) -> Array:
    """The identity. Inside `shard_map`, a tangent must vary as its point does."""
    return shards.vary(jnp.eye(len(like), dtype=like.dtype), shards.varying(like))


def linearised(
    function: Callable[[Any], Any], x: Any, is_symmetric: bool = False
) -> tuple[Any, Any]:
    """The value at `x`, and `v -> Jv` as a pytree."""
    if not needs_reverse(jax.make_jaxpr(function)(x)):
        return jax.linearize(function, x)
    value, pull_back = jax.vjp(function, x)
    if is_symmetric:
        return value, jax.tree_util.Partial(lambda pull_back, v: pull_back(v)[0], pull_back)
    # It is linear, so its own pull-back is the Jacobian.
    pushed = jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, value))[1]
    return value, jax.tree_util.Partial(lambda pushed, v: pushed((v,))[0], pushed)


def push_forward(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """`v -> Jv` at `x`."""
    return linearised(function, x)[1]


def with_finite_factors(times: Any, stand_in: float = 0) -> Any:
    """A linear map whose factors that are not finite are replaced. Even 0 times one is NaN."""

    def on_leaf(v: Any) -> Any:
        is_inexact = jnp.issubdtype(jnp.result_type(v), jnp.inexact)
        return jnp.where(jnp.isfinite(v), v, stand_in) if is_inexact else v

    return jax.tree.map(on_leaf, times)


def jacobian_beside_fixed(
    function: Callable[[Array], tuple[Array, Any]], x: Array
) -> tuple[Array, Array, Any]:
    """`jacobian` in forward mode, where a derivative that is not finite spoils only its own row."""
    value, times, rest = jax.linearize(function, x, has_aux=True)
    (total,) = jax.linear_transpose(times, x)(jnp.ones_like(value))
    transposed = jax.vmap(with_finite_factors(times))(_axes(x))
    return value, jnp.where(jnp.isnan(0 * total)[:, None], jnp.nan, transposed), rest
