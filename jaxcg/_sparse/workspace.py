"""What the host holds for a run: its pattern and its factors. No JAX runs here."""

import collections
import itertools
import threading
import zlib
from collections.abc import Generator
from typing import Any

import numpy as np

from jaxcg._sparse import factor, pattern
from jaxcg._sparse.factor import Factor
from jaxcg._sparse.pattern import Layer, NotSparse

# Entries that are 0 at a point, as at rest, show after a move by this share of the unknowns' sizes.
_NEARBY = 1e-3
# A pattern is wrong if it misses a random product by this share, in the matrix's own scaling.
_MISSED = 1e-3
# A run searches for its pattern at most so many times. After that it makes do.
_MOST_SEARCHES = 8
# The patterns of so many runs are kept for their warm starts. They are a few arrays of indices.
_KEPT_PATTERNS = 4

_patterns: collections.OrderedDict[int, list[Layer]] = collections.OrderedDict()
_lock, _handles = threading.Lock(), itertools.count(1)
opened: dict[int, "Workspace"] = {}

# It yields a point and vectors, and is sent their products with the Hessian there.
Asking = Generator[tuple[np.ndarray, np.ndarray], np.ndarray, Any]


class Workspace:
    """That of one run, under its `handle` until it is closed."""

    def __init__(self, batch: int) -> None:
        self.batch, self.handle, self.searches = batch, next(_handles), 0
        self.factors: dict[int, Factor] = {}
        self.asking: Any = None
        self.outcome = (0, 0.0)  # the key of the pattern, or −1 if there is none; and the damping
        opened[self.handle] = self

    def renew(
        self, x: np.ndarray, is_free: np.ndarray, damping: float, key: int, number: int
    ) -> Asking:
        """Make the factor of this `number`. The last stays, in case this one is dropped."""
        try:
            key, matrix = yield from self._matrix(x, key)
            self.factors = {k: v for k, v in self.factors.items() if k == number - 1}
            self.factors[number] = factor.factored(matrix, is_free, damping)
            self.outcome = key, self.factors[number].damping
        except NotSparse:
            self.outcome = -1, damping

    def _matrix(self, x: np.ndarray, key: int) -> Asking:
        if (layers := _patterns.get(key)) is not None:
            matrix = yield from _at(x, pattern.assembled(layers, len(x), self.batch), self.batch)
            if self.searches >= _MOST_SEARCHES or (yield from _is_whole(x, matrix)):
                return key, matrix
        self.searches += 1
        key, layers = yield from searched(x, self.batch)
        return key, (yield from _at(x, pattern.assembled(layers, len(x), self.batch), self.batch))


def searched(x: np.ndarray, batch: int) -> Asking:
    """The pattern near `x`, with the key that it is kept under."""
    rng, n = np.random.default_rng(0), len(x)
    near = x + _NEARBY * rng.normal(size=n) * (np.abs(x) + (np.abs(x).mean() or _NEARBY))
    if not np.isfinite((yield near, np.ones((1, n)))).all():  # it has left the domain
        near = x
    layers = yield from _at(near, pattern.found(n), batch)
    factor.check_fill((yield from _at(near, pattern.assembled(layers, n, batch), batch)))
    key = zlib.crc32(b"".join(v.tobytes() for layer in layers for v in layer), n) % (2**31 - 1) + 1
    with _lock:
        _patterns[key] = layers
        _patterns.move_to_end(key)
        if len(_patterns) > _KEPT_PATTERNS + len(opened):
            _patterns.popitem(last=False)
    return key, layers


def _is_whole(x: np.ndarray, matrix: Any) -> Asking:
    diagonal = np.abs(matrix.diagonal())
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.nanmax(diagonal) or 1))
    v = scales * np.random.default_rng(1).normal(size=len(x))
    (image,) = yield x, v[None]
    miss, whole = (np.nanmax(np.abs(scales * u), initial=0) for u in (image - matrix @ v, image))
    return not miss > _MISSED * whole


def _at(x: np.ndarray, asking: pattern.Asking, batch: int) -> Asking:
    """The same requests, at this point and for at most a `batch` of vectors each."""
    images = None
    while True:
        try:
            vectors = asking.send(images)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        parts = []
        for first in range(0, len(vectors), batch):
            parts.append((yield x, vectors[first : first + batch]))
        images = np.concatenate(parts)
