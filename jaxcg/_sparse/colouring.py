"""Columns that share no row get one colour, and so one product."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._sparse.pattern import rows_of

# Colours repeat along a stencil, if so many times the longest row are enough.
_LONGEST_PERIOD = 2


def periodic(pattern: Any) -> np.ndarray | None:
    """`j mod p`, for the least `p` that parts the diagonals; None if that is too large."""
    (m, n), most = pattern.shape, _LONGEST_PERIOD * np.diff(pattern.indptr).max(initial=0)
    offsets = np.flatnonzero(np.bincount(pattern.indices - rows_of(pattern) + m))
    for period in range(max(len(offsets), 1), int(most) + 1):
        if len(np.unique(offsets % period)) == len(offsets):
            return np.arange(n) % period
    return None


def greedy(pattern: Any, order: np.ndarray) -> np.ndarray:
    """The lowest free colour for each column in this `order`, and −1 for the others."""
    by_column = scipy.sparse.csc_array(pattern)
    indices, starts = by_column.indices.tolist(), by_column.indptr.tolist()
    # The colours that each row has seen are the bits of an integer.
    seen, colours = [0] * pattern.shape[0], [-1] * pattern.shape[1]
    for j in order.tolist():
        own, taken = indices[starts[j] : starts[j + 1]], 0
        for i in own:
            taken |= seen[i]
        lowest_free = ~taken & (taken + 1)
        colours[j] = lowest_free.bit_length() - 1
        for i in own:
            seen[i] |= lowest_free
    return np.array(colours)
