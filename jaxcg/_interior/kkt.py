"""The primal-dual system `[[W + D, Aᵀ], [A, −S]]`, for `A = [J, −I]` and diagonal `D` and `S`.

The slacks are eliminated. The residuals of a fit are further rows, so `W` includes their `JᵀJ`.
"""

import collections
from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._sparse.factor import Overflow
from jaxcg._sparse.ldl import Analysis
from jaxcg._sparse.pattern import of_entries, rows_of
from jaxcg._sparse.requests import Shape

# So many sweeps of Ruiz's method bring the norm of each row near 1.
_SWEEPS = 3
# δc of the equilibrated matrix, if the rows depend on each other.
_DUAL_DAMPING = 1e-10


class Pattern:
    """The places of the entries in the lower triangle, and a factor that has room for them."""

    def __init__(self, hessian: Any, jacobian: Any) -> None:
        self.indices, (m, n) = _indices(hessian, jacobian), jacobian.shape
        self.is_below = hessian.indices < rows_of(hessian)
        self.rows = np.concatenate([rows_of(hessian)[self.is_below], n + rows_of(jacobian)])
        self.columns = np.concatenate([hessian.indices[self.is_below], jacobian.indices])
        rows, columns = (np.r_[v, : n + m] for v in (self.rows, self.columns))
        analysis = Analysis(of_entries(rows, columns, (n + m, n + m)), is_definite=False)
        self.order, self.solver = np.argsort(analysis.slots(rows, columns)), analysis.new_factor()


_left: collections.deque[Pattern] = collections.deque(maxlen=1)


class KKT:
    """An infinite entry of `D` holds its unknown, and one of `S` drops its row."""

    def __init__(self, shape: Shape) -> None:
        self.n, self.first = shape.n, shape.residuals
        self.pattern: Any = None

    def load(self, hessian: Any, jacobian: Any, with_residuals: bool) -> None:
        """Take the derivatives at a point."""
        if self.pattern is None and _left:
            self.pattern = _left.pop()
        indices = _indices(hessian, jacobian)
        if self.pattern is None or not all(map(np.array_equal, indices, self.pattern.indices)):
            self.pattern = Pattern(hessian, jacobian)
        self.hessian, self.jacobian, self.fit = hessian, jacobian, None
        self.entries = np.concatenate([hessian.data[self.pattern.is_below], jacobian.data])
        self.diagonal = hessian.diagonal()
        self.curvatures = np.abs(self.diagonal)
        if self.first:
            self.jacobian, self.fit = (
                jacobian[self.first :],
                jacobian[: self.first] * with_residuals,
            )
            self.curvatures += (self.fit**2).sum(axis=0)
        self.of_residuals = np.full(self.first, 1 if with_residuals else np.inf)
        self.magnitudes, self.transposed = abs(self.jacobian), self.jacobian.T

    def leave(self) -> None:
        """Hand the analysis on to the next run."""
        _left.extend([self.pattern] if self.pattern else [])

    def push(self, v: np.ndarray) -> np.ndarray:
        """`Av`."""
        return self.jacobian @ v[: self.n] - v[self.n :]

    def pull(self, y: np.ndarray) -> np.ndarray:
        """`Aᵀy`."""
        return np.concatenate([self.transposed @ y, -y])

    def times(self, v: np.ndarray) -> np.ndarray:
        """`Wv`."""
        image = self.hessian @ v[: self.n]
        if self.fit is not None:
            image += (self.fit @ v[: self.n]) @ self.fit
        return np.concatenate([image, 0 * v[self.n :]])

    def factor(self, d: np.ndarray, s: Any, units: np.ndarray, is_singular: bool) -> int:
        """By how many the negative eigenvalues exceed the rows; below 0 if it is singular.

        The scaling starts from the `units` of the unknowns and the slacks.
        """
        (rows, columns), n = (self.pattern.rows, self.pattern.columns), self.n
        self.d, self.s = d, s
        pivots = np.concatenate([self.diagonal + d[:n], -self.of_residuals, -s - 1 / d[n:]])
        is_out, scales = np.isinf(pivots), np.r_[units[:n], np.ones(self.first), 1 / units[n:]]
        scales[is_out], signs, pivots = 0, np.sign(pivots), np.where(is_out, 0, pivots)
        for _ in range(_SWEEPS):
            entries = np.abs(self.entries) * scales[rows] * scales[columns]
            norms = np.abs(pivots) * scales**2 + np.bincount(rows, entries, len(scales))
            norms += np.bincount(columns, entries, len(scales))
            scales /= np.sqrt(np.where(norms > 0, norms, 1))
        pivots = np.where(is_out, signs, pivots * scales**2)
        # A row without a free unknown has no other entry.
        pivots[n:] -= np.where(norms[n:] > 0, is_singular * _DUAL_DAMPING, 1)
        self.scales = np.concatenate([scales[:n], scales[n:] * (norms[n:] > 0)])
        values = np.concatenate([self.entries * scales[rows] * scales[columns], pivots])
        if not np.isfinite(values).all():
            raise Overflow
        return self.pattern.solver.factor(values[self.pattern.order], len(scales) - n)

    def solve(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(v, u)` for the right side `(a, b)`."""
        n, of_slacks = self.n, self.d[self.n :]
        right = np.concatenate([a[:n], np.zeros(self.first), b + a[n:] / of_slacks])
        right = np.where(self.scales > 0, self.scales * right, 0)
        found = self.scales * self.pattern.solver.solve_refined(right)
        dx, u = found[:n], np.where(of_slacks > 0, found[n + self.first :], -a[n:])
        # Either equation of a slack gives its change. The one with the larger pivot loses less.
        is_stiff = of_slacks * np.where(self.s > 0, self.s, np.inf) > 1
        ds = np.where(is_stiff, (a[n:] + u) / of_slacks, self.jacobian @ dx - self.s * u - b)
        return np.concatenate([dx, ds]), u


def _indices(*matrices: scipy.sparse.csr_array) -> list[np.ndarray]:
    return [v for matrix in matrices for v in (matrix.indptr, matrix.indices)]
