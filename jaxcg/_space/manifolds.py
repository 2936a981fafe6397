"""The manifolds. Each acts on one array, whose leading axes may hold many copies."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.vectors import real_product
from jaxcg._space import matrices
from jaxcg._space.matrices import adjoint, hermitian, times

# No step of a frame counts as longer than this, so its columns stay well conditioned. Far shorter
# ones already turn it by almost a right angle.
_LONGEST_STEP = 10.0
# Cholesky's method succeeds if a matrix stays definite with n roundings less on its diagonal.
_MARGIN = 2


class Manifold(abc.ABC):
    """A smooth set of arrays. To define one, subclass this and write `project`.

    Steps, gradients and the transport of directions all follow from `project` and its derivative.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> class Ellipse(jaxcg.manifolds.Manifold):
        ...     def project(self, x):
        ...         return x / jnp.sqrt(x[0] ** 2 + 4 * x[1] ** 2)
        >>> result = jaxcg.solve(lambda x: x[1], jnp.ones(2), manifold=Ellipse())
        >>> print(f"{result.fun:.3f}")
        -0.500
    """

    @abc.abstractmethod
    def project(self, x: Array) -> Array:
        """A point of the manifold near `x`, or NaN if there is none.

        It must leave the manifold's own points where they are, and JAX must be able to
        differentiate it around them. If it gives the nearest point, the gradient that `gtol`
        applies to is the Riemannian one.
        """

    # What the solver calls. A tangent vector is an array like x, with the plain inner product.

    def _misfit(self, shape: tuple[int, ...], is_complex: bool) -> str | None:
        """What an array must be like, if this one is not."""
        return None

    def _refusal(self) -> str:
        """What is wrong with a start whose projection is NaN."""
        return "has no finite projection"

    def _retract(self, x: Array, v: Array) -> Array:
        return self.project(x + v)

    def _velocity(self, x: Array, v: Array, d: Array) -> Array:
        """The derivative of `_retract` along `d`, as a tangent vector at the new point."""
        return jax.jvp(lambda v: self._retract(x, v), (v,), (d,))[1]

    def _carried_back(self, x: Array, v: Array, g: Array) -> Array:
        """A gradient at the end of a short step `v`, in the coordinates of `x`."""
        return g

    def _tangent(self, x: Array, v: Array) -> Array:
        return jax.jvp(self.project, (x,), (v,))[1]

    def _cotangent(self, x: Array, g: Array) -> Array:
        """The adjoint of `_tangent`, which is what gradients need."""
        return _adjoint_of(self.project, x, g)

    def _gradient(self, x: Array, g: Array) -> Array:
        """The Riemannian gradient, from the Euclidean one."""
        return self._cotangent(x, g)

    def _to_metric(self, x: Array, g: Array) -> Array:
        """That gradient as `gtol` and a user's preconditioner see it."""
        return g

    def _from_metric(self, x: Array, v: Array) -> Array:
        """The adjoint of `_to_metric`, for the direction that such a preconditioner returns."""
        return v

    def _size(self, x: Array) -> Array | float:
        """That of a typical entry of a step that goes a long way."""
        return jnp.sqrt(jnp.mean(matrices.squares(x)))

    def _longest(self, x: Array, d: Array, distance: Array) -> Array:
        """A multiple of `d` that moves no entry by more than `distance`."""
        return distance / jnp.sqrt(jnp.sum(matrices.squares(d)))


class _Orthogonal(Manifold):
    """One whose `_tangent` is an orthogonal projection."""

    def _cotangent(self, x: Array, g: Array) -> Array:
        return self._tangent(x, g)


@dataclasses.dataclass(frozen=True)
class Sphere(_Orthogonal):
    """Unit vectors, real or complex: one vector, a lattice of spins, or columns of unit length.

    Args:
        axis: The axis, or axes, along which the norm is 1. With `None` it is that of the whole
            array, and with `()` that of each entry, which makes complex entries phases.
    """

    axis: int | tuple[int, ...] | None = -1

    def __post_init__(self) -> None:
        axes = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        if self.axis is not None and not all(hasattr(axis, "__index__") for axis in axes):
            raise TypeError(f"axis must be an integer, a tuple of them or None; got {self.axis!r}.")

    def project(self, x: Array) -> Array:
        """`x / ‖x‖`."""
        x = jnp.asarray(x)
        top = jax.lax.stop_gradient(jnp.max(jnp.abs(x), self._axes(x.ndim), keepdims=True))
        return self._normalised(x / top.astype(x.dtype))

    def _misfit(self, shape: tuple[int, ...], is_complex: bool) -> str | None:
        if not all(-len(shape) <= axis < len(shape) for axis in self._axes(len(shape))):
            return f"an axis {self.axis}"
        length = math.prod(shape[axis] for axis in self._axes(len(shape)))
        return None if is_complex or length != 1 else "at least two real entries in each vector"

    def _refusal(self) -> str:
        return "holds a vector that is zero or not finite"

    def _retract(self, x: Array, v: Array) -> Array:
        most = float(jnp.finfo(x.dtype).max) ** 0.4  # so that the norm cannot overflow
        return self._normalised(x + jnp.where(jnp.abs(v) > most, most * jnp.sign(v), v))

    def _tangent(self, x: Array, v: Array) -> Array:
        return v - x * self._total(real_product(x, v)).astype(x.dtype)

    def _size(self, x: Array) -> Array | float:
        return _inverse_root(math.prod(x.shape[axis] for axis in self._axes(x.ndim)))

    def _longest(self, x: Array, d: Array, distance: Array) -> Array:
        return distance / jnp.sqrt(jnp.max(self._total(matrices.squares(d))))

    def _axes(self, ndim: int) -> tuple[int, ...]:
        if self.axis is None:
            return tuple(range(ndim))
        return self.axis if isinstance(self.axis, tuple) else (self.axis,)

    def _total(self, v: Array) -> Array:
        for axis in self._axes(v.ndim):
            v = matrices.total(v, axis)
        return v

    def _normalised(self, x: Array) -> Array:
        return x * (1 / jnp.sqrt(self._total(matrices.squares(x)))).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class Stiefel(_Orthogonal):
    """Matrices with orthonormal columns, real or complex. Square ones are orthogonal or unitary."""

    def project(self, x: Array) -> Array:
        """The nearest such matrix, `UVᴴ` for `x = USVᴴ`."""
        x = jnp.asarray(x)
        finite = jnp.isfinite(x).all((-2, -1), keepdims=True)
        u, s, vh = jnp.linalg.svd(jnp.where(finite, x, 0), full_matrices=False)
        independent = s[..., -1] > 4 * x.shape[-1] * jnp.finfo(x.dtype).eps * s[..., 0]
        return jnp.where(independent[..., None, None], times(u, vh), jnp.nan)

    def _misfit(self, shape: tuple[int, ...], is_complex: bool) -> str | None:
        if len(shape) < 2 or shape[-2] < shape[-1]:
            return "at least as many rows as columns in its last two axes"
        return None

    def _refusal(self) -> str:
        return "has columns that are linearly dependent or not finite"

    def _retract(self, x: Array, v: Array) -> Array:
        excess = jnp.maximum(matrices.frobenius(v) / _LONGEST_STEP**2, 1)
        return matrices.orthonormalised(x + v * jax.lax.rsqrt(excess).astype(x.dtype))

    def _tangent(self, x: Array, v: Array) -> Array:
        return v - times(x, hermitian(times(adjoint(x), v)))

    def _size(self, x: Array) -> Array | float:
        return _inverse_root(x.shape[-2])

    def _longest(self, x: Array, d: Array, distance: Array) -> Array:
        return distance / jnp.sqrt(jnp.max(matrices.frobenius(d)))


@dataclasses.dataclass(frozen=True)
class Grassmann(Stiefel):
    """Subspaces, real or complex, each held as an orthonormal basis.

    `f` must depend only on the span of the columns.
    """

    def _tangent(self, x: Array, v: Array) -> Array:
        if x.shape[-2] == x.shape[-1]:  # a single point, where a difference would leave rounding
            return 0 * v
        return v - times(x, times(adjoint(x), v))


@dataclasses.dataclass(frozen=True)
class SpecialOrthogonal(Stiefel):
    """Rotations: real orthogonal matrices with determinant 1."""

    def project(self, x: Array) -> Array:
        """The nearest orthogonal matrix, or NaN if that is a reflection."""
        nearest = super().project(x)
        return jnp.where(jnp.linalg.det(nearest)[..., None, None] > 0, nearest, jnp.nan)

    def _misfit(self, shape: tuple[int, ...], is_complex: bool) -> str | None:
        if is_complex:
            return "real entries (Stiefel holds unitary matrices)"
        return _unless_square(shape)

    def _refusal(self) -> str:
        return "is a reflection, singular or not finite; a rotation has determinant 1"


@dataclasses.dataclass(frozen=True)
class PositiveDefinite(_Orthogonal):
    """Symmetric, or Hermitian, positive definite matrices.

    The solver moves the Cholesky factor `L` of `X = LLᴴ` along straight lines. `gtol` applies to
    the gradient in the affine-invariant metric, which is free of the units of `X`.
    """

    def project(self, x: Array) -> Array:
        """The symmetric part, or NaN unless that is positive definite."""
        x = hermitian(jnp.asarray(x))
        is_definite = jnp.isfinite(jnp.linalg.cholesky(x)).all((-2, -1), keepdims=True)
        return jnp.where(is_definite, x, jnp.nan)

    def _misfit(self, shape: tuple[int, ...], is_complex: bool) -> str | None:
        return _unless_square(shape)

    def _refusal(self) -> str:
        return "is not positive definite"

    _has_own_metric = True

    # A tangent vector is a change of L. The affine-invariant gradient would vanish towards any
    # singular matrix, whatever f does, and one long step gets there.

    def _retract(self, x: Array, v: Array) -> Array:
        factor = jnp.linalg.cholesky(x) + self._tangent(x, v)
        return _held_definite(hermitian(times(factor, adjoint(factor))))

    def _velocity(self, x: Array, v: Array, d: Array) -> Array:
        # A column whose diagonal entry has passed through 0 has the other sign in the new factor.
        pivots = _diagonal(jnp.linalg.cholesky(x) + v)[..., None, :]
        return jnp.where(pivots < 0, -d, d)

    def _carried_back(self, x: Array, v: Array, g: Array) -> Array:
        return self._velocity(x, v, g)

    def _tangent(self, x: Array, v: Array) -> Array:
        return _lower(v, 1.0)

    def _gradient(self, x: Array, g: Array) -> Array:
        return self._tangent(x, 2 * times(hermitian(g), jnp.linalg.cholesky(x)))

    def _to_metric(self, x: Array, g: Array) -> Array:
        lower = _lower(times(adjoint(jnp.linalg.cholesky(x)), g), 0.5)
        return hermitian(lower)

    def _from_metric(self, x: Array, v: Array) -> Array:
        return times(jnp.linalg.cholesky(x), _lower(hermitian(v), 0.5))

    def _size(self, x: Array) -> Array | float:
        return jnp.sqrt(_diagonal(x))[..., :, None]

    def _longest(self, x: Array, d: Array, distance: Array) -> Array:
        rows = jnp.max(_diagonal(x), -1)[..., None, None]
        reach = distance / (jnp.sqrt(rows + distance) + jnp.sqrt(rows))
        return jnp.min(reach / jnp.sqrt(matrices.frobenius(d)))


def _inverse_root(length: Any) -> Array | float:
    """Of a length that `jax.export` may leave open."""
    is_open = jax.export.is_symbolic_dim(length)
    return (jnp.asarray(length).astype(np.float32) if is_open else length) ** -0.5


def _on_diagonal(a: Array) -> np.ndarray:
    return np.eye(a.shape[-1], dtype=bool).reshape((1,) * (a.ndim - 2) + a.shape[-2:])


def _diagonal(a: Array) -> Array:
    return matrices.total(jnp.where(_on_diagonal(a), a.real, 0), -1)[..., 0]


def _lower(a: Array, weight: float) -> Array:
    """The lower triangle, with this multiple of the real part of the diagonal."""
    below = np.tri(a.shape[-1], dtype=bool).reshape(_on_diagonal(a).shape)
    return jnp.where(_on_diagonal(a), (weight * a.real).astype(a.dtype), jnp.where(below, a, 0))


def _held_definite(x: Array) -> Array:
    """The matrix, with a little more on its diagonal if rounding could make it indefinite."""
    info = jnp.finfo(x.dtype)
    # Eigenvalues round as the largest does. But a variance in a small unit must keep its digits.
    own = _diagonal(x)[..., None]
    size = jnp.minimum(own.max(-2, keepdims=True), own / float(info.eps) ** (1 / 3))
    margin = _MARGIN * x.shape[-1] * float(info.eps) * size + float(info.tiny) ** 0.5
    margin = jax.lax.stop_gradient(jnp.where(_on_diagonal(x), margin, 0).astype(x.dtype))
    reduced = jnp.linalg.cholesky(jax.lax.stop_gradient(x) - margin / 2)
    return jnp.where(jnp.isfinite(reduced).all((-2, -1), keepdims=True), x, x + margin)


def _unless_square(shape: tuple[int, ...]) -> str | None:
    return None if len(shape) >= 2 and shape[-2] == shape[-1] else "its last two axes equally long"


def _adjoint_of(function: Callable[[Array], Any], x: Array, g: Array) -> Array:
    """JAX transposes a complex map without conjugating it."""
    return jax.vjp(function, x)[1](g.conj())[0].conj()
