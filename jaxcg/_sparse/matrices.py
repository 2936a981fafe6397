"""The Hessian or the Jacobian at a point, under a pattern that is tested each time."""

import collections
import threading
import zlib
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcg._sparse import factor, pattern
from jaxcg._sparse.pattern import NotSparse, Pattern
from jaxcg._sparse.requests import BATCH, Asking, Kind, Request, Shape, nothing

# Entries that are 0 at a point, as at rest, show after a move by this share of the unknowns' sizes.
_NEARBY = 1e-3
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

    def system(self) -> factor.System:
        """`H + JᵀJ`, with the long rows as its border."""
        short, long = self.jacobian[~self.is_long], self.jacobian[self.is_long]
        return factor.System(self.hessian + short.T @ short, long, np.ones(long.shape[0]))


def kept(key: int) -> Patterns | None:
    """Those of an earlier search."""
    return _kept.get(key)


def searched(shape: Shape, x: np.ndarray) -> Asking:
    """The patterns near `x`, after the key that they are kept under."""
    near = nothing(shape)._replace(x=x + _NEARBY * _random_step(x, 0))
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
        patterns[kind] = yield from _asked(near._replace(kind=kind), search)
    factor.check_fill((yield from assembled(shape, patterns, near)).system().upper)
    entries = b"".join(v.tobytes() for own in patterns.values() for v in (*own[:2], own.long))
    key = zlib.crc32(repr(shape).encode() + entries) % (2**31 - 1) + 1
    with _lock:
        _kept[key] = patterns
        _kept.move_to_end(key)
        if len(_kept) > _KEPT_PATTERNS:
            _kept.popitem(last=False)
    return key, patterns


def assembled(shape: Shape, patterns: Patterns, at: Request) -> Asking:
    """The `Matrices` at the point of a request. Entries that are not finite count as 0."""
    n, m, test, is_whole = shape.n, shape.m, _random_step(at.x, 1), True
    hessian, jacobian = (scipy.sparse.csr_array((k, n)) for k in (n, m))
    is_long = np.zeros(m, bool)
    if own := patterns.get(Kind.HESSIAN):
        asking = pattern.assembled(own, n, BATCH, test)
        half, image = yield from _asked(at._replace(kind=Kind.HESSIAN), asking)
        hessian = (half + half.T) / 2
        is_whole &= _agrees(hessian, test, image)
    if own := patterns.get(Kind.PUSH):
        asking = pattern.assembled(own, m, BATCH, test)
        jacobian, image = yield from _asked(at._replace(kind=Kind.PUSH), asking)
        if len(own.long):
            jacobian += yield from _long_rows(shape, own.long, at)
        is_long[own.long] = True
        is_whole &= _agrees(jacobian, test, image)
    return Matrices(hessian, jacobian, is_long, is_whole)


def _long_rows(shape: Shape, long: np.ndarray, at: Request) -> Asking:
    if Kind.PULL not in shape.kinds:
        raise NotSparse
    rows = []
    for i in long:
        image = yield at._replace(kind=Kind.PULL, covector=np.arange(shape.m) == i)
        rows.append(scipy.sparse.csr_array(np.nan_to_num(image[:1, : shape.n], posinf=0, neginf=0)))
    return scipy.sparse.eye_array(shape.m, format="csc")[:, long] @ scipy.sparse.vstack(rows)


def _random_step(x: np.ndarray, seed: int) -> np.ndarray:
    sizes = np.abs(x) + (np.abs(x).mean() or _NEARBY)
    return sizes * np.random.default_rng(seed).normal(size=len(x))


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
