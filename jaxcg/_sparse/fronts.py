"""A multifrontal factor in dense blocks, for the diagonal of an inverse. It needs no damping.

Each pivot block is split into its eigenvectors. One whose eigenvalue is next to 0 is held by a
spring, so the factor is that of a regular matrix, which differs from the given one by a known term.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcg._sparse import supernodal
from jaxcg._sparse.pattern import rows_of

# A block has at least so many columns, if the tree allows, and half its front up to the second.
_NARROWEST, _WIDEST = 32, 512
# An eigenvalue of the scaled matrix is held below this. That of a row is below the second, since
# a spring there drops the row.
_WEAK, _REDUNDANT = 1e-9, 1e-13


class Block(NamedTuple):
    """`root.T @ diag(signs) @ root` inverts the pivot block. `edge` is `root` times the rest."""

    own: slice
    below: np.ndarray
    root: np.ndarray
    signs: np.ndarray
    edge: np.ndarray


def blocks_of(pattern: Any, rows: Any) -> np.ndarray:
    """The block of each unknown of a symmetric pattern. Each of the `rows` follows its unknowns."""
    order, parents, counts = supernodal.elimination_tree(scipy.sparse.tril(pattern, format="csc"))
    blocks, room = [-1] * (len(order) + 1), [0]
    beside: dict[int, int] = {}  # by a block, the last one for its children
    for j, parent in reversed([*enumerate(parents.tolist())]):
        own = above = blocks[parent]
        if not room[own + 1] and not room[(own := beside.get(above, -1)) + 1]:
            own = beside[above] = len(room) - 1
            room.append(min(max(_NARROWEST, int(counts[j]) // 2), _WIDEST))
        blocks[j], room[own + 1] = own, room[own + 1] - 1
    of_unknowns, of_rows = np.zeros(len(order), int), np.zeros(rows.shape[0], int)
    of_unknowns[order] = len(room) - 2 - np.array(blocks[:-1])
    np.maximum.at(of_rows, rows_of(rows), of_unknowns[rows.indices])
    return np.concatenate([of_unknowns, of_rows])


class Fronts:
    """Of a scaled symmetric matrix, whose first `n` columns are unknowns and the others rows.

    The `springs` are the eigenvectors that have been held, and so many rows are `redundant`.
    """

    def __init__(self, matrix: Any, blocks: np.ndarray, n: int) -> None:
        self.n, self.order = n, np.argsort(blocks, kind="stable")
        lower = scipy.sparse.tril(matrix[self.order][:, self.order], format="csc")
        columns, ends = rows_of(lower), np.cumsum(np.bincount(blocks)).tolist()
        self.owners, self.redundant = blocks[self.order], 0
        self.blocks: list[Block] = []
        self.springs: list[tuple[slice, np.ndarray]] = []
        updates: list[list[Any]] = [[] for _ in ends]
        for k, (first, end) in enumerate(zip([0, *ends], ends, strict=False)):
            part, children = slice(*lower.indptr[[first, end]]), updates[k]
            met = [np.arange(first, end), lower.indices[part], *(v[0] for v in children)]
            among, width = np.unique(np.concatenate(met)), end - first
            front = np.zeros((len(among), len(among)))
            front[np.searchsorted(among, met[1]), columns[part] - first] = lower.data[part]
            while children:
                below, update = children.pop()
                where = np.searchsorted(among, below)
                front[where[:, None], where] += update
            root, signs = self._pivot(slice(first, end), front[:width, :width])
            edge, below = root @ front[width:, :width].T, among[width:]
            self.blocks.append(Block(slice(first, end), below, root, signs, edge))
            if len(below):
                update = front[width:, width:] - edge.T * signs @ edge
                updates[self.owners[below[0]]].append((below, update))

    def _pivot(self, own: slice, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(block)
        if values[0] < _WEAK:
            is_row = (self.order[own] >= self.n) @ vectors**2 > 0.5
            # With rows, an unknown's curvature may be negative until they have held it.
            size = np.abs(values) if len(self.order) > self.n else values
            is_weak = size < np.where(is_row, _REDUNDANT, _WEAK)
            self.springs += [(own, v) for v in vectors.T[is_weak & ~is_row]]
            self.redundant += int((is_weak & is_row).sum())
            values = np.where(is_weak, np.where(is_row, -1, 1), values)
        return vectors.T / np.sqrt(np.abs(values))[:, None], np.sign(values)

    def held(self, count: int, rng: Any) -> np.ndarray:
        """The springs as columns; or so many random sums of them, if there are more."""
        k = len(self.springs)
        columns = np.zeros((len(self.order), min(k, count)))
        for i, (own, v) in enumerate(self.springs):
            columns[self.order[own]] += np.outer(
                v, rng.normal(size=count) if k > count else np.arange(k) == i
            )
        return columns[: self.n]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The unknowns for these columns, with 0 on the right of the rows."""
        x = np.pad(b, ((0, len(self.order) - self.n), (0, 0)))[self.order]
        for own, below, root, signs, edge in self.blocks:
            x[own] = root @ x[own]
            x[below] -= edge.T * signs @ x[own]
        for own, below, root, signs, edge in reversed(self.blocks):
            x[own] = root.T * signs @ (x[own] - edge @ x[below])
        return x[np.argsort(self.order)[: self.n]]

    def diagonal(self) -> np.ndarray:
        """That of the inverse `Z`, by Takahashi's recurrence, which needs `Z` on each front."""
        diagonal = np.zeros(len(self.order))
        fronts: dict[int, Any] = {}
        parents = [self.owners[v.below[0]] if len(v.below) else -1 for v in self.blocks]
        first_child = {parent: k for k, parent in reversed([*enumerate(parents)])}
        for k, (own, below, root, signs, edge) in reversed([*enumerate(self.blocks)]):
            among, z = fronts.get(parents[k], (below, np.zeros((0, 0))))
            where = np.searchsorted(among, below)
            z, left = z[where[:, None], where], root.T * signs
            across = -(coupling := left @ edge) @ z
            inner = left @ root - across @ coupling.T
            diagonal[self.order[own]] = inner.diagonal()
            if first_child[parents[k]] == k:
                fronts.pop(parents[k], None)
            if k in first_child:
                fronts[k] = np.r_[own, below], np.block([[inner, across], [across.T, z]])
        return diagonal[: self.n]
