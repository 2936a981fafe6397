"""The factor of `A + BᵀWB`, for a sparse symmetric `A` and a diagonal `W`, scaled and damped.

A long row of `B` would fill that sum. So it is the bordered matrix `[[A, Bᵀ], [B, −W⁻¹]]` that is
factored. The sum is positive definite if that has one negative pivot for each row of `B`.
"""

from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._sparse.ldl import Analysis
from jaxcg._sparse.pattern import of_entries, rows_of

# Until the matrix is definite, the damping grows by rising powers of this, from the second.
_GROWTH, _FIRST_DAMPING = 3, 1e-13
# More damping than this is of no use.
_VAST = 1e40


class Overflow(Exception):
    """No damping has helped, since some entry is out of range."""


class System:
    """Both matrices are in CSR form. After this, only the diagonal and the weights change.

    It takes over the `room` of a system that is no longer needed, if that has the same `analysis`.
    """

    def __init__(
        self,
        matrix: Any,
        border: Any,
        weights: np.ndarray,
        analysis: Analysis | None = None,
        room: "System | None" = None,
    ) -> None:
        (k, n), a, b = border.shape, matrix, border
        self.matrix, self.border, self.weights, self.transposed = a, b, weights, b.T
        self.squares = scipy.sparse.csr_array((b.data**2, b.indices, b.indptr), b.shape)
        self.own = a.diagonal()
        diagonal = np.abs(self.own) + weights @ self.squares
        self.diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1)

        rows = rows_of(a)
        is_below = a.indices < rows
        rows = np.concatenate([rows[is_below], n + rows_of(b)])
        columns = np.concatenate([a.indices[is_below], b.indices])
        if analysis is None:
            every = np.arange(n + k)
            lower = of_entries(np.r_[rows, every], np.r_[columns, every], (n + k, n + k))
            is_alike = room is not None and room.has_entries(lower, k)
            analysis = room.analysis if room and is_alike else Analysis(lower, not k)
        self.analysis: Analysis = analysis
        self.values = np.zeros(len(analysis.rows))
        self.values[analysis.slots(rows, columns)] = np.concatenate([a.data[is_below], b.data])
        self.is_free, self.scales, self.is_factored = np.ones(n, bool), np.ones(n + k), False
        self.least, self.extra = 0.0, np.zeros(n)
        self.solver: Any = None
        self.asked = np.zeros(0)  # of the last call
        self.factored: tuple[Any, bool] = (None, False)  # what the solver holds, and its verdict
        if room is not None and room.analysis is analysis:
            self.solver, self.factored, room.solver = room.solver, room.factored, None

    def has_entries(self, lower: Any, border: int) -> bool:
        """Whether its lower triangle has just these, with a border of so many rows."""
        own = self.analysis.lower
        return (own.shape, len(self.weights)) == (lower.shape, border) and not (own != lower).nnz

    def factor(self, added: np.ndarray, weights: np.ndarray) -> bool:
        """Whether the sum is positive definite, with this `added` to its diagonal.

        An infinite entry there leaves its unknown out, and a weight of 0 its row.
        """
        if np.array_equal(asked := np.concatenate([added, weights]), self.asked):
            return self.factored[1]
        own, of_unknowns = self.analysis, 1 / (self.diagonal + added)
        squares = np.concatenate([of_unknowns, 1 / (self.squares @ of_unknowns + 1 / weights)])
        self.is_free, self.scales, self.is_factored = added < np.inf, np.sqrt(squares), True
        values = self.values * self.scales[own.rows] * self.scales[own.columns]
        pivots = np.concatenate([self.own + added, -1 / weights])
        values[own.lower.indptr[:-1]] = np.where(
            np.isinf(pivots), np.sign(pivots), pivots * squares
        )
        if not np.isfinite(values).all():
            raise Overflow
        if self.solver is None:
            self.solver, self.factored = own.new_factor(), (None, False)
        if not np.array_equal(values, self.factored[0]):
            self.factored = values, not self.solver.factor(values, len(weights))
        self.asked = asked
        return self.factored[1]

    def damp_by_size(self, x: np.ndarray, least: float) -> None:
        """Beyond the `least` damping, hold each unknown as firmly for its size as the usual one.

        Otherwise a few that have next to no curvature would make every step too long.
        """
        sizes = np.maximum(x * x, np.mean(x * x))
        usual = np.nan_to_num(np.mean(self.diagonal * x * x) / sizes, nan=0, posinf=0)
        self.least, self.extra = least, np.maximum(usual - self.diagonal, 0)

    def added(self, damping: float) -> np.ndarray:
        """What this damping adds to the diagonal."""
        return damping * self.diagonal + max(damping - self.least, 0) * self.extra

    def damped(self, is_free: np.ndarray, damping: float) -> float:
        """Factor it among these unknowns, under this damping or as much more as it needs."""
        failures = 0
        while not self.factor(np.where(is_free, self.added(damping), np.inf), self.weights):
            damping = raised(damping, failures := failures + 1)
        return damping

    def solve(self, g: np.ndarray) -> np.ndarray:
        """`(A + BᵀWB)⁻¹g`, as it was last factored."""
        right = self.scales * np.concatenate([np.where(self.is_free, g, 0), 0 * self.weights])
        return (self.scales * self.solver.solve(right))[: len(g)]

    def times(self, v: np.ndarray) -> np.ndarray:
        """`(A + BᵀWB)v`, without any damping."""
        return self.matrix @ v + self.transposed @ (self.weights * (self.border @ v))


def raised(damping: float, failures: int) -> float:
    """The next to try, after so many have been too small."""
    if not damping < _VAST:
        raise Overflow
    return max(_GROWTH ** min(failures, 3) * damping, _FIRST_DAMPING)
