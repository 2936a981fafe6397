"""Algebra on the last two axes. Small matrices get plain arithmetic, which XLA can fuse."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import xla

# Up to this length, an axis is written out: a reduction or a library call costs more than its sum.
_SHORT = 4


def total(v: Array, axis: int) -> Array:
    """The sum along an axis, which is kept."""
    if not xla.is_at_most(v.shape[axis], _SHORT):
        return jnp.sum(v, axis, keepdims=True)
    return functools.reduce(operator.add, lax.split(v, [1] * v.shape[axis], axis % v.ndim))


def adjoint(a: Array) -> Array:
    """The conjugate transpose."""
    return a.mT.conj()


def hermitian(a: Array) -> Array:
    """The symmetric, or Hermitian, part."""
    return (a + adjoint(a)) / 2


def times(a: Array, b: Array) -> Array:
    """`a @ b`, at full precision."""
    if xla.is_at_most(a.shape[-1], _SHORT) or xla.is_at_most(
        a.size * b.shape[-1], xla.LIBRARY_SIZE - 1
    ):
        return total(a[..., :, :, None] * b[..., None, :, :], -2)[..., 0, :]
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def squares(v: Array) -> Array:
    """`|v|²`, entry by entry."""
    return v.real**2 + v.imag**2 if jnp.iscomplexobj(v) else v**2


def frobenius(a: Array) -> Array:
    """The squared norm of each matrix."""
    return total(total(squares(a), -1), -2)


def orthonormalised(a: Array) -> Array:
    """The `Q` of `a = QR`, for well-conditioned columns."""
    if not xla.is_at_most(a.shape[-1], _SHORT):
        factor = jnp.linalg.cholesky(times(adjoint(a), a))
        return lax.linalg.triangular_solve(
            factor, a, lower=True, transpose_a=True, conjugate_a=True
        )
    done: list[Array] = []
    for column in lax.split(a, [1] * a.shape[-1], a.ndim - 1):  # modified Gram-Schmidt
        for q in done:
            column = column - q * total(q.conj() * column, -2)
        done.append(column / jnp.sqrt(total(squares(column), -2)).astype(a.dtype))
    return jnp.concatenate(done, axis=-1)


def solved(lower: Array, b: Array) -> Array:
    """`lower⁻¹ b`."""
    return lax.linalg.triangular_solve(lower, b, left_side=True, lower=True)
