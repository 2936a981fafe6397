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

# Until the matrix is definite, the damping grows by rising powers of this, from the second.
_GROWTH, _FIRST_DAMPING = 3, 1e-13
# A pivot of this size takes its row and its column out of the scaled matrix.
_VAST = 1e40
# A factor may take so many operations, which is some tens of seconds.
_MOST_WORK = 3e10
# Where the envelope is larger, parts are factored that grow by this factor, from so many unknowns.
_PART_GROWTH, _FIRST_PART = 1.4, 1000
# A part that takes so many operations tells how their number grows.
_TELLING = 3e8


class Overflow(Exception):
    """No damping has helped, since some entry is out of range."""


class System:
    """It is scaled to a unit diagonal under the `weights`. Only its diagonal changes after that.

    Both matrices are in CSR form.
    """

    def __init__(self, matrix: Any, border: Any, weights: np.ndarray) -> None:
        (k, n), a, b = border.shape, matrix, border
        self.matrix, self.border, self.weights, self.transposed = a, b, weights, b.T
        self.squares = scipy.sparse.csr_array((b.data**2, b.indices, b.indptr), b.shape)
        diagonal = np.abs(a.diagonal()) + np.bincount(b.indices, weights[_rows(b)] * b.data**2, n)
        self.diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1)
        norms = self.squares @ (1 / self.diagonal)
        self.scales = 1 / np.sqrt(np.concatenate([self.diagonal, np.where(norms > 0, norms, 1)]))

        # The rows of the lower triangle are the columns of the upper. Each ends in its diagonal.
        rows = _rows(a)
        is_below = a.indices < rows
        rows = np.concatenate([rows[is_below], n + _rows(b)])
        columns = np.concatenate([a.indices[is_below], b.indices])
        values = (
            np.concatenate([a.data[is_below], b.data]) * self.scales[rows] * self.scales[columns]
        )
        ends = np.cumsum(np.bincount(rows, minlength=n + k))
        all_ = np.arange(n + k)
        parts = (
            np.insert(values, ends, 0),
            np.insert(columns, ends, all_),
            np.r_[0, ends + all_ + 1],
        )
        self.upper = scipy.sparse.csc_matrix(parts, (n + k, n + k))
        self.upper.sort_indices()
        self.own = np.concatenate([a.diagonal() / self.diagonal, np.zeros(k)])
        self.solver: Any = None
        self.is_free, self.is_factored = np.ones(n, bool), False

    def take_analysis(self, other: "System") -> None:
        """Take over the ordering of one that is no longer needed, if it has the same entries."""
        a, b = self.upper, other.upper
        if np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices):
            self.solver, other.solver = other.solver, None

    def factor(self, added: np.ndarray, weights: np.ndarray) -> bool:
        """Whether the sum is positive definite, with this `added` to its diagonal.

        An infinite entry there leaves its unknown out.
        """
        self.is_free, self.is_factored = added < np.inf, True
        pivots = np.clip(self.scales**2 * np.concatenate([added, -1 / weights]), -_VAST, _VAST)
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
        failures = 0
        while not self.factor(np.where(is_free, damping * self.diagonal, np.inf), self.weights):
            damping = raised(damping, failures := failures + 1)
        return damping

    def solve(self, g: np.ndarray) -> np.ndarray:
        """`(A + BᵀWB)⁻¹g`, as it was last factored."""
        right = self.scales * np.concatenate([np.where(self.is_free, g, 0), 0 * self.weights])
        return np.where(self.is_free, (self.scales * self.solver.solve(right))[: len(g)], 0)


def _rows(matrix: Any) -> np.ndarray:
    """That of each entry of a matrix in CSR form."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def raised(damping: float, failures: int) -> float:
    """The next to try, after so many have been too small."""
    if not damping < _VAST:
        raise Overflow
    return max(_GROWTH ** min(failures, 3) * damping, _FIRST_DAMPING)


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
