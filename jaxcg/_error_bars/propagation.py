"""The errors of any function of a solution, by the delta method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import doubles, vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._error_bars.covariance import Spread, mixed, variance
from jaxcg._tracing import modes, scope, widening

# The host solves for so many outputs at once.
_AT_ONCE = 64


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class KeptFactor:
    """The host's covariance of too many unknowns for a matrix, and the factors on its `sums`."""

    covariance: Any
    factors: np.ndarray


def propagated(g: Callable[[Tree], Any], x: Tree, spread: Spread) -> tuple[Any, Any]:
    """`g(x)` and its standard errors. Only a few vectors as long as its output are held."""
    spread = jax.tree.map(jnp.asarray, spread)  # a stored result has NumPy's arrays
    value, flat, outputs = _flattened(g, x)
    centre, spread = lax.stop_gradient(
        (Flattener(vectors.widen(x)).flatten(x) + spread.inward, spread)
    )
    # The derivative by a fixed unknown does not count, finite or not. Any other that is not finite
    # shows in that its stand-in matters.
    times = modes.push_forward(flat, centre)
    push, other = (modes.with_finite_factors(times, stand_in) for stand_in in (0, 1))
    every = spread.scales * mixed(len(centre), centre.dtype)[:, 0]
    is_defined = jnp.isclose(push(every), other(every), vectors.epsilon(centre) ** 0.5, 0)

    def add(sums: Array, k: Array) -> tuple[Array, None]:
        axis = jnp.where(jnp.arange(len(centre), dtype=k.dtype) == k, spread.scales, 0)
        moves, unheld = jax.vmap(push)(jnp.stack([spread.directions[:, k], axis]))[..., None]
        return sums + spread._replace(doubts=spread.doubts[k][None]).sums(moves, unheld, None), None

    none = jnp.zeros((len(is_defined), 0), centre.dtype)
    blind = None if spread.blind is None else jax.vmap(push, 1, 1)(spread.blind)
    first = spread._replace(doubts=spread.doubts[:0]).sums(none, none, blind)
    sums, _ = lax.scan(add, first, jnp.arange(len(centre), dtype=jnp.int32))
    errors = jnp.where(is_defined, jnp.sqrt(variance(sums)), jnp.nan)
    return value, outputs.restore(lax.stop_gradient(errors))


def propagated_by_factor(
    g: Callable[[Tree], Any], x: Tree, spread: Spread, factor: KeptFactor
) -> Any:
    """The same for many unknowns, with a gradient and a solve on the host for each output."""
    value, flat, outputs = _flattened(g, x)
    centre = Flattener(vectors.widen(x)).flatten(x)
    output, pull_back = jax.vjp(flat, centre + spread.inward.astype(centre.dtype))
    count, parts = len(output), []
    for first in range(0, count, _AT_ONCE):
        axes = np.eye(min(_AT_ONCE, count - first), count, first, output.dtype)
        gradients = np.where(np.asarray(spread.scales)[None] > 0, jax.vmap(pull_back)(axes)[0], 0)
        with np.errstate(all="ignore"):
            sums = factor.covariance.sums(gradients.astype(float))
            parts.append(np.sqrt(variance(factor.factors[:, None] * sums)))
    return value, outputs.restore(jnp.asarray(np.concatenate(parts), output.dtype))


def _flattened(
    g: Callable[[Tree], Any], x: Tree
) -> tuple[Any, Callable[[Array], Array], Flattener]:
    """`g(x)`, `g` on flat vectors, and the layout of its output."""
    layout, value = Flattener(vectors.widen(x)), jax.tree.map(jnp.asarray, g(x))
    outputs = Flattener(vectors.widen(jax.tree.map(_as_inexact, value)))

    def flat(v: Array) -> Array:
        output = jax.tree.map(_as_inexact, g(vectors.cast_like(layout.restore(v), x)))
        return outputs.flatten(output).astype(v.dtype)

    return value, flat, outputs


def propagated_in_doubles(g: Callable[[Tree], Any], x: Tree, exact: Any) -> tuple[Any, Any]:
    """The same, rounded, for the `exact` spread and point that `x` is the float32 of."""
    wide = widening.function(g, bool(jax.config.jax_enable_x64))  # type: ignore[attr-defined]

    def in_doubles() -> Any:
        single, (spread, double) = doubles.widened((x, lax.stop_gradient(exact)))
        # This is 0, but it has the derivatives of x.
        change = vectors.subtract(single, lax.stop_gradient(single))
        point = jax.tree.map(jnp.add, double, change)
        return doubles.rounded(doubles.split(propagated(wide, point, spread)))

    return scope.call(in_doubles, x64=True)


def _as_inexact(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(jnp.float32)
