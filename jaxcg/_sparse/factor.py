"""The `LDLᵀ` factor of `A + BᵀWB`, for a sparse symmetric `A` and a diagonal `W`.

A long row of `B` would fill that sum. So it is the bordered matrix `[[A, Bᵀ], [B, −W⁻¹]]` that is
factored. The sum is positive definite if that has one negative pivot for each row of `B`.
"""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse
import scipy.sparse.csgraph

from jaxcg._sparse.pattern import NotSparse

# The damping grows by this factor until the matrix is definite, and from at least the second.
_GROWTH, _FIRST_DAMPING = 10, 1e-10
# A pivot of this size takes its row and its column out of the scaled matrix.
_VAST = 1e40
# A factor may take so many operations, which is some tens of seconds.
_MOST_WORK = 3e10
# Where the envelope is larger, parts are factored that grow by this factor, from so many unknowns.
_PART_GROWTH, _FIRST_PART = 1.4, 1000
# A part that takes so many operations tells how their number grows.
_TELLING = 3e8


class System:
    """It is scaled to a unit diagonal under the `weights`. Only its diagonal changes after that."""

    def __init__(self, matrix: Any, border: Any, weights: np.ndarray) -> None:
        self.matrix, self.border, self.weights = matrix, border, weights
        squares, (k, n) = border * border, border.shape
        diagonal = np.abs(matrix.diagonal()) + weights @ squares
        self.diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1)
        norms = squares @ (1 / self.diagonal)
        self.scales = 1 / np.sqrt(np.r_[self.diagonal, np.where(norms > 0, norms, 1)])

        a, b, all_ = scipy.sparse.triu(matrix, format="coo"), border.tocoo(), np.arange(n + k)
        rows, columns = np.r_[a.row, b.col, all_], np.r_[a.col, n + b.row, all_]
        values = np.r_[a.data, b.data, 0 * all_] * self.scales[rows] * self.scales[columns]
        self.upper = scipy.sparse.csc_matrix((values, (rows, columns)), (n + k, n + k))
        self.own = self.upper.diagonal()
        self.solver: Any = None
        self.is_free = np.ones(n, bool)

    def take_analysis(self, other: "System") -> None:
        """Take over the ordering of one that is no longer needed, if it has the same entries."""
        a, b = self.upper, other.upper
        if np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices):
            self.solver, other.solver = other.solver, None

    def factor(self, added: np.ndarray, weights: np.ndarray) -> bool:
        """Whether the sum is positive definite, with this `added` to its diagonal.

        An infinite entry there leaves its unknown out.
        """
        self.is_free = added < np.inf
        pivots = np.clip(self.scales**2 * np.r_[added, -1 / weights], -_VAST, _VAST)
        self.upper.data[self.upper.indptr[1:] - 1] = self.own + pivots
        try:
            if self.solver is None:
                self.solver = qdldl.Solver(self.upper, upper=True)
            else:
                self.solver.update(self.upper, upper=True)
        except RuntimeError:  # a pivot of 0
            return False
        pivots = self.solver.factors()[1]
        return (np.sum(pivots > 0), np.sum(pivots < 0)) == (len(added), len(weights))

    def damped(self, is_free: np.ndarray, damping: float) -> float:
        """Factor it among these unknowns, under this damping or as much more as it needs."""
        while not self.factor(np.where(is_free, damping * self.diagonal, np.inf), self.weights):
            damping = raised(damping)
        return damping

    def solve(self, g: np.ndarray) -> np.ndarray:
        """`(A + BᵀWB)⁻¹g`, as it was last factored."""
        right = self.scales * np.r_[np.where(self.is_free, g, 0), np.zeros(len(self.weights))]
        return np.where(self.is_free, (self.scales * self.solver.solve(right))[: len(g)], 0)


def raised(damping: float) -> float:
    """The next to try, after one that has been too small."""
    if not damping < _VAST:
        raise NotSparse
    return max(_GROWTH * damping, _FIRST_DAMPING)


def check_fill(upper: Any) -> None:
    """Refuse the upper triangle of a matrix whose factor is too costly, without making that."""
    n, links = upper.shape[0], scipy.sparse.csr_array(abs(upper) + abs(upper).T != 0).astype(float)
    graph = scipy.sparse.csr_array(links + scipy.sparse.diags_array(links.sum(axis=1) + 1))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    graph = graph[order][:, order]
    widths = np.arange(n) - np.minimum.reduceat(graph.indices, graph.indptr[:-1])
    if np.sum(widths.astype(float) ** 2) <= _MOST_WORK:  # an upper bound
        return
    size, work = _FIRST_PART, 1.0
    while size < n:
        lower = qdldl.Solver(scipy.sparse.csc_matrix(graph[-size:, -size:])).factors()[0]
        before, work = work, float(np.sum(np.diff(lower.indptr).astype(float) ** 2)) + size
        power = np.clip(np.log(work / before) / np.log(_PART_GROWTH), 1, 3)
        if work > _TELLING and work * (n / size) ** power > _MOST_WORK:
            raise NotSparse
        size = int(_PART_GROWTH * size)
