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
from jaxcg._error_bars.derivatives import Curvature
from jaxcg._error_bars.reasons import Reason

# An eigenvalue of H, or a singular value of J, below so many roundings of the largest may be 0.
ROUNDINGS = 32
# So may one that a last Newton step changes by this share: it comes from the error of x.
_UNSTABLE = 0.3
# A quantity is undetermined if those directions would add at least this share to its variance.
_TAKES_PART = 0.01
# A robust loss has set in once it gives some residual less than this weight.
_FULL_WEIGHT = 0.99
# The rows tie an unknown if they leave it this power of ε of its freedom.
TIED = 0.75
# So many sweeps balance the rows and the columns of the active Jacobian, for its rank.
_BALANCINGS = 4
# So many random sums stand for the directions that a sandwich is blind to.
BLIND = 4
# So many matrices are alive at once.
_COPIES = 10
# Under a sparse factor and above so many unknowns, a result has standard errors but no covariance.
MOST_WITH_COVARIANCE = 5000


class Spread(NamedTuple):
    """The uncertainty of a solution, in the order of a `Flattener`."""

    # A column is one standard deviation along a resolved direction, or else a scaled unit step.
    directions: Any
    doubts: Any  # 0 for a resolved column; else the least variance along it
    scales: Any  # how far each unknown would move, were no row to hold it
    inward: Any  # a step to where derivatives are finite
    rises: Any  # twice the rise of f at one standard error of each unknown
    # Of a sandwich: a usual standard deviation along the directions whose scatter no datum shows.
    blind: Any = None

    def sums(self, moves: Any, unheld: Any, blind: Any) -> Any:
        """What `variance` needs, from the derivatives along `directions`, `scales` and `blind`."""
        xp, squares = moves.__array_namespace__(), moves**2
        is_resolved = (self.doubts == 0)[None]
        parts = [xp.where(is_resolved, squares, 0), xp.where(is_resolved, 0, squares)]
        parts += [
            squares * self.doubts[None],
            unheld**2,
            moves[:, :0] if blind is None else blind**2,
        ]
        return xp.stack([v.sum(1) for v in parts])


class Errors(NamedTuple):
    """What a result gets."""

    spread: Spread
    stderr: Any
    reasons: Any
    covariance: Any
    dof: Any
    padding: Any  # how many residuals do not count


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
    xp, (own, unresolved, at_least, unheld, blind) = sums.__array_namespace__(), sums
    is_more_than_rounding = unresolved > _rounding(sums) * unheld
    known = xp.where(blind > _TAKES_PART * xp.abs(own), xp.nan, own)
    return xp.where((at_least > _TAKES_PART * own) & is_more_than_rounding, xp.inf, known)


def errors(local: Curvature, shifted: Callable[[Any], Any], kind: str, success: Any) -> Errors:
    """Those of this `kind`. `shifted` gives the Hessian after a step."""
    xp, own, blind = local.matrix.__array_namespace__(), None, None
    basis, motion, reasons = xp.diag(local.scales), local.motion, local.reasons
    is_tied = ~(motion != 0).any(1)
    if local.held is not None:
        projector, is_tied = _along_rows(local)
        basis, motion = basis @ projector, xp.where(is_tied[:, None], 0, motion)
    reasons = xp.where(is_tied & (reasons == int(Reason.ESTIMATED)), int(Reason.TIED), reasons)
    if local.misfit is None:
        values, v, least, is_resolved = _of_hessian(local, basis, shifted)
    else:
        values, v, least, is_resolved = _of_jacobian(basis.T @ local.matrix)
        rank = is_resolved.sum(dtype=np.int32)
        own = scatter(local.misfit, (local.matrix != 0).any(0), rank, v.dtype)
    root = v * xp.where(is_resolved, 1 / xp.sqrt(values), 0)[None]
    plain, (factor, usual, rise) = motion @ basis @ root, factors(own, kind, xp.ones((), v.dtype))
    stepped = plain
    if kind == "sandwich":
        u = (basis @ root).T @ (local.scores if own is None else local.matrix)
        if own is None:
            middle, blind = _of_scores(u, is_resolved)
        else:
            middle, blind, bread = _of_residuals(own, u, is_resolved)
            stepped = plain @ bread
        root, blind = root @ middle, xp.sqrt(usual) * plain @ blind

    directions = motion @ basis @ xp.where(is_resolved[None], root * xp.sqrt(factor), v)
    doubts = xp.maximum(usual, np.finfo(v.dtype).tiny) / xp.maximum(xp.abs(values), least)
    unheld = local.motion * local.scales[None]
    scales = xp.sqrt((unheld**2).sum(1))
    spread = Spread(directions, xp.where(is_resolved, 0, doubts), scales, local.inward, None, blind)
    unheld = xp.concatenate([unheld, _rounding(v) ** 0.5 * local.scales[:, None]], 1)
    variances = variance(spread.sums(directions, unheld, blind))
    spread = spread._replace(rises=rises(kind, rise, usual, variances, (plain * stepped).sum(1)))
    parts = (local.matrix, local.scores, local.held)
    is_finite = xp.stack([xp.isfinite(v).all() for v in parts if v is not None]).all()
    return finished(spread, variances, reasons, (success, is_finite), own, kind)


def factors(own: "Scatter | None", kind: str, one: Any) -> tuple[Any, Any, Any]:
    """On the matrix of this `kind`; on the plain inverse, for a usual error; on a rise of `f`."""
    if own is None:
        return one, one, one
    usual = own.factor("estimated" if kind == "sandwich" else kind)
    # With nothing to spare no variance is known, and `finished` says so.
    xp, is_known = one.__array_namespace__(), (own.dof > 0) | (kind == "absolute")
    return xp.where(is_known, own.factor(kind), 1), xp.where(is_known, usual, 1), own.mean_curvature


def rises(kind: str, rise: Any, usual: Any, variances: Any, plain: Any) -> Any:
    """Those of a `Spread`, which make a profile agree with the standard error.

    `plain` is the diagonal of the inverse. That of a sandwich has the loss's curvature in it.
    """
    xp, ratios = variances.__array_namespace__(), variances / plain
    ratios = ratios if kind == "sandwich" else rise * ratios
    return xp.where(xp.isfinite(ratios) & (ratios > 0), ratios, rise * usual)


def finished(
    spread: Spread, variances: Any, reasons: Any, flags: Any, own: "Scatter | None", kind: str
) -> Errors:
    """The `reasons` are those of held unknowns. The `flags`: success, and finite derivatives."""
    xp, (success, is_finite) = variances.__array_namespace__(), flags
    has_no_spare = own is not None and (own.dof <= 0) & (kind != "absolute")
    cases = [
        (~success, Reason.NOT_CONVERGED, xp.nan),
        (reasons == int(Reason.ON_A_BOUND), Reason.ON_A_BOUND, xp.nan),
        (reasons == int(Reason.FIXED), Reason.FIXED, 0),
        (~is_finite, Reason.NO_CURVATURE, xp.nan),
        (reasons == int(Reason.TIED), Reason.TIED, 0),
        (xp.isinf(variances), Reason.UNDETERMINED, xp.inf),
        (has_no_spare, Reason.NO_SPARE_DATA, xp.inf),
        (xp.isnan(variances) & (kind == "sandwich"), Reason.SINGLE_OBSERVATION, xp.nan),
        (~(variances >= 0), Reason.NO_CURVATURE, xp.nan),
        (variances == 0, Reason.EXACT_FIT, 0),
    ]
    reasons = xp.zeros(len(variances), np.int32)
    for applies, reason, value in reversed(cases):
        reasons, variances = (
            xp.where(applies, int(reason), reasons),
            xp.where(applies, value, variances),
        )
    counts = (None, None) if own is None else (own.dof, (~own.is_data).sum(dtype=np.int32))
    if not spread.directions.size:
        return Errors(spread, xp.sqrt(variances), reasons, None, *counts)

    resolved = xp.where((spread.doubts == 0)[None], spread.directions, 0)
    is_known, is_constant = xp.isfinite(variances), variances == 0
    covariance = xp.where(is_known[:, None] & is_known[None], resolved @ resolved.T, xp.nan)
    covariance = xp.where(is_constant[:, None] | is_constant[None], 0, covariance)
    covariance = xp.where(xp.eye(len(variances), dtype=bool), variances[None], covariance)
    directions = xp.where(success & is_finite, spread.directions, xp.nan)
    spread = spread._replace(directions=directions, doubts=xp.where(has_no_spare, 1, spread.doubts))
    return Errors(spread, xp.sqrt(variances), reasons, covariance, *counts)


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


def no_scatter(eps: float) -> float:
    """A squared score is rounding below this share of the largest."""
    return eps ** (2 / 3)


def mixed(count: int, dtype: Any) -> np.ndarray:
    """Fixed weights for the `BLIND` sums of so many vectors. Each row has a length of 1."""
    weights = np.random.default_rng(0).normal(size=(count, BLIND))
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(dtype)


def _of_residuals(own: Scatter, u: Any, is_resolved: Any) -> tuple[Any, Any, Any]:
    """The root of White's matrix, what it is blind to, and its bread. `u` is `J` made orthonormal.

    A residual with a leverage of 1 is fitted exactly, whatever its error.
    """
    xp, eye = u.__array_namespace__(), np.eye(len(u), dtype=u.dtype)
    hessian = (u * own.curvature[None]) @ u.T + xp.diag((~is_resolved).astype(u.dtype))
    bread = xp.linalg.inv(_finite(hessian + _rounding(u) ** 2 * eye))
    half = _finite(bread @ (u * own.psi[None]))
    is_blind = 1 - (u**2).sum(0) < no_scatter(float(np.finfo(u.dtype).eps))
    return _root(half)[0], xp.where(is_blind[None], u, 0) @ mixed(u.shape[1], u.dtype), bread


def _of_scores(u: Any, is_resolved: Any) -> tuple[Any, Any]:
    """The same for a likelihood, from its scores in coordinates where the Hessian is 1."""
    xp, (root, sigma, v) = u.__array_namespace__(), _root(_finite(u))
    is_blind = sigma**2 <= no_scatter(float(np.finfo(u.dtype).eps)) * sigma[0] ** 2
    return root, sigma[0] * xp.where(is_blind[None], v, 0) @ mixed(len(u), u.dtype)


def _root(half: Any) -> tuple[Any, Any, Any]:
    """The symmetric root of `half @ half.T`, with its eigenvalues and eigenvectors."""
    v, sigma = _left_singular(half)
    return (v * sigma[None]) @ v.T, sigma, v


def _left_singular(matrix: Any) -> tuple[Any, Any]:
    """It is reduced by QR first, since a GPU's SVD of m columns takes m² numbers."""
    xp, (n, m) = matrix.__array_namespace__(), matrix.shape
    square = xp.linalg.qr(xp.pad(_finite(matrix), ((0, 0), (0, max(n - m, 0)))).T, mode="r").T
    return xp.linalg.svd(square)[:2]


def _rounding(like: Any) -> float:
    return ROUNDINGS * float(np.finfo(like.dtype).eps)


def _finite(matrix: Any) -> Any:
    """NumPy refuses to factor NaN. The identity stands in, and the result is marked afterwards."""
    xp = matrix.__array_namespace__()
    return xp.where(xp.isfinite(matrix).all(), matrix, xp.eye(*matrix.shape, dtype=matrix.dtype))


def _along_rows(local: Curvature) -> tuple[Any, Any]:
    """The projector on the null space of the active rows, and the unknowns that those tie.

    Their rank is judged in units of their own, since the curvature can make them look parallel.
    """
    rows: Any = local.held
    xp, eps, units = rows.__array_namespace__(), float(np.finfo(rows.dtype).eps), local.scales

    def unit_rows(units: Any) -> Any:
        scaled = _finite(rows) * units[None]
        norms = xp.linalg.norm(scaled, axis=1, keepdims=True)
        return scaled / xp.where(norms > 0, norms, 1)

    for _ in range(_BALANCINGS):
        norms = xp.linalg.norm(unit_rows(units), axis=0)
        units = units / xp.where(norms > 0, xp.maximum(norms, eps**0.5), 1)
    _, sigma, balanced = xp.linalg.svd(unit_rows(units), full_matrices=False)
    counts = (sigma > eps**0.6)[:, None]
    vt = xp.where(counts, xp.linalg.svd(unit_rows(local.scales), full_matrices=False)[2], 0)
    motion, balanced = local.motion * units[None], xp.where(counts, balanced, 0)
    left = ((motion - motion @ balanced.T @ balanced) ** 2).sum(1)
    return xp.eye(len(units), dtype=rows.dtype) - vt.T @ vt, left <= eps ** (2 * TIED) * (
        motion**2
    ).sum(1)


def _of_jacobian(transposed: Any) -> _Spectrum:
    v, sigma = _left_singular(transposed)
    least = _rounding(sigma) * sigma.__array_namespace__().maximum(sigma[0], 1)
    return _Spectrum(sigma**2, v, least**2, sigma > least)


def _of_hessian(local: Curvature, basis: Any, shifted: Callable[[Any], Any]) -> _Spectrum:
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
