"""Where a symmetric matrix is not 0, and its values, from its products with vectors alone.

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


class Layer(NamedTuple):
    """The entries of the short rows among some unknowns. The long rows are the next layer's."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray  # of each unknown, or −1; those of one colour share no row
    is_mirrored: np.ndarray  # whether an entry stands for that of a long row too


def found(n: int) -> Asking:
    """The layers of a matrix of this size. Long rows come from their columns, by symmetry."""
    layers: list[Layer] = []
    left, rng = np.arange(n), np.random.default_rng(0)
    while len(left):
        longest = _LONG * _SPLIT ** len(layers)
        rows, columns, long = yield from _short_rows(n, left, longest, rng)
        if len(long) > _DENSE * n:
            raise NotSparse
        layers.append(Layer(rows, columns, _colours(rows, columns, n), np.isin(columns, long)))
        left = long
    if products(layers) > _MOST_PRODUCTS:
        raise NotSparse
    return layers


def products(layers: list[Layer]) -> int:
    """How many it takes to assemble the matrix."""
    return sum(int(layer.colours.max()) + 1 for layer in layers)


def assembled(layers: list[Layer], n: int, batch: int) -> Asking:
    """The matrix, from a product for each colour, so many at a time."""
    total = scipy.sparse.csc_array((n, n))
    for rows, columns, colours, is_mirrored in layers:
        values, own = np.zeros(len(rows)), colours[columns]
        for first in range(0, colours.max() + 1, batch):
            images = (
                yield colours == np.arange(first, min(first + batch, colours.max() + 1))[:, None]
            )
            part = np.flatnonzero((own >= first) & (own < first + batch))
            values[part] = images[own[part] - first, rows[part]]
        total += scipy.sparse.csc_array((values * (1 + is_mirrored), (rows, columns)), (n, n))
    return (total + total.T) / 2


def _short_rows(n: int, unknowns: np.ndarray, longest: int, rng: Any) -> Asking:
    """The entries among these unknowns by group testing, and apart from them the long rows."""
    k, width, groups = len(unknowns), 1, _FIRST_BLOCKS
    while width * _FIRST_BLOCKS < k:
        width *= _SPLIT
    count, is_long = -(-k // width), np.zeros(k, bool)
    rows, blocks = np.repeat(np.arange(k), count), np.tile(np.arange(count), k)
    while True:
        count = -(-k // width)
        for _ in range(_MOST_TESTS):
            group = rng.permutation(count) % groups
            is_hit = yield from _hits(n, unknowns, group[np.arange(k) // width], rng)
            is_kept = is_hit[group[blocks], rows]
            rows, blocks = rows[is_kept], blocks[is_kept]
            # A block that is kept by chance dies when it is split.
            if width > 1 or groups >= count or np.sum(~is_kept) <= _CLEARED * len(is_kept):
                break
        lengths = np.bincount(rows, minlength=k)
        is_long |= lengths > max(longest, _TIMES_MEDIAN * np.median(lengths))
        if k == n and np.median(lengths) > max(longest, _DENSE * count):
            raise NotSparse
        rows, blocks = rows[~is_long[rows]], blocks[~is_long[rows]]
        if width == 1 or not len(rows):
            return unknowns[rows], unknowns[blocks], unknowns[is_long]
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
        hits.append((yield vectors)[:, unknowns] != 0)
    return np.concatenate(hits)


def _colours(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """Greedily, with the colours that each row has seen as the bits of an integer."""
    by_column = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), (n, n))
    seen, colours = [0] * n, np.full(n, -1)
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
