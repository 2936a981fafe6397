"""The covariance of a solution, from the Hessian of a likelihood or the Jacobian of a fit.

Either is scaled to a unit diagonal first, so that no cut-off depends on the units. The directions
that it does not resolve make the error infinite for whatever takes part in them.

The arrays may be NumPy's, so that a plain call compiles none of this.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base import checks, vectors
from jaxcg._base.vectors import Tree
from jaxcg._errors.derivatives import Derivatives
from jaxcg._sparse.requests import MOST_WITH_COVARIANCE

# An eigenvalue of H, or a singular value of J, below so many roundings of the largest may be 0.
_ROUNDINGS = 32
# So may one that a last Newton step changes by this share: it comes from the error of x.
_UNSTABLE = 0.3
# A quantity is undetermined if those directions would add at least this share to its variance.
_TAKES_PART = 0.01
# A robust loss has set in once it gives some residual less than this weight.
_FULL_WEIGHT = 0.99
# So many matrices are alive at once.
_COPIES = 10
TOO_MANY = f'With preconditioner="sparse" there is one for up to {MOST_WITH_COVARIANCE:,} unknowns.'


class Spread(NamedTuple):
    """The uncertainty of a solution, in the order of a `Flattener`."""

    # A column is one standard deviation along a resolved direction, or else a scaled unit step.
    directions: Any
    doubts: Any  # 0 for a resolved column; else the least variance along it
    scales: Any  # how far each unknown would move, were no row to hold it
    inward: Any  # a step to where derivatives are finite
    rises: Any  # twice the rise of f at one standard error of each unknown

    def sums(self, moves: Any, unheld: Any) -> Any:
        """What `variance` needs, from the derivatives along the `directions` and the `scales`."""
        xp, squares = moves.__array_namespace__(), moves**2
        is_resolved = (self.doubts == 0)[None]
        parts = (xp.where(is_resolved, squares, 0), xp.where(is_resolved, 0, squares))
        return xp.stack([v.sum(1) for v in (*parts, squares * self.doubts[None], unheld**2)])


class Errors(NamedTuple):
    """What a result gets."""

    spread: Spread | None
    stderr: Any
    covariance: Any
    dof: Any


class _Spectrum(NamedTuple):
    """Of the scaled Hessian."""

    values: Any
    vectors: Any
    least: Any  # the value below which rounding may hide any
    is_resolved: Any


def check_room(x: Tree, rows: int = 0) -> None:
    """Refuse a covariance that would not fit in memory, with a Jacobian of so many rows."""
    n = vectors.dimension(x)
    if jax.export.is_symbolic_dim(n):
        raise ValueError("A covariance needs a known number of unknowns. Export a fixed shape.")
    needed = (_COPIES * n + 3 * rows) * n * vectors.scalar_dtype(x).itemsize
    if needed > (available := checks.device_bytes()):
        raise ValueError(
            f"The covariance of {n:,} unknowns needs {needed / 2**30:,.0f} GiB of memory, but the "
            f"device has {available / 2**30:,.0f} GiB. Drop covariance=, or if the problem is "
            'sparse, pass preconditioner="sparse" for the standard errors alone.'
        )


def variance(sums: Any) -> Any:
    """That of each quantity, from the `sums` of a `Spread`."""
    xp, (own, unresolved, at_least, unheld) = sums.__array_namespace__(), sums
    is_more_than_rounding = unresolved > _rounding(sums) * unheld
    return xp.where((at_least > _TAKES_PART * own) & is_more_than_rounding, xp.inf, own)


def errors(local: Derivatives, shifted: Callable[[Any], Any], kind: str, success: Any) -> Errors:
    """Those of this `kind`. `shifted` gives the Hessian after a step."""
    xp = local.matrix.__array_namespace__()
    basis, ones = xp.diag(local.scales), xp.ones_like(local.scales)
    if local.held is not None:
        basis = basis @ _null_projector(local.held * local.scales[None])
    if local.misfit is None:
        spectrum, dof = _of_hessian(local, basis, shifted), None
    else:
        spectrum = _of_jacobian(basis.T @ local.matrix)
    values, v, least, is_resolved = spectrum
    root = v * xp.where(is_resolved, 1 / xp.sqrt(values), 0)[None]
    plain, factor, rise = local.motion @ basis @ root, ones[0], ones[0]
    if local.misfit is not None:
        rank = is_resolved.sum(dtype=np.int32)
        own = scatter(local.misfit, (local.matrix != 0).any(0), rank, v.dtype)
        factor, rise, dof = own.factor(kind), own.mean_curvature, own.dof
        if kind == "sandwich":
            root = root @ _sandwich(own, (basis @ root).T @ local.matrix, is_resolved)

    directions = local.motion @ basis @ xp.where(is_resolved[None], root * xp.sqrt(factor), v)
    doubts = xp.where(
        is_resolved,
        0,
        xp.maximum(factor, np.finfo(v.dtype).tiny) / xp.maximum(xp.abs(values), least),
    )
    if dof is not None and kind != "absolute":  # with nothing to spare, no variance is known
        doubts = xp.where(dof > 0, doubts, 1)
        directions = xp.where(dof > 0, directions, local.motion @ basis)
    unheld = local.motion * local.scales[None]
    spread = Spread(directions, doubts, xp.sqrt((unheld**2).sum(1)), local.inward, ones)
    variances = variance(
        spread.sums(
            directions, xp.concatenate([unheld, _rounding(v) ** 0.5 * local.scales[:, None]], 1)
        )
    )
    ratios = variances / (plain**2).sum(1)
    spread = spread._replace(
        rises=rise * xp.where(xp.isfinite(ratios) & (ratios > 0), ratios, factor)
    )

    success = success & xp.isfinite(local.matrix).all()
    return finished(spread, variances, local.on_bound, success, dof)


def finished(spread: Spread, variances: Any, on_bound: Any, success: Any, dof: Any) -> Errors:
    """With NaN for whatever is not known."""
    xp = variances.__array_namespace__()
    variances = xp.where(on_bound | ~success, xp.nan, variances)
    if not spread.directions.size:
        return Errors(None, xp.sqrt(variances), None, dof)
    resolved = xp.where((spread.doubts == 0)[None], spread.directions, 0)
    is_known, is_fixed = xp.isfinite(variances), (variances == 0) & success
    is_known = (is_known[:, None] & is_known[None]) | is_fixed[:, None] | is_fixed[None]
    covariance = xp.where(is_known, resolved @ resolved.T, xp.nan)
    covariance = xp.where(xp.eye(len(variances), dtype=bool), variances[None], covariance)
    spread = spread._replace(directions=xp.where(success, spread.directions, xp.nan))
    return Errors(spread, xp.sqrt(variances), covariance, dof)


class Scatter(NamedTuple):
    """What the residuals of a fit tell of their own variance. Padding is 0 in each array."""

    psi: Any  # the derivative of each one's loss
    slope: Any
    curvature: Any
    is_data: Any
    rank: Any

    @property
    def dof(self) -> Any:
        """The degrees of freedom."""
        return self.is_data.sum(dtype=np.int32) - self.rank

    @property
    def mean_curvature(self) -> Any:
        """That of the loss."""
        return self.curvature.sum() / self.is_data.sum(dtype=self.psi.dtype)

    def factor(self, kind: str) -> Any:
        """On `(JᵀJ)⁻¹`: Huber's, for an M-estimator. On a sandwich: that of HC1."""
        xp, dtype, mean = self.psi.__array_namespace__(), self.psi.dtype, self.mean_curvature
        m, dof = self.is_data.sum(dtype=dtype), self.dof.astype(dtype)
        if kind == "sandwich":
            return m / dof
        spread = (self.curvature**2).sum() / m / mean**2 - 1
        factor = (
            (1 + self.rank.astype(dtype) / m * spread) ** 2 * (self.psi**2).sum() / dof / mean**2
        )
        is_robust = (self.is_data & (self.slope < _FULL_WEIGHT)).any()
        return xp.where(is_robust, factor, 1) if kind == "absolute" else factor


def scatter(misfit: Any, depends: Any, rank: Any, dtype: Any) -> Scatter:
    """A residual that is 0 and `depends` on no unknown is padding."""
    xp, r = misfit.r.__array_namespace__(), misfit.r.astype(dtype)
    is_data = (r != 0) | depends
    slope, curvature = (
        xp.where(is_data, xp.ones_like(r) if v is None else v.astype(dtype), 0) for v in misfit[2:]
    )
    return Scatter(slope * r, slope, curvature, is_data, rank)


def _sandwich(own: Scatter, u: Any, is_resolved: Any) -> Any:
    """White's matrix on the root of `(JᵀJ)⁻¹`. The rows of `u` are `J` made orthonormal."""
    xp, eye = u.__array_namespace__(), np.eye(len(u), dtype=u.dtype)
    bread = (u * own.curvature[None]) @ u.T + xp.diag((~is_resolved).astype(u.dtype))
    half = _finite(xp.linalg.inv(_finite(bread + _rounding(u) ** 2 * eye)) @ (u * own.psi[None]))
    values, v = xp.linalg.eigh(half @ half.T)
    return (v * xp.sqrt(xp.maximum(values, 0))[None]) @ v.T


def _rounding(like: Any) -> float:
    return _ROUNDINGS * float(np.finfo(like.dtype).eps)


def _finite(matrix: Any) -> Any:
    """NumPy refuses to factor NaN. The identity stands in, and the result is marked afterwards."""
    xp = matrix.__array_namespace__()
    return xp.where(xp.isfinite(matrix).all(), matrix, xp.eye(*matrix.shape, dtype=matrix.dtype))


def _null_projector(rows: Any) -> Any:
    xp = rows.__array_namespace__()
    norms = xp.linalg.norm(rows, axis=1, keepdims=True)
    _, sigma, vt = xp.linalg.svd(_finite(rows / xp.where(norms > 0, norms, 1)), full_matrices=False)
    vt = xp.where((sigma > float(np.finfo(sigma.dtype).eps) ** 0.6)[:, None], vt, 0)
    return xp.eye(rows.shape[1], dtype=rows.dtype) - vt.T @ vt


def _of_jacobian(transposed: Any) -> _Spectrum:
    """It is reduced by QR first, since a GPU's SVD of m rows takes m² numbers."""
    xp, (n, m) = transposed.__array_namespace__(), transposed.shape
    square = xp.linalg.qr(xp.pad(_finite(transposed), ((0, 0), (0, max(n - m, 0)))).T, mode="r").T
    v, sigma, _ = xp.linalg.svd(square)
    least = _rounding(sigma) * xp.maximum(sigma[0], 1)
    return _Spectrum(sigma**2, v, least**2, sigma > least)


def _of_hessian(local: Derivatives, basis: Any, shifted: Callable[[Any], Any]) -> _Spectrum:
    xp = basis.__array_namespace__()
    values, v = xp.linalg.eigh(_finite(basis.T @ local.matrix @ basis))
    least, directions = _rounding(values) * xp.maximum(values[-1], 1), basis @ v
    newton = xp.where(values > least, local.gradient @ directions / values, 0)
    later = shifted(-directions @ newton)
    # Directions of equal curvature mix freely, so it takes new axes to find those that change.
    root = v / xp.sqrt(xp.maximum(xp.abs(values), least))[None]
    change = (basis @ root).T @ (later - local.matrix) @ (basis @ root)
    counts = (values > least)[:, None] & (values > least)[None] & xp.isfinite(change)
    changes, axes = xp.linalg.eigh(
        xp.where(counts, change, xp.diag((values <= least).astype(v.dtype)))
    )
    lengths = xp.linalg.norm(root @ axes, axis=0)
    return _Spectrum(lengths**-2, root @ axes / lengths[None], least, xp.abs(changes) <= _UNSTABLE)
