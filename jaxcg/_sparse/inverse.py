"""What the errors of a solution need of the inverse of a factored matrix."""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxcg._sparse.factor import System
from jaxcg._sparse.requests import Inverse, columns_of_inverse

# A curvature below this many times the damping may be 0.
_UNRESOLVED = 8
# An unknown is undetermined if so much more damping takes this share off its variance.
_OWED_TO_DAMPING = 0.1


def of(system: System, is_free: np.ndarray, damping: float) -> Inverse:
    """Among the free unknowns, under the least `damping` that rounding calls for."""
    # A pivot is a sum with a term for each entry of its row, and each term rounds.
    n, longest = len(is_free), np.diff(system.matrix.tocsr().indptr).max()
    damping = system.damped(is_free, max(damping, longest * np.finfo(float).eps))
    scales, plain = system.scales[:n] * is_free, _diagonal(system)[:n] * is_free
    directions, doubts = np.zeros((n, 0)), np.zeros(0)
    if columns_of_inverse(n):
        directions, doubts = _conjugate_directions(system, is_free, _UNRESOLVED * damping)
    firmer = system.damped(is_free, _UNRESOLVED * damping)
    damped = _diagonal(system)[:n] * is_free
    # Each eigenvalue λ adds δ/(λ + δ) to this trace: 1 if it is 0, and else next to nothing.
    rank = is_free.sum() - np.round(firmer * damped.sum())
    variances = np.where(damped < (1 - _OWED_TO_DAMPING) * plain, np.inf, plain * scales**2)
    return Inverse(variances, rank, scales[:, None] * directions, doubts, scales)


def _diagonal(system: System) -> np.ndarray:
    """That of the inverse `Z`, by Takahashi's recurrence, in about the time of a factorisation.

    A column of `L` needs `Z` only among its own rows, and those are among its parent's.
    """
    lower, pivots, order = system.solver.factors()
    lower.sort_indices()
    starts, rows, values = lower.indptr.tolist(), lower.indices, lower.data
    parents = [int(rows[a]) if a < b else -1 for a, b in itertools.pairwise(starts)]
    first_child = {parent: j for j, parent in reversed(list(enumerate(parents)))}
    diagonal, blocks = 1 / pivots, {-1: (rows[:0], np.zeros((0, 0)))}
    for j in reversed(range(len(pivots))):
        own, column = rows[starts[j] : starts[j + 1]], values[starts[j] : starts[j + 1]]
        is_last = first_child[parents[j]] == j
        among, z = blocks.pop(parents[j]) if is_last else blocks[parents[j]]
        if len(own) < len(among):
            where = np.searchsorted(among, own)
            z = z[where][:, where]
        edge = -z @ column
        diagonal[j] -= column @ edge
        if j in first_child:
            block = np.empty((len(own) + 1,) * 2)
            block[0, 0], block[0, 1:], block[1:, 0], block[1:, 1:] = diagonal[j], edge, edge, z
            blocks[j] = np.concatenate([[j], own]), block
    return diagonal[np.argsort(order)]


def _conjugate_directions(
    system: System, is_free: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of `L⁻ᵀ`, and their `doubts`, as a `Spread` has them."""
    if len(system.weights):  # the columns are dense anyway, so the border may fill the matrix
        whole = system.matrix + system.border.T @ (system.border * system.weights[:, None])
        dense = System(scipy.sparse.csr_array(whole), system.border[:0], np.zeros(0))
        dense.damped(is_free, least / _UNRESOLVED)
        system = dense
    lower, pivots, order = system.solver.factors()
    inverse = scipy.linalg.lapack.dtrtri(lower.toarray(), lower=1, unitdiag=1, overwrite_c=1)[0]
    np.fill_diagonal(inverse, 1)
    columns = inverse.T[np.argsort(order)] * is_free[:, None]
    squares = np.einsum("ij,ij->j", columns, columns)
    is_resolved = pivots > least * squares
    return columns / np.sqrt(np.where(is_resolved, pivots, squares)), ~is_resolved / least
