"""The values of a matrix with a known pattern, from one product for each colour of its columns."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from jaxcg._sparse import colouring
from jaxcg._sparse.operators import Operator
from jaxcg._sparse.pattern import MOST_PRODUCTS, are_long, of_entries, rows_of
from jaxcg._sparse.requests import Coroutine, NotSparse


class Direct:
    """Each entry shows alone in the product for its column's colour."""

    def __init__(self, pattern: Any) -> None:
        self.pattern = pattern
        self.colours = colouring.greedy(pattern, np.unique(pattern.indices))
        self.reading = _Reading(self.colours, rows_of(pattern), pattern.indices)

    def assembled(self, matrix: Operator) -> Coroutine:
        """The matrix, in CSR form."""
        return _filled(self.pattern, (yield from self.reading.values(matrix)))


class Symmetric:
    """Only a lower triangle is read, in an order that has the long rows first.

    `by_substitution`, the colours part only that triangle, so there are half as many. An entry may
    then show in a sum with some of the upper triangle, which later rows give (Powell and Toint).
    Rounding builds up along the way.

    `links` is the pattern between the nodes, and `nodes` has the node of each unknown.
    """

    def __init__(self, links: Any, nodes: np.ndarray, by_substitution: bool = False) -> None:
        n, count = len(nodes), links.shape[0]
        rank, colours = _ranks_and_colours(links, by_substitution)
        self.pattern, place = links, np.arange(n) - np.searchsorted(nodes, nodes)
        if count < n:
            members, size = of_entries(np.arange(n), nodes, (n, count)), place.max() + 1
            self.pattern = (members @ links @ members.T).tocsr().sorted_indices()
            rank = size * rank[nodes] + place
            colours = np.unique(size * colours[nodes] + place, return_inverse=True)[1]
        rows, columns = rows_of(self.pattern), self.pattern.indices
        mirror = _filled(self.pattern, np.arange(len(rows))).tocsc().data
        lower = np.flatnonzero(rank[columns] <= rank[rows])
        lower = lower[np.argsort(rank[rows[lower]], kind="stable")]
        self.sources = np.zeros(len(rows), np.intp)  # for each entry, its place in that triangle
        self.sources[lower] = self.sources[mirror[lower]] = np.arange(len(lower))
        self.reading = _Reading(colours, rows[lower], columns[lower])
        self.sums = None
        if by_substitution or are_long(np.diff(links.indptr)).any():
            self.sums = _sums(rows * (colours.max() + 1) + colours[columns], lower, self.sources)

    def assembled(self, matrix: Operator) -> Coroutine:
        """The whole matrix, in CSR form."""
        values = yield from self.reading.values(matrix)
        if self.sums is not None:
            values = scipy.sparse.linalg.spsolve_triangular(
                self.sums, values, lower=False, unit_diagonal=True
            )
        return _filled(self.pattern, values[self.sources])


class _Reading:
    """The product and the row that show each of these entries."""

    def __init__(self, colours: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        self.colours, self.count = colours, int(colours.max()) + 1
        if self.count > MOST_PRODUCTS:
            raise NotSparse
        self.order = np.argsort(colours[columns].astype(np.int16), kind="stable")
        self.at = colours[columns[self.order]], rows[self.order]

    def values(self, matrix: Operator) -> Coroutine:
        """Those that are not finite count as 0."""
        values = np.empty(len(self.order))
        shown = yield from matrix.read(self.colours, np.ones(len(self.colours)), self.at)
        values[self.order] = np.where(np.isfinite(shown), shown, 0)
        return values


def _ranks_and_colours(links: Any, by_substitution: bool) -> tuple[np.ndarray, np.ndarray]:
    rows, columns, lengths = rows_of(links), links.indices, np.diff(links.indptr)
    is_long = are_long(lengths)
    in_whole_row = ~is_long[rows] & (not by_substitution)

    def parted(rank: np.ndarray) -> Any:
        """The entries that must have different colours, if they share a row."""
        is_kept = (rank[columns] <= rank[rows]) | in_whole_row
        if is_kept.all():
            return links
        return of_entries(rows[is_kept], columns[is_kept], links.shape)

    rank = np.arange(len(lengths))
    if not is_long.any() and (colours := colouring.periodic(parted(rank))) is not None:
        return rank, colours
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)[::-1]
    order = order[np.argsort(-lengths[order] * is_long[order], kind="stable")]
    rank, long = np.argsort(order), int(is_long.sum())
    # A long row is a vast sum in each product for short columns, so long ones keep apart.
    first, rest = (colouring.greedy(parted(rank), v) for v in (order[:long], order[long:]))
    return rank, np.where(is_long, first, first.max() + 1 + rest)


def _sums(cells: np.ndarray, lower: np.ndarray, sources: np.ndarray) -> Any:
    """The triangular map from the `lower` entries to what the products show in their `cells`."""
    order = np.argsort(cells[lower])
    readers = order[np.searchsorted(cells[lower], cells, sorter=order).clip(max=len(lower) - 1)]
    is_read = cells[lower[readers]] == cells
    entries = readers[is_read], sources[is_read]
    return scipy.sparse.csc_array(of_entries(*entries, (len(lower),) * 2), dtype=float)


def _filled(pattern: Any, values: np.ndarray) -> Any:
    return scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
