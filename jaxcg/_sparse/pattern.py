"""Where a matrix is not 0, and its values, from its products with vectors alone.

The functions that need products are generators. They yield vectors, as the rows of an array, and
are sent the products. So the caller decides where those are computed.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

# The search starts from so many blocks of columns, and splits each that a row meets into so many.
_FIRST_BLOCKS, _SPLIT = 16, 4
# A test mixes the blocks into this many groups for each that a long row meets, within the limits.
_GROUPS_PER_BLOCK, _FEWEST_GROUPS, _MOST_GROUPS = 5, 16, 512
# Single columns are tested at most so many times, or until a test clears under this share.
_MOST_TESTS, _CLEARED = 4, 0.005
# A row is long if it has more entries than this, and than so many times the median row.
_LONG, _TIMES_MEDIAN = 64, 4
# A matrix is dense if this share of its rows is long, or if it takes so many products.
_DENSE, _MOST_PRODUCTS = 0.5, 5000

Asking = Generator[np.ndarray, np.ndarray, Any]


class NotSparse(Exception):
    """The matrix, or its factor, has too many entries."""


class Pattern(NamedTuple):
    """The entries of the short rows, and the products that show them."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray  # of each entry, in rising order: the number of the product that shows it
    seeds: Any  # the vector of each product, as a row. Its columns share no short row.
    counts: np.ndarray  # 2 if an entry stands for its mirror image in a long row too; else 1
    long: np.ndarray  # the rows that are left out


def of_symmetric(n: int) -> Asking:
    """That of a matrix of this size. Long rows come from their columns, and are searched again."""
    layers: list[tuple[np.ndarray, ...]] = []
    left, rng = np.arange(n), np.random.default_rng(0)
    while len(left):
        longest = _LONG * _SPLIT ** len(layers)
        rows, columns, left = yield from _short_rows(n, left, left, longest, rng)
        if len(left) > _DENSE * n:
            raise NotSparse
        layers.append((rows, columns, 1 + np.isin(columns, left)))
    return _coloured(layers, left, (n, n))


def of_rectangular(m: int, n: int) -> Asking:
    """That of a matrix of this shape. Each long row takes a product with the transpose."""
    rng = np.random.default_rng(0)
    rows, columns, long = yield from _short_rows(n, np.arange(m), np.arange(n), _LONG, rng)
    return _coloured([(rows, columns, np.ones_like(rows))], long, (m, n))


def assembled(pattern: Pattern, m: int, batch: int, test: np.ndarray) -> Asking:
    """The short rows of the matrix, and its product with a `test` vector, a `batch` at a time."""
    rows, columns, colours, seeds, counts, _ = pattern
    values = np.zeros(len(rows))
    for first in range(0, seeds.shape[0] + 1, batch):
        vectors = np.vstack([seeds[first : first + batch].toarray(), test])[:batch]
        images, part = (yield vectors), slice(*np.searchsorted(colours, [first, first + batch]))
        values[part] = images[colours[part] - first, rows[part]]
    values = np.nan_to_num(values * counts, posinf=0, neginf=0)
    return scipy.sparse.csr_array((values, (rows, columns)), (m, len(test))), images[-1, :m]


def _coloured(layers: list[Any], long: np.ndarray, shape: tuple[int, int]) -> Pattern:
    colours, first = [], 0
    for rows, columns, _ in layers:
        colours.append(first + _colours(rows, columns, shape)[columns])
        first = int(colours[-1].max(initial=first - 1)) + 1
    if first + len(long) > _MOST_PRODUCTS:
        raise NotSparse
    rows, columns, counts, own = (np.concatenate(v) for v in (*zip(*layers, strict=True), colours))
    seeds = scipy.sparse.csr_array((np.ones(len(own), bool), (own, columns)), (first, shape[1]))
    order = np.argsort(own, kind="stable")
    return Pattern(rows[order], columns[order], own[order], seeds, counts[order], long)


def _short_rows(n: int, among: np.ndarray, unknowns: np.ndarray, longest: int, rng: Any) -> Asking:
    """The entries `among` some rows and `unknowns`, by group testing; and the long rows, apart."""
    k, width, groups = len(unknowns), 1, _FIRST_BLOCKS
    while width * _FIRST_BLOCKS < k:
        width *= _SPLIT
    count, is_long = -(-k // width), np.zeros(len(among), bool)
    rows, blocks = np.divmod(np.arange(len(among) * count), count)
    while True:
        count = -(-k // width)
        for _ in range(_MOST_TESTS):
            group = rng.permutation(count) % groups
            is_hit = yield from _hits(n, unknowns, group[np.arange(k) // width], rng)
            is_kept = is_hit[group[blocks], among[rows]]
            rows, blocks = rows[is_kept], blocks[is_kept]
            # A block that is kept by chance dies when it is split.
            if width > 1 or groups >= count or np.sum(~is_kept) <= _CLEARED * len(is_kept):
                break
        lengths = np.bincount(rows, minlength=len(among))
        is_long |= lengths > max(longest, _TIMES_MEDIAN * np.median(lengths))
        if k == n and np.median(lengths) > max(longest, _DENSE * count):
            raise NotSparse
        rows, blocks = rows[~is_long[rows]], blocks[~is_long[rows]]
        if width == 1 or not len(rows):
            return among[rows], unknowns[blocks], among[is_long]
        wanted = _GROUPS_PER_BLOCK * np.quantile(lengths[~is_long], 0.9)
        groups, width = int(np.clip(wanted, _FEWEST_GROUPS, _MOST_GROUPS)), width // _SPLIT
        rows, blocks = (
            np.repeat(rows, _SPLIT),
            (_SPLIT * blocks[:, None] + np.arange(_SPLIT)).ravel(),
        )
        rows, blocks = rows[blocks * width < k], blocks[blocks * width < k]


def _hits(n: int, unknowns: np.ndarray, group: np.ndarray, rng: Any) -> Asking:
    """For each group of columns, the rows that it meets. Random weights cannot cancel."""
    weights, hits = rng.uniform(1, 2, len(unknowns)), []
    for first in range(0, group.max() + 1, _FEWEST_GROUPS):
        own = np.arange(first, min(first + _FEWEST_GROUPS, group.max() + 1))
        vectors = np.zeros((len(own), n))
        vectors[:, unknowns] = (group == own[:, None]) * weights
        hits.append((yield vectors) != 0)
    return np.concatenate(hits)


def _colours(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Greedily, with the colours that each row has seen as the bits of an integer."""
    by_column = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape)
    seen, colours = [0] * shape[0], np.full(shape[1], -1)
    indices, starts = by_column.indices.tolist(), by_column.indptr.tolist()
    for j in np.flatnonzero(np.diff(by_column.indptr)).tolist():
        own, taken = indices[starts[j] : starts[j + 1]], 0
        for i in own:
            taken |= seen[i]
        lowest_free = ~taken & (taken + 1)
        colours[j] = lowest_free.bit_length() - 1
        for i in own:
            seen[i] |= lowest_free
    return colours
