"""The `LDLᵀ` factor of a sparse symmetric matrix, damped until it is positive definite."""

from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse
import scipy.sparse.csgraph

from jaxcg._sparse.pattern import NotSparse

# The damping grows by this factor until the matrix is definite, and from at least the second.
_GROWTH, _FIRST_DAMPING = 10, 1e-10
# A factor may take so many operations, which is some tens of seconds.
_MOST_WORK = 3e10
# Where the envelope is larger, parts are factored that grow by this factor, from so many unknowns.
_PART_GROWTH, _FIRST_PART = 1.4, 1000
# A part that takes so many operations tells how their number grows.
_TELLING = 3e8


class Factor(NamedTuple):
    """That of `SAS + damping`, for the diagonal `S` that gives `A` a unit diagonal."""

    solver: Any
    scales: np.ndarray  # 0 for an unknown that is left out
    damping: float

    def solve(self, g: np.ndarray) -> np.ndarray:
        """The damped `A⁻¹g`."""
        return self.scales * self.solver.solve(np.where(self.scales > 0, self.scales * g, 0))


def factored(matrix: Any, is_free: np.ndarray, damping: float) -> Factor:
    """With at least this damping. Entries that are not finite count as 0."""
    matrix.data = np.nan_to_num(matrix.data, posinf=0, neginf=0)
    diagonal = np.abs(matrix.diagonal())
    scales = is_free / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1))
    scaling, eye = scipy.sparse.diags_array(scales), scipy.sparse.eye_array(len(scales))
    upper = scipy.sparse.triu(scaling @ matrix @ scaling + scipy.sparse.diags_array(1.0 * ~is_free))
    while np.isfinite(damping):
        try:
            solver = qdldl.Solver(scipy.sparse.csc_matrix(upper + damping * eye), upper=True)
            if (solver.factors()[1] > 0).all():
                return Factor(solver, scales, damping)
        except RuntimeError:  # a pivot of 0
            pass
        damping = max(_GROWTH * damping, _FIRST_DAMPING)
    raise NotSparse


def check_fill(matrix: Any) -> None:
    """Refuse a matrix whose factor is too costly, without making that."""
    n, links = matrix.shape[0], scipy.sparse.csr_array(abs(matrix) != 0).astype(float)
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
