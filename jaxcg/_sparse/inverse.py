"""What the errors of a solution need of the inverse of a factored matrix."""

import contextlib
import itertools

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxcg._sparse.factor import Overflow, System
from jaxcg._sparse.ldl import Analysis
from jaxcg._sparse.matrices import Derivatives
from jaxcg._sparse.requests import Asking, Inverse, NotSparse, Shape, Solution, columns_of_inverse

# A curvature below this many times the damping may be 0.
_UNRESOLVED = 8
# An unknown is undetermined if so much more damping takes this share off its variance.
_OWED_TO_DAMPING = 0.1


def at_solution(shape: Shape, at: Solution) -> Asking:
    """Whether there is one, the `Inverse`, and which residuals depend on the unknowns."""
    own, n, columns = Derivatives(shape, at.search), shape.n, columns_of_inverse(shape.n)
    with contextlib.suppress(NotSparse, Overflow):
        if at.is_wanted:
            system = yield from own.system_at(at.x, is_exact=True)
            assert own.local is not None
            depends = abs(own.local.jacobian) @ at.is_free > 0
            return True, of(system, at.is_free, own.least_damping), depends
    none = Inverse(0 * at.x, 0, np.zeros((n, columns)), np.zeros(columns), 0 * at.x)
    return False, none, np.zeros(shape.m, bool)


def of(system: System, is_free: np.ndarray, damping: float) -> Inverse:
    """Among the free unknowns, under the least `damping` that rounding calls for."""
    system.without_pivoting()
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
    ends = [slice(a, b) for a, b in itertools.pairwise(lower.indptr.tolist())]
    rows = _filled([lower.indices[own] for own in ends])
    parents = [int(own[0]) if len(own) else -1 for own in rows]
    first_child = {parent: j for j, parent in reversed(list(enumerate(parents)))}
    diagonal, blocks = 1 / pivots, {-1: (lower.indices[:0], np.zeros((0, 0)))}
    for j in reversed(range(len(pivots))):
        own, column = rows[j], lower.data[ends[j]]
        if len(column) < len(own):
            column = np.bincount(np.searchsorted(own, lower.indices[ends[j]]), column, len(own))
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


def _filled(rows: list[np.ndarray]) -> list[np.ndarray]:
    """Those of each column of `L`, with the entries that the elimination fills but that are 0."""
    for own in rows:
        if len(own) > 1 and not np.array_equal(own[1:], rows[own[0]][: len(own) - 1]):
            rows[own[0]] = np.union1d(rows[own[0]], own[1:])
    return rows


def _conjugate_directions(
    system: System, is_free: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The columns of `L⁻ᵀ`, and their `doubts`, as a `Spread` has them."""
    # The columns are dense anyway, so the border may fill the matrix, and a band the factor.
    whole = system.matrix + system.border.T @ (system.border * system.weights[:, None])
    lower = scipy.sparse.tril(whole != 0) + scipy.sparse.eye_array(len(is_free))
    band = Analysis(lower, is_definite=True, most_time=np.inf)
    system = System(
        scipy.sparse.csr_array(whole * (whole != 0)), system.border[:0], np.zeros(0), band
    )
    system.damped(is_free, least / _UNRESOLVED)
    lower, pivots, order = system.solver.factors()
    inverse = scipy.linalg.lapack.dtrtri(lower.toarray(), lower=1, unitdiag=1, overwrite_c=1)[0]
    np.fill_diagonal(inverse, 1)
    columns = inverse.T[np.argsort(order)] * is_free[:, None]
    squares = np.einsum("ij,ij->j", columns, columns)
    is_resolved = pivots > least * squares
    return columns / np.sqrt(np.where(is_resolved, pivots, squares)), ~is_resolved / least
