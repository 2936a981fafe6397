"""Where a matrix may not be 0, from its products with vectors alone.

Each search gives a few entries too many. Those show as zeros once the matrix is assembled.
"""

from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._sparse.operators import Operator
from jaxcg._sparse.requests import Coroutine, NotSparse

# A symmetric matrix is first judged by so many of its columns.
_SAMPLES = 7
# They suggest a stencil if together they have at most so many times the diagonals of the longest.
_OF_A_STENCIL = 1.5
# The search starts from at least so many blocks of columns, and splits each that a row meets.
_FIRST_BLOCKS, _SPLIT = 16, 4
# A test mixes the blocks into this many groups for each that a long row meets, within the limits.
_GROUPS_PER_BLOCK, _FEWEST_GROUPS, _MOST_GROUPS = 4, 16, 512
# Single columns are tested at most so many times, or until a test clears under this share.
_MOST_TESTS, _CLEARED = 4, 0.05
# A row is long if it has more entries than this, and than so many times the median row.
_LONG, _TIMES_MEDIAN = 64, 4
# A matrix is dense if a usual row, or the number of long rows, reaches this share of the unknowns.
_DENSE = 0.5
# Each entry of a usual row costs a product or two for each matrix, and each long row costs one.
_LONGEST_USUAL_ROW, MOST_PRODUCTS = 512, 5000


def of_entries(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    """The pattern with these entries, in canonical CSR form."""
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def rows_of(matrix: Any) -> np.ndarray:
    """That of each entry of a matrix in CSR form."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def are_long(lengths: np.ndarray, longest: int = _LONG) -> np.ndarray:
    """Whether rows of these lengths are."""
    return lengths > max(longest, _TIMES_MEDIAN * np.median(lengths))


def sampled(matrix: Operator, size: int) -> Coroutine:
    """For a few columns of a symmetric matrix, the diagonals that they meet.

    An entry stands for a block of this `size`. A matrix that is plainly dense is refused here.
    """
    n, rng = matrix.shape[0], np.random.default_rng(0)
    columns, groups = rng.choice(n, min(n, _SAMPLES), replace=False), np.full(n, -1)
    groups[columns] = np.arange(len(columns))
    hits = yield from matrix.hits(groups, rng)
    usual = np.median(hits.sum(1))
    if usual > max(_LONG, _DENSE * n) or usual * size > _LONGEST_USUAL_ROW:
        raise NotSparse
    return [np.flatnonzero(hit) - j for hit, j in zip(hits, columns, strict=True)]


def of_stencil(n: int, samples: list[np.ndarray]) -> Any:
    """The whole diagonals that the samples meet, as a guess; None if they do not agree."""
    offsets = np.unique(np.concatenate([*samples, *(-v for v in samples), [0]]))
    if len(offsets) > _OF_A_STENCIL * max(1, *map(len, samples)):
        return None
    ones = np.ones((len(offsets), n), bool)
    return scipy.sparse.dia_array((ones, offsets), (n, n)).tocsr()


def of_symmetric(matrix: Operator, samples: list[np.ndarray]) -> Coroutine:
    """By group testing. Long rows come from their columns, and from a search among them."""
    n, rng = matrix.shape[0], np.random.default_rng(0)
    found, left, longest = scipy.sparse.eye_array(n, dtype=bool), np.arange(n), _LONG
    blocks = max(_FIRST_BLOCKS, 2 * int(np.median([*map(len, samples)])))
    while len(left):
        rows, columns, left = yield from _short_rows(matrix, (left, left), blocks, longest, rng, 1)
        own, is_mirrored = of_entries(rows, columns, (n, n)), np.isin(columns, left)
        across = of_entries(rows[is_mirrored], columns[is_mirrored], (n, n))
        found, longest = found + own * own.T + across + across.T, _SPLIT * longest
    return scipy.sparse.csr_array(found).sorted_indices()


def of_rectangular(matrix: Operator) -> Coroutine:
    """That of the short rows, by group testing; and the long rows."""
    every, rng = tuple(map(np.arange, matrix.shape)), np.random.default_rng(0)
    rows, columns, long = yield from _short_rows(
        matrix, every, _FIRST_BLOCKS, _LONG, rng, _MOST_TESTS
    )
    return of_entries(rows, columns, matrix.shape), long


def _short_rows(
    matrix: Operator, part: Any, groups: int, longest: int, rng: Any, tests: int
) -> Coroutine:
    """The entries among a `part`, `(rows, columns)`; and its long rows, apart.

    It begins with at most so many `groups` of neighbouring columns. Each level splits the blocks
    that a row has met, and tests them in random groups. The last makes up to so many `tests`.
    """
    (among, unknowns), n, width = part, matrix.shape[1], 1
    k, is_long, group_of = len(unknowns), np.zeros(len(among), bool), np.full(n, -1)
    while width * groups < k:
        width *= _SPLIT
    count = -(-k // width)
    group_of[unknowns] = np.arange(k) // width
    rows, blocks = np.nonzero((yield from matrix.hits(group_of, rng))[:, among].T)
    while True:
        lengths = np.bincount(rows, minlength=len(among))
        is_long |= are_long(lengths, longest)
        if k == n:  # among all the unknowns, a row that meets most is long whatever the others do
            is_long |= lengths > max(min(_LONGEST_USUAL_ROW, _DENSE * count), longest)
        if is_long.sum() > min(_DENSE * n, MOST_PRODUCTS):
            raise NotSparse
        if lengths[is_long].any():
            rows, blocks = rows[~is_long[rows]], blocks[~is_long[rows]]
        if width == 1 or not len(rows):
            return among[rows], unknowns[blocks], among[is_long]
        wanted = _GROUPS_PER_BLOCK * np.quantile(lengths[~is_long], 0.9)
        groups, width = int(np.clip(wanted, _FEWEST_GROUPS, _MOST_GROUPS)), width // _SPLIT
        count, parts = -(-k // width), _SPLIT
        # A block that is kept by chance dies when it is split.
        for _ in range(tests if width == 1 and groups < count else 1):
            group = np.arange(count) if groups >= count else rng.permutation(count) % groups
            group_of[unknowns] = np.repeat(group, width)[:k]
            is_hit = np.pad((yield from matrix.hits(group_of, rng)), ((0, 1), (0, 0)))
            cells = np.r_[group, np.full(-count % parts, -1)].reshape(-1, parts) * is_hit.shape[1]
            kept = np.flatnonzero(is_hit.ravel()[cells[blocks] + among[rows, None]])
            cleared, (first, part) = 1 - len(kept) / (parts * len(rows)), np.divmod(kept, parts)
            rows, blocks, parts = rows[first], parts * blocks[first] + part, 1
            if cleared <= _CLEARED or not len(rows):
                break
