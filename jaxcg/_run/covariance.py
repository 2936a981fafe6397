"""The covariance of a solution, from the Hessian of a likelihood or the Jacobian of a fit.

Either is scaled to a unit diagonal first, so that no cut-off depends on the units. The directions
that it does not resolve make the error infinite for each unknown that takes part in them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import checks, vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, combine
from jaxcg._derivatives import hessian
from jaxcg._descent.trials import usable
from jaxcg._run.result import Result
from jaxcg._space import charts
from jaxcg._space.space import Space

# An eigenvalue of H, or a singular value of J, below so many roundings of the largest may be 0.
_ROUNDINGS = 32
# So may one that a last Newton step changes by this share: it comes from the error of x.
_UNSTABLE = 0.3
# An unknown is undetermined if those directions would add at least this share to its variance.
_TAKES_PART = 0.01
# So many matrices are alive at once.
_COPIES = 10
_times = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Source:
    """What a covariance comes from: an objective's Jacobian if it has one, and else its Hessian."""

    objective: Any  # an `Objective`, or a Lagrangian that acts as one
    # The number of residuals, if their variance is to be estimated from them.
    count: int | None = dataclasses.field(default=None, metadata={"static": True})


class _Spectrum(NamedTuple):
    """Of the scaled Hessian."""

    values: Array
    vectors: Array
    least: Array  # the value below which rounding may hide any
    is_resolved: Array


def check_room(x: Tree, rows: int = 0) -> None:
    """Refuse a covariance that would not fit in memory, with a Jacobian of so many rows."""
    n = vectors.dimension(x)
    if jax.export.is_symbolic_dim(n):
        raise ValueError("A covariance needs a known number of unknowns. Export a fixed shape.")
    needed = (_COPIES * n + 3 * rows) * n * vectors.scalar_dtype(x).itemsize
    if needed > (available := checks.device_bytes()):
        raise ValueError(
            f"The covariance of {n:,} unknowns needs {needed / 2**30:,.0f} GiB of memory, but the "
            f"device has {available / 2**30:,.0f} GiB. Drop covariance=, or fit fewer unknowns."
        )


def attached(source: Source, space: Space, result: Result, held: Array | None = None) -> Result:
    """The result with `stderr` and `covariance`. The rows of `held` are gradients that stay 0."""
    space, x = space.cast_for(result.x), vectors.widen(result.x)
    layout, chart = Flattener(x), charts.around(space, x, vectors.widen(result.jac))
    # A gradient may not be finite on a boundary, so f is looked at from just inside.
    inward = vectors.subtract(space.interior(x, jnp.ones((), bool)), x)

    def place(u: Array) -> Array:
        return layout.flatten(charts.place(space, chart, layout.restore(u)))

    def evaluate(x: Array) -> Any:
        return source.objective(combine((1, layout.restore(x)), (1, inward)))

    def gradient(u: Array) -> Array:
        x, pull_back = jax.vjp(place, u)
        return pull_back(layout.flatten(evaluate(x).g))[0]

    centre = layout.flatten(chart.centre)
    motion = jax.jacfwd(place)(centre)  # of x, with the coordinates of the chart
    if source.objective.has_jacobian:
        matrix = _times(motion.T, evaluate(layout.flatten(x)).jacobian)
        diagonal = jnp.sum(matrix**2, axis=1)
    else:
        matrix = _hessian(gradient, centre)
        diagonal = jnp.abs(jnp.diag(matrix))
    held = None if held is None else _times(held, motion)
    scales = _scales(space, x, diagonal, held)
    basis = jnp.diag(scales)
    if held is not None:
        basis = _times(basis, _null_projector(held * scales[None]))
    if source.objective.has_jacobian:
        spectrum = _of_jacobian(_times(basis.T, matrix))
    else:
        spectrum = _of_hessian(matrix, basis, gradient, centre)

    covariance, undetermined = _inverse(
        spectrum, _times(motion, basis), motion * scales[None], scales
    )
    if source.count is not None:
        freedom = source.count - spectrum.is_resolved.sum().astype(covariance.dtype)
        covariance *= 2 * result.fun.astype(covariance.dtype) / freedom
        undetermined |= freedom <= 0
    unknown = jnp.broadcast_to(~result.success, undetermined.shape)
    if chart.sides is not None:
        unknown |= layout.flatten(vectors.cast_like(chart.sides, x)) != 0
    variances = jnp.where(unknown, jnp.nan, jnp.where(undetermined, jnp.inf, jnp.diag(covariance)))
    missing = unknown | undetermined
    covariance = jnp.where(missing[:, None] | missing[None], jnp.nan, covariance)
    covariance = jnp.where(np.eye(len(centre), dtype=bool), variances[None], covariance)
    stderr, order = layout.restore(jnp.sqrt(variances)), layout.tree_order()
    return dataclasses.replace(
        result, stderr=vectors.cast_like(stderr, result.x), covariance=covariance[order][:, order]
    )


def _hessian(gradient: Callable[[Array], Array], u: Array) -> Array:
    times, axes = hessian.linearised(gradient, u), jnp.eye(len(u), dtype=u.dtype)
    matrix = jax.lax.map(times, axes)  # one by one, in the memory of a single gradient
    return (matrix + matrix.T) / 2


def _scales(space: Space, x: Tree, diagonal: Array, held: Array | None) -> Array:
    """The entries of a leaf on a manifold share one, since some of them may not move at all.

    An unknown with no curvature of its own takes its reach in the rows that are `held`.
    """
    layout, curved = Flattener(x), space.curved_leaves()
    leaves, structure = jax.tree.flatten(layout.restore(diagonal))
    for i, size in enumerate(jax.tree.leaves(space.magnitude(x))):
        if i in curved:
            top = vectors.largest(vectors.entrywise(lambda d, s: d * s * s, leaves[i], size))
            leaves[i] = vectors.entrywise(lambda s, top: top / (s * s), size, scalars=[top])
    diagonal = layout.flatten(jax.tree.unflatten(structure, leaves))
    own = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
    if held is not None:
        reach = jnp.linalg.norm(held * own[None], axis=1, keepdims=True) / jnp.abs(held)
        own = jnp.where(own > 0, own, jnp.min(jnp.where(reach > 0, reach, jnp.inf), axis=0))
    return usable(own, usable(layout.flatten(space.magnitude(x)), 1.0))


def _null_projector(rows: Array) -> Array:
    norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
    _, sigma, vt = jnp.linalg.svd(rows / jnp.where(norms > 0, norms, 1), full_matrices=False)
    vt = jnp.where((sigma > float(jnp.finfo(sigma.dtype).eps) ** 0.6)[:, None], vt, 0)
    return jnp.eye(rows.shape[1], dtype=rows.dtype) - _times(vt.T, vt)


def _of_jacobian(transposed: Array) -> _Spectrum:
    n, m = transposed.shape
    v, sigma, _ = jnp.linalg.svd(jnp.pad(transposed, ((0, 0), (0, max(n - m, 0)))), False)
    least = _ROUNDINGS * float(jnp.finfo(sigma.dtype).eps) * jnp.maximum(sigma[0], 1)
    return _Spectrum(sigma**2, v, least**2, sigma > least)


def _of_hessian(
    matrix: Array, basis: Array, gradient: Callable[[Array], Array], centre: Array
) -> _Spectrum:
    values, v = jnp.linalg.eigh(_times(basis.T, _times(matrix, basis)))
    least = _ROUNDINGS * float(jnp.finfo(values.dtype).eps) * jnp.maximum(values[-1], 1)
    directions = _times(basis, v)
    newton = jnp.where(values > least, _times(gradient(centre), directions) / values, 0)
    later = _hessian(gradient, centre - _times(directions, newton))
    change = jnp.abs(jnp.sum(directions * _times(later - matrix, directions), axis=0))
    return _Spectrum(values, v, least, (values > least) & ~(change > _UNSTABLE * values))


def _inverse(
    spectrum: _Spectrum, motion: Array, unheld: Array, scales: Array
) -> tuple[Array, Array]:
    """The inverse over the resolved directions, and which unknowns move with the others."""
    values, v, least, is_resolved = spectrum
    directions, error = _times(motion, v), _ROUNDINGS * float(jnp.finfo(values.dtype).eps)
    root = directions * jnp.where(is_resolved, jax.lax.rsqrt(values), 0)[None]
    squares = jnp.where(is_resolved[None], 0, directions**2)
    at_least = jnp.sum(squares / jnp.maximum(jnp.abs(values), least)[None], axis=1)
    rounding = error * jnp.sum(unheld**2, axis=1) + (error * scales) ** 2
    takes_part = (at_least > _TAKES_PART * jnp.sum(root**2, axis=1)) & (squares.sum(1) > rounding)
    return _times(root, root.T), takes_part
