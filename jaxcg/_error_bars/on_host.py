"""On the host: the covariance of a solution, from sparse matrices."""

import contextlib
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxcg._error_bars import covariance
from jaxcg._error_bars.factored import ErrorSetting, Found, columns_of_inverse
from jaxcg._sparse.inverse import Inverse
from jaxcg._sparse.matrices import Derivatives
from jaxcg._sparse.requests import (
    Coroutine,
    FlatSolution,
    Kind,
    NotSparse,
    PatternOrigin,
    request_at,
)

# The diagonal of a sandwich is the derivative of an inverse, as the largest weight changes by this.
_STEP = 1e-3
# A curvature below this may come from the error of x.
_SUSPECT = 1e-6


class Covariance:
    """The `inverse`, or a sandwich around `SᵀS` for these `scores`. A result may keep it."""

    def __init__(self, inverse: Inverse, scores: Any) -> None:
        self.inverse = inverse
        self.scores = None if scores is None else scores @ scipy.sparse.diags_array(inverse.scales)
        self.blind = np.zeros((len(inverse.scales), 0))

    def times(self, b: np.ndarray) -> np.ndarray:
        """For columns in the scaled unknowns."""
        v = self.inverse.times(b)
        return v if self.scores is None else self.inverse.times(self.scores.T @ (self.scores @ v))

    def sums(self, gradients: np.ndarray) -> np.ndarray:
        """Those of a `Spread`, for quantities with these rows as gradients."""
        own = self.inverse
        b, unused = (gradients * own.scales).T, (gradients[:, own.is_unused] ** 2).sum(1)
        variances, along = (b * self.times(b)).sum(0), ((own.unresolved.T @ b) ** 2).sum(0)
        return _sums(own, variances, along, unused, (b**2).sum(0), ((self.blind.T @ b) ** 2).sum(0))


def _sums(own: Inverse, *parts: np.ndarray) -> np.ndarray:
    variances, along, unused, unheld, blind = parts
    along = np.where(unused > 0, np.inf, along)
    return np.stack([variances, along, along / own.least, unheld, blind])


def at_solution(
    setting: ErrorSetting, given: tuple[FlatSolution, np.ndarray, np.ndarray]
) -> Coroutine:
    """What is `Found`. It is given the weight and the pull of each residual of a fit."""
    with contextlib.suppress(NotSparse, np.linalg.LinAlgError):
        if given[0].is_wanted:
            return (yield from _found(setting, *given))
    n, columns = setting.shape.n, columns_of_inverse(setting.shape.n)
    parts = np.zeros((5, n)), np.zeros(n), np.zeros(n), np.zeros((n, columns)), np.zeros(columns)
    return Found(False, 0, given[1] != 0, *parts, np.zeros((n, covariance.BLIND)))


def _found(
    setting: ErrorSetting, at: FlatSolution, weights: np.ndarray, psi: np.ndarray
) -> Coroutine:
    shape, first = setting.shape, setting.shape.residuals
    # As in the dense errors, a fit leaves out the curvature of its rows.
    request = request_at(shape, at.x, np.r_[np.zeros(first), at.multipliers * (not first)])
    derivatives = Derivatives(shape, at.search)
    local = yield from derivatives.at(request, is_exact=True)
    hessian = local.hessian * (not first)
    hessian.eliminate_zeros()
    fit, rows = local.jacobian[:first], local.jacobian[first:][at.is_active]
    eps = max(shape.eps, local.least_damping / covariance.ROUNDINGS)
    inverse = Inverse(hessian, fit, weights, rows, at.is_free, eps)
    if not first and (inverse.shares < _SUSPECT * (inverse.modes**2).sum(0)).any():
        g = np.where(at.is_free, (yield Kind.HESSIAN, request).value, 0) * inverse.scales
        inverse.is_resolved, known = (
            inverse.shares > _SUSPECT * (inverse.modes**2).sum(0),
            inverse.is_resolved,
        )
        step = -inverse.scales * inverse.times(g[:, None])[:, 0]
        inverse.is_resolved = known
        inverse.doubt((yield from derivatives.at(request._replace(x=at.x + step), True)).hessian)

    scores = fit * psi[:, None] if setting.is_sandwich and first else None
    if setting.terms:
        coroutine = Derivatives(setting.terms, PatternOrigin(None, 0)).at(
            request_at(setting.terms, at.x), True
        )
        scores = (yield from _renamed(coroutine)).jacobian
    own, plain = Covariance(inverse, scores), inverse.diagonal()
    if scores is not None:
        own.blind = _blind(inverse, own.scores, plain)
    if columns_of_inverse(shape.n):
        whole = own.times(np.eye(shape.n))
        variances, directions = whole.diagonal().copy(), _directions(inverse, whole)
    else:
        variances, directions = plain, (np.zeros((shape.n, 0)), np.zeros(0))
        setting.kept.append(own)
        if scores is not None:
            variances = _of_sandwich(
                inverse, own.scores, (hessian, fit, weights, rows, at.is_free, eps), scores
            )
    along, scales = (inverse.unresolved**2).sum(1), np.where(inverse.is_unused, 1, inverse.scales)
    sums = _sums(
        inverse, variances, along, inverse.is_unused, 1.0 * at.is_free, (own.blind**2).sum(1)
    )
    rank, depends = inverse.rank - (~inverse.is_resolved).sum(), abs(fit) @ at.is_free > 0
    blind = scales[:, None] * np.pad(
        own.blind, ((0, 0), (0, covariance.BLIND - own.blind.shape[1]))
    )
    return Found(
        True,
        rank,
        depends,
        sums,
        plain,
        scales,
        scales[:, None] * directions[0],
        directions[1],
        blind,
    )


def _renamed(coroutine: Coroutine) -> Coroutine:
    """For the products of the terms."""
    answer = None
    while True:
        try:
            kind, request = coroutine.send(answer)
        except StopIteration as end:
            return end.value
        answer = yield f"{kind} of terms", request


def _blind(inverse: Inverse, scores: Any, plain: np.ndarray) -> np.ndarray:
    """As in a `Spread`."""
    if not inverse.fit.shape[0]:
        squares = (scores**2).sum(axis=0)
        is_blind = (squares <= covariance.no_scatter(inverse.eps) * squares.max()) & (
            inverse.scales > 0
        )
        return covariance.mixed(len(plain), plain.dtype) * is_blind[:, None]
    # A residual with a leverage of 1 is fitted exactly, whatever is added to it.
    fit, added = inverse.fit, covariance.mixed(inverse.fit.shape[0], plain.dtype)
    left = added - fit @ inverse.times(fit.T @ (inverse.weights[:, None] * added))
    is_blind = (left**2).sum(1) < covariance.no_scatter(inverse.eps)
    size = np.sqrt((scores**2).sum() / (fit**2).sum())
    return size * inverse.times(fit.T @ (added * is_blind[:, None]))


def _of_sandwich(inverse: Inverse, scaled: Any, parts: tuple[Any, ...], scores: Any) -> np.ndarray:
    """`Z SᵀS Z` is the derivative of `−(M + t SᵀS)⁻¹`."""
    hessian, fit, weights, *others = parts
    step, both = _STEP / (scaled**2).sum(axis=0).max(), scipy.sparse.vstack([fit, scores], "csr")
    ends = []
    for t in (-step, step):
        own = Inverse(hessian, both, np.r_[weights, np.full(scores.shape[0], t)], *others)
        ends.append(own.diagonal() * np.nan_to_num(own.scales / inverse.scales) ** 2)
    return (ends[0] - ends[1]) / (2 * step)


def _directions(inverse: Inverse, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With their `doubts`, as in a `Spread`: a root of the covariance, and the unresolved modes."""
    n, roots = len(whole), np.sqrt(np.abs(whole.diagonal()))
    roots = np.where(roots > 0, roots, 1)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(whole / roots / roots[:, None], lower=1)
    unused = np.flatnonzero(inverse.is_unused)
    others = np.hstack([inverse.unresolved, np.arange(n)[:, None] == unused[None]])
    directions, doubts, first = np.zeros((n, n)), np.zeros(n), n - others.shape[1]
    directions[order - 1, : min(rank, first)] = np.tril(factor)[:, : min(rank, first)]
    directions *= roots[:, None]
    directions[:, first:], doubts[first:] = others, 1 / inverse.least
    return directions, doubts
