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
# A matrix is dense if its long rows number this share of the unknowns, or if it takes so many
# products.
_DENSE, _MOST_PRODUCTS = 0.5, 5000

Asking = Generator[np.ndarray, np.ndarray, Any]


class NotSparse(Exception):
    """The matrix, or its factor, has too many entries."""


class Pattern(NamedTuple):
    """The entries of the short rows, and the products that show them."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray  # of each entry, in rising order: the number of the product that shows it
    seeds: tuple[np.ndarray, np.ndarray]  # the colours and the columns of the ones in those vectors
    long: np.ndarray  # the rows that are left out
    form: Any  # a CSR matrix with the entries
    gather: Any  # the linear map from what the products show to its data


def of_symmetric(n: int) -> Asking:
    """That of a matrix of this size. Long rows come from their columns, and are searched again."""
    layers: list[tuple[np.ndarray, ...]] = []
    left, rng = np.arange(n), np.random.default_rng(0)
    while len(left):
        longest = _LONG * _SPLIT ** len(layers)
        rows, columns, left = yield from _short_rows(n, left, left, longest, rng)
        layers.append((rows, columns, np.where(np.isin(columns, left), 1, 0.5)))
    return _coloured(layers, left, (n, n), is_symmetric=True)


def of_rectangular(m: int, n: int) -> Asking:
    """That of a matrix of this shape. Each long row takes a product with the transpose."""
    rng = np.random.default_rng(0)
    rows, columns, long = yield from _short_rows(n, np.arange(m), np.arange(n), _LONG, rng)
    return _coloured([(rows, columns, np.ones(len(rows)))], long, (m, n), is_symmetric=False)


def assembled(pattern: Pattern, batch: int, test: np.ndarray) -> Asking:
    """The short rows of the matrix, and its product with a `test` vector, a `batch` at a time."""
    rows, _, colours, seeds, _, form, gather = pattern
    values, count = np.zeros(len(rows)), colours[-1] + 1 if len(rows) else 0
    for first in range(0, count + 1, batch):
        vectors, ends = np.zeros((min(batch, count + 1 - first), len(test))), (first, first + batch)
        ones, part = (slice(*np.searchsorted(v, ends)) for v in (seeds[0], colours))
        vectors[seeds[0][ones] - first, seeds[1][ones]] = 1
        vectors[count - first :] = test
        images = yield vectors
        values[part] = images[colours[part] - first, rows[part]]
    data = gather @ np.where(np.isfinite(values), values, 0)
    matrix = scipy.sparse.csr_array((data, form.indices, form.indptr), form.shape)
    return matrix, images[-1, : form.shape[0]]


def pruned(pattern: Pattern, matrix: Any) -> Pattern:
    """Without the entries that are 0 in this matrix. Some pass each test by chance."""
    form = matrix.copy()
    form.eliminate_zeros()
    return pattern._replace(form=form, gather=pattern.gather[matrix.data != 0])


def _coloured(
    layers: list[Any], long: np.ndarray, shape: tuple[int, int], is_symmetric: bool
) -> Pattern:
    """A layer is `(rows, columns, shares)`. An entry's share goes to its mirror image too."""
    parts, first = [], 0
    for rows, columns, shares in layers:
        parts.append((rows, columns, shares, first + _colours(rows, columns, shape)[columns]))
        first = int(parts[-1][-1].max(initial=first - 1)) + 1
    if first + len(long) > _MOST_PRODUCTS:
        raise NotSparse
    order = np.argsort(np.concatenate([part[-1] for part in parts]), kind="stable")
    rows, columns, shares, colours = (np.concatenate(v)[order] for v in zip(*parts, strict=True))
    seeds = np.divmod(np.unique(colours * shape[1] + columns), shape[1])
    keys = [rows * shape[1] + columns, columns * shape[1] + rows][: 1 + is_symmetric]
    entries, places = np.unique(np.concatenate(keys), return_inverse=True)
    sources = np.tile(shares, len(keys)), (places, np.tile(np.arange(len(rows)), len(keys)))
    form = scipy.sparse.csr_array((np.ones(len(entries)), np.divmod(entries, shape[1])), shape)
    gather = scipy.sparse.csr_array(sources, (len(entries), len(rows)))
    return Pattern(rows, columns, colours, seeds, long, form, gather)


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
        if k == n:  # among all the unknowns, a row that meets most is long whatever the others do
            is_long |= lengths > max(longest, _DENSE * count)
        if is_long.sum() > min(_DENSE * n, _MOST_PRODUCTS):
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
