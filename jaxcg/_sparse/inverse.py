"""The inverse of `M = H + JᵀWJ` along the null space of some rows, for the errors of a solution.

A factor of `M` loses the lowest modes to rounding, and holds a free gauge by a spring. So those few
directions are found again by the method of Rayleigh and Ritz, where `Jv` keeps twice the digits.
"""

from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._sparse.fronts import Fronts, blocks_of
from jaxcg._sparse.pattern import are_long, rows_of

# A curvature below so many roundings may be 0.
_ROUNDINGS = 32
# The factor is taken as it is if rounding moves its inverse by less than this share.
_ACCURATE = 1e-6
# Otherwise so many of its lowest modes are found, by so many steps of inverse iteration.
_MODES, _STEPS = 12, 2
# The springs get a vector each, up to so many numbers in all.
_MOST_NUMBERS = 2**25
# A vector adds nothing to the others if it has less than this share of their squares.
_DEPENDENT = 1e-10
# A direction that has less than this share of the factor's curvature was held by a spring.
_HELD = 0.5
# A curvature that a last Newton step changes by this share comes from the error of x.
_UNSTABLE = 0.3
# An unknown with no curvature gets its scale through at most so many rows.
_PASSES = 4


class Inverse:
    """In the scaled unknowns `x / scales`. A held one has the scale 0.

    `unresolved` has the unit vectors along which the curvature is at most `least`. `is_unused`
    marks the unknowns that are in no term at all.
    """

    def __init__(
        self,
        hessian: Any,
        fit: Any,
        weights: np.ndarray,
        rows: Any,
        is_free: np.ndarray,
        eps: float,
    ) -> None:
        self.scales = _scales(abs(hessian).diagonal() + np.abs(weights) @ fit**2, rows, is_free)
        self.is_unused, self.eps = is_free & (self.scales == 0), eps
        scaling, n = scipy.sparse.diags_array(self.scales), len(is_free)
        self.hessian, self.fit, self.weights = scaling @ hessian @ scaling, fit @ scaling, weights
        rows = rows @ scaling
        norms = np.sqrt((rows**2).sum(axis=1))
        rows = scipy.sparse.diags_array(1 / norms[norms > 0]) @ rows[norms > 0]

        # A long row would fill the matrix, so it is only a border.
        both = scipy.sparse.vstack([self.fit, rows], "csr")
        is_long, is_fit = (
            are_long(np.r_[np.diff(both.indptr), 0])[:-1],
            np.arange(both.shape[0]) < len(weights),
        )
        every, short = np.r_[weights, np.ones(rows.shape[0])], both[~is_long]
        matrix = self.hessian + short.T @ (short * every[~is_long, None])
        matrix += scipy.sparse.diags_array(1.0 * (self.scales == 0))
        is_border = (is_long & (every != 0)) | ~is_fit
        border = scipy.sparse.csr_array(both * np.sqrt(np.abs(every))[:, None])[is_border]
        corner = scipy.sparse.diags_array(-(np.sign(every) * is_fit)[is_border])
        blocks = blocks_of(
            abs(self.hessian) + abs(short).T @ abs(short) + scipy.sparse.eye_array(n), border
        )
        whole = scipy.sparse.block_array([[matrix, border.T], [border, corner]], format="csr")
        self.fronts = Fronts(whole, blocks, n)
        self.factored = self.fronts.diagonal() * (self.scales > 0)
        self.modes, self.shares = self._ritz_pairs()
        self.least = self._least()
        curvatures = self.shares / (self.modes**2).sum(0)
        self.is_resolved = curvatures > self.least
        if len(self.fronts.springs) * n > _MOST_NUMBERS:  # the sums of springs are no modes
            self.is_resolved &= self.shares > _HELD
        self.rank = (self.scales > 0).sum() - rows.shape[0] + self.fronts.redundant
        self.rank -= max(len(self.fronts.springs) - _MOST_NUMBERS // n, 0)

    def _least(self) -> float:
        """A spring's mode is off by the rounding over the root of the next lowest curvature."""
        if self.hessian.nnz:
            return _ROUNDINGS * self.eps
        return (_ROUNDINGS * self.eps) ** 2 + _ROUNDINGS * np.finfo(
            float
        ).eps ** 2 * self.factored.sum()

    def _solve(self, b: np.ndarray) -> np.ndarray:
        return self.fronts.solve(b) * (self.scales > 0)[:, None]

    def _ritz_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Directions of unit curvature in the factor, and their true curvatures."""
        n, rng = len(self.scales), np.random.default_rng(0)
        right = self.fronts.held(_MOST_NUMBERS // n, rng)
        if self.eps * np.abs(self.factored).sum() > _ACCURATE:
            lowest = rng.normal(size=(n, min(_MODES, n)))
            for _ in range(_STEPS):
                lowest = np.linalg.qr(self._solve(lowest))[0]
            right = np.linalg.qr(np.hstack([lowest, right]))[0]
        if not right.size:
            return right, np.zeros(0)
        modes = self._solve(right)
        gram = right.T @ modes
        lengths = np.sqrt(np.where(gram.diagonal() > _DEPENDENT, gram.diagonal(), np.inf))
        values, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
        modes = (modes / lengths) @ (axes / np.sqrt(values))[:, values > _DEPENDENT]
        modes = modes @ np.linalg.eigh(modes.T @ self._matrix_times(modes))[1]
        # A step of iterative refinement takes the factor's rounding out of a free gauge.
        if (is_weak := self._curvatures(modes) < _ACCURATE).any():
            modes[:, is_weak] -= self._solve(self._matrix_times(modes[:, is_weak]))
        return modes, self._curvatures(modes)

    def _matrix_times(self, v: np.ndarray) -> np.ndarray:
        return self.hessian @ v + self.fit.T @ (self.weights[:, None] * (self.fit @ v))

    def _curvatures(self, v: np.ndarray) -> np.ndarray:
        return self.weights @ (self.fit @ v) ** 2 + (v * (self.hessian @ v)).sum(0)

    def doubt(self, later: Any) -> None:
        """Count as unresolved the modes whose curvature differs in this `later` Hessian."""
        v = self.modes * self.scales[:, None]
        change = (v * (later @ v)).sum(0) - (self.modes * (self.hessian @ self.modes)).sum(0)
        self.is_resolved &= np.abs(change) <= _UNSTABLE * self.shares

    @property
    def _corrections(self) -> np.ndarray:
        return np.where(self.is_resolved, 1 / self.shares, 0) - 1

    @property
    def unresolved(self) -> np.ndarray:
        """Unit vectors along which the curvature may be 0."""
        modes = self.modes[:, ~self.is_resolved]
        return modes / np.linalg.norm(modes, axis=0)

    def diagonal(self) -> np.ndarray:
        """It is right for each unknown that takes no part in an unresolved mode."""
        return self.factored + self.modes**2 @ self._corrections

    def times(self, b: np.ndarray) -> np.ndarray:
        """The inverse times these columns."""
        return self._solve(b) + self.modes * self._corrections @ (self.modes.T @ b)


def _scales(diagonal: np.ndarray, rows: Any, is_free: np.ndarray) -> np.ndarray:
    """Those of a unit diagonal. An unknown with no curvature takes its least reach in the rows."""
    scales, rows = np.where(is_free & (diagonal > 0), diagonal**-0.5, 0), abs(rows)
    for _ in range(_PASSES):
        reach = np.full(len(scales), np.inf)
        reaches = (rows @ scales)[rows_of(rows)] / rows.data
        np.minimum.at(reach, rows.indices, np.where(reaches > 0, reaches, np.inf))
        scales = np.where(is_free & (scales == 0) & (reach < np.inf), reach, scales)
    sizes = rows.sum(axis=0)
    return np.where(is_free & (scales == 0) & (sizes > 0), 1 / sizes, scales)
