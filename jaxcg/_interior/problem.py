"""The user's problem as the host sees it: evaluations, and the derivatives at an iterate."""

from typing import Any

import numpy as np

from jaxcg._constraints.verdict import shares
from jaxcg._interior.kkt import KKT
from jaxcg._interior.records import BarrierInput, PrimalDual
from jaxcg._sparse.matrices import Derivatives
from jaxcg._sparse.requests import Coroutine, PatternOrigin, Shape, request_at

# Times a step, it is the change of the gaps.
SIGNS = np.array([[1.0], [-1.0]])
# A gap is taken from the point while it spans so many roundings of the bound.
_RESOLVED = 1e4
# A limit is eased by this share of what its row may miss by.
_RELAXED = 0.01
# Two values closer than so many roundings of their terms may differ by rounding alone.
_ROUNDINGS = 8
# Rows that depend on each other can get multipliers that outweigh f by this factor, and cancel.
# Those mean nothing, and excuse no error.
VAST = 1e8


class OutOfEvaluations(Exception):
    """`maxfev` allows no more."""


class NLP:
    """`linearise` sets its `kkt`, the `terms` of each row, those `of_f`, and its `noise`.

    Those depend on the point alone, and a verdict rests on them. The sizes only steer.
    """

    def __init__(self, shape: Shape, given: BarrierInput, search: PatternOrigin) -> None:
        self.shape, self.n, self.rules, self.eps = shape, shape.n, given.stopping, given.eps
        self.dtype = np.dtype(np.float64 if self.eps < 1e-10 else np.float32)
        self.bounds, self.nfev = given.bounds, 0
        self.is_fixed = self.bounds[0] == self.bounds[1]
        self.has_barrier = np.isfinite(self.bounds) & ~self.is_fixed
        self.count = max(self.has_barrier.sum(), 1)
        self.aimed, self.allowed = shares(self.dtype)
        self.derivatives, self.kkt = Derivatives(shape, search), KKT(shape)
        self.terms: Any = None
        self.of_f = self.rounding = self.noise = 0.0

    def evaluated(self, at: PrimalDual, w: np.ndarray) -> Coroutine:
        """The iterate at `w`, with its values and its gaps."""
        if self.nfev >= self.rules.maxfev:
            raise OutOfEvaluations
        self.nfev, w = self.nfev + 1, np.clip(w, *self.bounds)
        f, g, c = yield "evaluate", w[: self.n]
        # On a bound, as that of a square root, a gradient need not be finite.
        g = np.where(np.isfinite(g) | (w != self.bounds).all(0)[: self.n], g, at.g)
        is_finite = np.isfinite(f) and np.isfinite(g).all() and np.isfinite(c).all()
        return at._replace(w=w, f=f if is_finite else np.nan, g=g, c=c, gaps=self.gaps(w))

    def moved(self, at: PrimalDual, step: np.ndarray) -> Coroutine:
        """The same after a step. A slack follows its row, if that takes it away from its limits."""
        new = yield from self.evaluated(at, at.w + step)
        rows, relaxation = np.concatenate([new.x, new.c]), self._relaxation(at)
        w = np.where(relaxation.any(0), at.w + step, new.w)
        w = np.where(self.gaps(rows).min(0) > self.gaps(w).min(0), rows, w)
        gaps = self.gaps(w) + relaxation
        is_resolved = gaps > _RESOLVED * np.spacing(np.abs(w))
        return new._replace(w=w, gaps=np.where(is_resolved, gaps, at.gaps + SIGNS * step))

    def relaxed(self, at: PrimalDual) -> PrimalDual:
        """The iterate, with the limits eased whose slacks are pressed onto them: section 3.5.

        A row that the equalities hold on its limit leaves a barrier no interior.
        """
        least = np.r_[np.zeros(self.n), _RELAXED * self.allowed * self.terms]
        is_pressed = (at.gaps < least) & (self._relaxation(at) == 0)
        gaps = at.gaps + is_pressed * least
        return at._replace(gaps=gaps, z=np.where(is_pressed, at.z * at.gaps / gaps, at.z))

    def _relaxation(self, at: PrimalDual) -> np.ndarray:
        """By how much each limit has been eased."""
        extra = at.gaps - self.gaps(at.w)
        is_slack = np.arange(len(at.w)) >= self.n
        return np.where(is_slack & (extra > _RESOLVED * np.spacing(np.abs(at.w))), extra, 0)

    def gaps(self, w: np.ndarray) -> np.ndarray:
        """The distances to the bounds."""
        return np.where(self.has_barrier, SIGNS * (w - self.bounds), np.inf)

    def linearise(self, at: PrimalDual) -> Coroutine:
        """Take the derivatives at this iterate."""
        covector, of_f = np.concatenate([np.zeros(self.shape.residuals), at.y]), 1 - at.is_restoring
        local = yield from self.derivatives.at(request_at(self.shape, at.x, covector, of_f))
        self.kkt.load(local.hessian, local.jacobian, bool(of_f))
        x = np.abs(at.x)
        self.terms = np.maximum(np.abs(at.c) + self.kkt.magnitudes @ x, at.zeros / self.aimed)
        self.of_f = of_f * (abs(at.f) + np.abs(at.g) @ x)
        most = VAST * max(self.of_f, at.scale) if of_f else np.inf
        terms = self.of_f + min(np.abs(at.y) @ self.terms, most)
        self.rounding = _ROUNDINGS * self.eps * (terms + self.eps * self.kkt.curvatures @ x**2)
        known = of_f * max(self.rules.ftol * abs(at.f), at.noise * self.of_f, at.zero)
        self.noise = max(self.rounding, known, np.finfo(float).tiny)

    def gradient_terms(self, at: PrimalDual) -> np.ndarray:
        """Those of the Lagrangian's gradient; for a slack, the multiplier that matches them."""
        kkt, g = self.kkt, np.abs(at.g) * (not at.is_restoring)
        # The multipliers of a restoration have the rounding of the rows.
        y = np.abs(at.y) + (at.is_restoring and self.eps**0.5 * self.terms / at.softness)
        terms = g + y @ kkt.magnitudes + kkt.curvatures * np.abs(at.x)
        weights = np.where((terms > 0) & ~self.is_fixed[: self.n], 1 / terms, 0)
        return np.concatenate([terms, 1 / (kkt.magnitudes @ weights)])

    def is_stationary(self, at: PrimalDual, share: float, least: float) -> bool:
        """Whether each entry of that gradient is this share of its terms, or is worth the `least`.

        Unlike the error of a step, no damping can hide it.
        """
        g = np.abs(self.projected(at))
        is_small = g <= share * self.gradient_terms(at)[: self.n]
        return bool((is_small | (g * np.maximum(at.sizes[: self.n], np.abs(at.x)) <= least)).all())

    def projected(self, at: PrimalDual) -> np.ndarray:
        """That gradient, in the unknowns that no bound holds."""
        g = (self.kkt.pull(at.y) - (SIGNS * at.z).sum(0))[: self.n] + at.g * (not at.is_restoring)
        return g * ~((at.w == self.bounds)[:, : self.n] & (SIGNS * g > 0)).any(0)

    def holds(self, missed: np.ndarray, share: float) -> bool:
        """Whether no row misses by more than this share of its terms."""
        return bool((np.abs(missed) <= share * self.terms).all())

    def is_feasible(self, at: PrimalDual) -> bool:
        """Whether the rows are within their limits, but for their noise."""
        return self.holds(self.excess(at), self.allowed)

    def excess(self, at: PrimalDual) -> np.ndarray:
        """By how much each row lies above its upper limit, or below its lower one if negative."""
        return at.c - np.clip(at.c, *self.bounds[:, self.n :])

    def gnorm(self, at: PrimalDual) -> float:
        """The norm of that gradient."""
        order = self.rules.order or self.rules.traced_order
        return float(np.linalg.norm(self.projected(at), order))
