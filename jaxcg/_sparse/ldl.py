"""The analysis of a symmetric pattern, which chooses between a band factor and a supernodal one."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from scipy.linalg import lapack

from jaxcg._sparse import supernodal
from jaxcg._sparse.pattern import rows_of
from jaxcg._sparse.requests import NotSparse

# Nanoseconds for an operation, for an entry in a solve, and for a column. Only their ratios count.
_OF_BAND, _OF_SUPERNODAL = (0.035, 1.5, 30), (0.12, 8, 700)
# A factor may have so many entries, which is some gigabytes, and take so many operations, which is
# some minutes.
_MOST_ENTRIES, _MOST_WORK = 3e8, 1.5e12


class Analysis:
    """Of the `lower` triangle of a pattern, with its whole diagonal. Runs may share it.

    LAPACK's Cholesky factor of a band is so much quicker for each operation that it wins on chains,
    strips and beams. It serves only a matrix that `is_definite`.
    """

    def __init__(self, lower: Any, is_definite: bool) -> None:
        self.lower = scipy.sparse.csc_array(lower, dtype=bool).sorted_indices()
        n, self.rows, self.columns = lower.shape[0], self.lower.indices, rows_of(self.lower)
        self.keys = self.columns * n + self.rows
        narrowest = self._narrowest() if is_definite else (np.arange(n), n)
        self.rank: np.ndarray = narrowest[0]
        self.width: int = narrowest[1]
        self.entries, work = float(n) * self.width, float(n) * self.width**2
        times = _times(_OF_BAND, work, self.entries, n)
        self.is_band = is_definite and self.entries <= _MOST_ENTRIES
        if not self.is_band or times[0] > _times(_OF_SUPERNODAL, 0, 0, n)[0]:
            counts = supernodal.elimination_tree(self.lower)[2].astype(float)
            other = _times(_OF_SUPERNODAL, counts @ counts, counts.sum(), n)
            if not self.is_band or sum(other) < sum(times):
                self.is_band, self.entries, work, times = (
                    False,
                    counts.sum(),
                    counts @ counts,
                    other,
                )
            if self.entries > _MOST_ENTRIES or (work > _MOST_WORK and not self.is_band):
                raise NotSparse(self.entries)
        self.time_to_factor, self.time_to_solve = times

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The places of these entries of the lower triangle among its values."""
        return np.searchsorted(self.keys, columns.astype(np.int64) * len(self.rank) + rows)

    def new_factor(self) -> "Band | supernodal.Supernodal":
        """One that has no values yet."""
        return Band(self) if self.is_band else supernodal.Supernodal(self.lower)

    def _narrowest(self) -> tuple[np.ndarray, int]:
        """The rank of each unknown in its own order or in Cuthill and McKee's, and that width."""
        ranks = [np.arange(self.lower.shape[0])]
        if np.max(self.rows - self.columns) >= 2 * np.diff(self.lower.indptr).max():
            whole = scipy.sparse.csr_array(self.lower + self.lower.T)
            ranks.append(np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(whole, True)))
        widths = [int(np.abs(v[self.rows] - v[self.columns]).max()) + 1 for v in ranks]
        return ranks[int(np.argmin(widths))], min(widths)


def _times(rates: tuple[float, ...], work: float, entries: float, n: int) -> tuple[float, float]:
    """To factor, and to solve."""
    of_operation, of_entry, of_column = rates
    solve = of_entry * entries + of_column * n / 4
    return of_operation * work + of_column * n + solve, solve


class Band:
    """A Cholesky factor in LAPACK's band storage. Its methods are those of `Supernodal`."""

    def __init__(self, analysis: Analysis) -> None:
        self.rank, self.order = analysis.rank, np.argsort(analysis.rank)
        i, j = self.rank[analysis.rows], self.rank[analysis.columns]
        self.places = np.minimum(i, j) * analysis.width + np.abs(i - j)
        self.band = np.empty((len(self.rank), analysis.width))

    def factor(self, values: np.ndarray, negatives: int) -> int:
        self.band.fill(0)
        self.band.ravel()[self.places] = values
        return lapack.dpbtrf(self.band.T, lower=1, overwrite_ab=1)[1]

    def solve(self, b: np.ndarray) -> np.ndarray:
        return lapack.dpbtrs(self.band.T, b[self.order], lower=1, overwrite_b=1)[0][self.rank]
