"""The Hessian or the Jacobian at a point, under a pattern that is tested each time."""

import collections
import functools
import threading
import zlib
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcg._sparse import factor, pattern
from jaxcg._sparse.pattern import NotSparse, Pattern
from jaxcg._sparse.requests import BATCH, Asking, Kind, Request, Shape, nothing

# Entries that are 0 at a point, as at rest, show after a move by this share of the unknowns' sizes.
# The second serves if the first has hidden others, as by an underflow.
_NEARBY = (1e-3, 1e-6)
# A pattern is wrong if a row misses a random product by this share of its terms. The second share
# of the largest row's is rounding.
_MISSED, _ROUNDING = 1e-3, 1e-9
# The patterns of so many runs are kept for their warm starts. They are a few arrays of indices.
_KEPT_PATTERNS = 4

Patterns = dict[Kind, Pattern]
_kept: collections.OrderedDict[int, Patterns] = collections.OrderedDict()
_lock = threading.Lock()


class Matrices(NamedTuple):
    """The derivatives at a point."""

    hessian: Any
    jacobian: Any
    is_long: np.ndarray  # for each row of that
    is_whole: bool  # whether the patterns have missed nothing

    def system(self, weights: np.ndarray | None = None, is_border: Any = None) -> factor.System:
        """`H + JᵀWJ`. By default the weights are 1, and the border is the long rows."""
        weights = np.ones(len(self.is_long)) if weights is None else weights
        is_border, matrix, j = (
            self.is_long if is_border is None else is_border,
            self.hessian,
            self.jacobian,
        )
        if not is_border.all():
            data = j.data * np.repeat(np.sqrt(weights) * ~is_border, np.diff(j.indptr))
            inner = scipy.sparse.csr_array((data, j.indices.copy(), j.indptr.copy()), j.shape)
            inner.eliminate_zeros()
            square = inner.T.tocsr() @ inner
            matrix = matrix + square if matrix.nnz else square
        border = j if is_border.all() else j[is_border]
        return factor.System(matrix, border, weights[is_border])

    def links(self) -> Any:
        """The entries that any of its systems may have, whichever are 0 at this point."""
        hessian, jacobian = (
            scipy.sparse.csr_array((np.ones(v.nnz), v.indices, v.indptr), v.shape) for v in self[:2]
        )
        return self._replace(hessian=hessian, jacobian=jacobian).system().upper


def kept(key: int) -> Patterns | None:
    """Those of an earlier search."""
    return _kept.get(key)


def searched(shape: Shape, at: Request) -> Asking:
    """The key that they are kept under, the patterns, and the `Matrices` for this request."""
    for share in _NEARBY:
        patterns = yield from _near(shape, at.x, share)
        if (local := (yield from assembled(shape, patterns, at))).is_whole:
            break
    factor.check_fill(local.links())
    parts = (v for own in patterns.values() for v in (*own[:2], own.form.indices, own.long))
    key = zlib.crc32(repr(shape).encode() + b"".join(v.tobytes() for v in parts)) % (2**31 - 1) + 1
    with _lock:
        _kept[key] = patterns
        _kept.move_to_end(key)
        if len(_kept) > _KEPT_PATTERNS:
            _kept.popitem(last=False)
    return key, patterns, local


def _near(shape: Shape, x: np.ndarray, share: float) -> Asking:
    sizes, rng = np.abs(x), np.random.default_rng(0)
    sizes = np.where(sizes > 0, sizes, min(sizes.mean() or _NEARBY[0], 1))
    moved, multipliers = x + share * sizes * rng.normal(size=len(x)), rng.uniform(1, 2, shape.m)
    near = nothing(shape)._replace(x=moved, covector=multipliers)
    kinds = [kind for kind in (Kind.HESSIAN, Kind.PUSH) if kind in shape.kinds]
    for kind in kinds:
        if not np.isfinite((yield near._replace(kind=kind, vectors=np.ones((1, len(x)))))).all():
            near = near._replace(x=x)  # it has left the domain
    patterns: Patterns = {}
    for kind in kinds:
        search = (
            pattern.of_symmetric(shape.n)
            if kind == Kind.HESSIAN
            else pattern.of_rectangular(shape.m, shape.n)
        )
        own = yield from _asked(near._replace(kind=kind), search)
        matrix, _ = yield from _asked(near._replace(kind=kind), pattern.assembled(own, BATCH, x))
        patterns[kind] = pattern.pruned(own, matrix)
    return patterns


def assembled(shape: Shape, patterns: Patterns, at: Request) -> Asking:
    """The `Matrices` at the point of a request. Entries that are not finite count as 0."""
    n, m, test, is_whole = shape.n, shape.m, _random_step(at.x), True
    hessian, jacobian = _empty(n, n), _empty(m, n)
    is_long = np.zeros(m, bool)
    if own := patterns.get(Kind.HESSIAN):
        asking = pattern.assembled(own, BATCH, test)
        hessian, image = yield from _asked(at._replace(kind=Kind.HESSIAN), asking)
        is_whole &= _agrees(hessian, test, image)
    if own := patterns.get(Kind.PUSH):
        asking = pattern.assembled(own, BATCH, test)
        jacobian, image = yield from _asked(at._replace(kind=Kind.PUSH), asking)
        if len(own.long):
            jacobian += yield from _long_rows(shape, own.long, at)
        is_long[own.long] = True
        is_whole &= _agrees(jacobian, test, image)
    return Matrices(hessian, jacobian, is_long, is_whole)


def _long_rows(shape: Shape, long: np.ndarray, at: Request) -> Asking:
    if Kind.PULL not in shape.kinds:
        raise NotSparse
    rows, columns, values = [], [], []
    for i in long:
        row = (yield at._replace(kind=Kind.PULL, covector=np.arange(shape.m) == i))[0, : shape.n]
        columns.append(np.flatnonzero((row != 0) & np.isfinite(row)))
        rows.append(np.full(len(columns[-1]), i))
        values.append(row[columns[-1]])
    data, *entries = map(np.concatenate, (values, rows, columns))
    return scipy.sparse.csr_array((data, entries), (shape.m, shape.n))


@functools.lru_cache(2 * _KEPT_PATTERNS)
def _empty(m: int, n: int) -> Any:
    return scipy.sparse.csr_array((m, n))


def _random_step(x: np.ndarray) -> np.ndarray:
    sizes = np.abs(x) + (np.abs(x).mean() or 1)
    return sizes * np.random.default_rng(1).normal(size=len(x))


def _agrees(matrix: Any, v: np.ndarray, image: np.ndarray) -> bool:
    terms = abs(matrix) @ np.abs(v)
    return not (np.abs(image - matrix @ v) > _MISSED * terms + _ROUNDING * terms.max()).any()


def _asked(at: Request, asking: pattern.Asking) -> Asking:
    """Requests like this one for the vectors of `asking`, with at most a batch in each."""
    images: Any = None
    while True:
        try:
            vectors = asking.send(images)
        except StopIteration as end:
            return end.value
        parts = []
        for first in range(0, len(vectors), BATCH):
            own = vectors[first : first + BATCH]
            parts.append((yield at._replace(vectors=own))[: len(own)])
        images = np.concatenate(parts)
