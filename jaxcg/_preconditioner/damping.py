"""The factor `T` of `(JᵀJ + λI)⁻¹ = TᵀT`, and the `λ` that keeps a step within a radius.

`JᵀJ` is never formed, since that would square the condition number. Here `J` is held transposed,
with a row for each unknown. A direction that `J` does not resolve gets a row of zeros in `T`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import shards, vectors, xla

# Up to this many unknowns, plain arithmetic is faster than LAPACK, and shares the solver's kernel.
_FEW = 24
# A product with J that is no larger than so many roundings of its terms may be 0.
_ROUNDINGS = 4
# A step may be this many times as long as the radius. So many values of λ nearly always do.
_NEAR_ENOUGH, _MOST_TRIES = 1.2, 12


def rows_of_factor(n: int, m: int) -> int:
    """How many `T` has, for `n` unknowns and `m` residuals."""
    return n if n <= _FEW else min(n, m)


def within(jacobian: Array, g: Array, radius: Array) -> tuple[Array, Array, Array]:
    """`T` and `λ` for which the step `TᵀTg` is no longer than the radius, and its length.

    It is Newton's method on the inverse of that length, as Moré has it, which needs no safeguard.
    """
    n, m = jacobian.shape
    factor = _by_gram_schmidt(jacobian) if n <= _FEW else _by_singular_values(jacobian)

    def next_try(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, _, damping, tries = carry
        t = factor(damping)
        step = xla.times_matrix(xla.times_vector(t, g), t)
        length = jnp.sqrt(vectors.dot(step, step))
        rate = xla.times_vector(t, step) / length
        return (
            t,
            damping,
            length,
            damping + (length / radius - 1) / vectors.dot(rate, rate),
            tries + 1,
        )

    def is_too_long(carry: tuple[Array, ...]) -> Array:
        return (carry[2] > _NEAR_ENOUGH * radius) & (carry[4] < _MOST_TRIES)

    zero = jnp.zeros_like(radius)
    first = (jnp.zeros((rows_of_factor(n, m), n), g.dtype), zero, zero + np.inf, zero, zero)
    return shards.while_loop(is_too_long, next_try, first)[:3]


def inverse_root(jacobian: Array) -> Array:
    """`T` without damping, for a `J` whose rank is full but for its columns of zeros."""
    if len(jacobian) <= _FEW:
        return _by_gram_schmidt(jacobian)(0 * jacobian[0, 0])
    is_used = (jacobian != 0).any(axis=1).astype(jacobian.dtype)
    triangle = jnp.linalg.qr(jnp.concatenate([jacobian.T, jnp.diag(1 - is_used)]), mode="r")
    return lax.linalg.triangular_solve(
        triangle, jnp.diag(is_used), left_side=True, transpose_a=True
    )


def _by_gram_schmidt(jacobian: Array) -> Callable[[Array], Array]:
    """The rows of `T` are the axes, made orthonormal in the inner product `Ju·Jv + λu·v`."""
    n, dtype = len(jacobian), jacobian.dtype
    (squares,) = xla.reduce([jacobian * jacobian], axes=[1])
    error, index = _ROUNDINGS * float(jnp.finfo(dtype).eps), np.arange(n, dtype=np.int32)

    def factor(damping: Array) -> Array:
        def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, t = carry
            q = lax.dynamic_index_in_dim(t, k, keepdims=False, allow_negative_indices=False)
            image = xla.times_matrix(q, jacobian)
            weighted, terms = vectors.dots((q, damping * q), (q * q, squares))
            square = vectors.dot(image, image) + weighted
            inverse = jnp.where(square > error**2 * terms, lax.rsqrt(square), 0.0)
            products = xla.times_vector(t, xla.times_vector(jacobian, image) + damping * q)
            q, shares = inverse * q, jnp.where(index > k, inverse * products, 0.0)
            t = t - xla.as_columns(shares) * xla.as_rows(q)
            return k + 1, lax.dynamic_update_index_in_dim(t, q, k, 0, allow_negative_indices=False)

        first = (np.int32(0), np.eye(n, dtype=dtype))
        return shards.while_loop(lambda carry: carry[0] < n, eliminate, first, like=damping)[1]

    return factor


def _by_singular_values(jacobian: Array) -> Callable[[Array], Array]:
    v, sigma, _ = jnp.linalg.svd(jacobian, full_matrices=False)
    error = _ROUNDINGS * float(jnp.finfo(sigma.dtype).eps) * sigma[0]

    def factor(damping: Array) -> Array:
        return v.T * jnp.where(sigma > error, lax.rsqrt(sigma**2 + damping), 0)[:, None]

    return factor
