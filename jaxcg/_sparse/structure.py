"""All that depends only on where a problem's derivatives are not 0. It is found once, and kept."""

import collections
import functools
from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._sparse import operators, pattern
from jaxcg._sparse.assembly import Direct, Symmetric
from jaxcg._sparse.ldl import Analysis
from jaxcg._sparse.operators import Operator
from jaxcg._sparse.pattern import of_entries, rows_of
from jaxcg._sparse.requests import Coroutine, Kind, NotSparse, ProductRequest, Shape

# A pattern is whole if no row misses a random product by more than so many roundings of its terms.
# Differences of gradients may miss by the second share.
_ROUNDINGS, _OF_DIFFERENCES = 4096, 1e-3
# Substitution is worth its rounding for a matrix that has rows this long.
_WORTH_SUBSTITUTING = 24
# In nanoseconds: an addition on the device, an entry of an assembly, an unknown in a pass, and the
# calls of a pass. Only their ratios count.
_PER_ADDITION, _PER_ENTRY, _PER_UNKNOWN, _PER_CALL = 1, 100, 100, 1e6
# So many structures are kept, as the first guess for a later search.
_KEPT = 4

_kept: collections.deque["Structure"] = collections.deque(maxlen=_KEPT)


class HessianPattern:
    """`links` are between the nodes, and `nodes` has the node of each unknown."""

    def __init__(self, links: Any, nodes: np.ndarray) -> None:
        self.links, self.nodes = links, nodes
        longest = np.diff(links.indptr).max() * np.bincount(nodes).max()
        self.substitutes = longest >= _WORTH_SUBSTITUTING

    @functools.cached_property
    def of_nodes(self) -> Symmetric:
        """The assembly of the matrix between the nodes."""
        return Symmetric(self.links, np.arange(self.links.shape[0]))

    @functools.cached_property
    def exact(self) -> Symmetric:
        """The assembly that reads each entry directly."""
        is_scalar = len(self.nodes) == self.links.shape[0]
        return self.of_nodes if is_scalar else Symmetric(self.links, self.nodes)

    @functools.cached_property
    def quick(self) -> Symmetric:
        """The one with the fewest products."""
        return Symmetric(self.links, self.nodes, True) if self.substitutes else self.exact


class JacobianPattern:
    """The `short` rows come from products, and each of the `long` ones from the transpose."""

    def __init__(self, short: Any, long: Any) -> None:
        self.short, self.long, self.is_long = Direct(short), long, np.diff(long.indptr) > 0

    def assembled(self, shape: Shape, at: ProductRequest, matrix: Operator) -> Coroutine:
        """The matrix, in CSR form."""
        short = yield from self.short.assembled(matrix)
        if not self.long.nnz:
            return short
        values, starts = [short.data], self.long.indptr
        for i in np.flatnonzero(self.is_long).tolist():
            values.append(
                (yield from _row(shape, at, i))[self.long.indices[starts[i] : starts[i + 1]]]
            )
        rows, columns = (
            np.r_[rows_of(short), rows_of(self.long)],
            np.r_[short.indices, self.long.indices],
        )
        return scipy.sparse.csr_array((np.concatenate(values), (rows, columns)), short.shape)


class Structure:
    """The patterns of a problem, and the analysis of `H + JᵀJ` with the long rows as a border."""

    def __init__(
        self, shape: Shape, hessian: HessianPattern | None, jacobian: JacobianPattern | None
    ) -> None:
        self.shape, self.hessian, self.jacobian = shape, hessian, jacobian

    @functools.cached_property
    def analysis(self) -> Analysis:
        """It refuses a factor that would be too large."""
        shape, hessian, jacobian = self.shape, self.hessian, self.jacobian
        matrix, border = scipy.sparse.eye_array(shape.n, dtype=bool), np.zeros((0, shape.n), bool)
        if hessian:
            matrix = hessian.quick.pattern
        if jacobian:
            short, border = jacobian.short.pattern, jacobian.long[jacobian.is_long]
            matrix = matrix + short.T @ short
        lower, k = scipy.sparse.tril(matrix), border.shape[0]
        if k:
            lower = scipy.sparse.block_array([[lower, None], [border, scipy.sparse.eye_array(k)]])
        return Analysis(lower, not k)

    def cost_in_evaluations(self, work: float, with_solve: bool = True) -> float:
        """That of a new factor, over that of a pass whose evaluation has this `work`."""
        count, own = self.hessian.quick.reading.count if self.hessian else 0, self.jacobian
        count += own.short.reading.count + int(own.is_long.sum()) if own else 0
        product, analysis = _PER_ADDITION * work, self.analysis
        new = (count + 1) * product + _PER_ENTRY * len(analysis.rows) + analysis.time_to_factor
        step = (
            product + _PER_UNKNOWN * self.shape.n + _PER_CALL + with_solve * analysis.time_to_solve
        )
        return (new + 2 * _PER_CALL) / step


def found_at(shape: Shape, at: ProductRequest) -> Coroutine:
    """The `Structure` of the entries that are not 0 at this point.

    An earlier one only saves time: a search would find the same.
    """
    earlier = [v for v in reversed(tuple(_kept)) if v.shape == shape]
    hessian = jacobian = None
    if Kind.HESSIAN in shape.kinds:
        hessian = yield from _of_hessian(shape, at, [v.hessian for v in earlier])
    if Kind.PUSH in shape.kinds:
        jacobian = yield from _of_jacobian(shape, at, [v.jacobian for v in earlier])
    for own in earlier:
        if own.hessian is hessian and own.jacobian is jacobian:
            return own
    _kept.append(new := Structure(shape, hessian, jacobian))
    return new


def hessian_at(shape: Shape, at: ProductRequest, colours: Any = None) -> Coroutine:
    """Its `Operator`, the steps if that is by differences, a random vector and its product."""
    v = random_step(at.x)
    matrix, image = yield from operators.with_image(shape, Kind.HESSIAN, at, v, colours)
    if np.isfinite(image).all():
        return matrix, None, v, image
    matrix, steps = yield from operators.by_differences(shape, at)
    v = np.abs(random_step(0 * v))
    return matrix, steps, v, (yield from matrix.image(v))


def tolerance(shape: Shape, steps: np.ndarray | None = None) -> float:
    """The share of its terms that a row of a whole matrix may miss a product by."""
    return _ROUNDINGS * shape.eps if steps is None else _OF_DIFFERENCES


def agrees(matrix: Any, v: np.ndarray, image: np.ndarray, share: float) -> bool:
    """Whether `image` is the matrix times `v`."""
    terms = abs(matrix) @ np.abs(v)
    rounding = np.finfo(float).eps * terms.max()
    return not (np.abs(image - matrix @ v) > share * terms + rounding).any()


def random_step(x: np.ndarray) -> np.ndarray:
    """A fixed one, in the sizes of the unknowns."""
    return (np.abs(x) + (np.abs(x).mean() or 1)) * _random(len(x))


@functools.lru_cache(2 * _KEPT)
def _random(n: int) -> np.ndarray:
    rng = np.random.default_rng(1)
    return rng.uniform(1, 2, n) * rng.choice([-1, 1], n)


def _of_hessian(shape: Shape, at: ProductRequest, earlier: list[Any]) -> Coroutine:
    """An earlier pattern is tried first, then a stencil, and then group testing."""
    sizes = np.repeat([size for _, size in shape.nodes], [count for count, _ in shape.nodes])
    nodes = np.repeat(np.arange(len(sizes)), sizes)
    whole, steps, v, image = yield from hessian_at(shape, at)
    if (matrix := operators.between_nodes(whole, nodes)) is not whole:
        image = yield from matrix.image(v := np.abs(_random(len(sizes))))

    def confirmed(guess: HessianPattern, is_last: bool = False) -> Coroutine:
        own = yield from guess.of_nodes.assembled(matrix)
        if not (is_last or agrees(own, v, image, tolerance(shape, steps))):
            return None
        links = (own != 0) + scipy.sparse.eye_array(len(sizes), dtype=bool)
        return guess if links.nnz == guess.links.nnz else HessianPattern(links.tocsr(), nodes)

    for guess in earlier[:1]:
        if own := (yield from confirmed(guess)):
            return own
    samples = yield from pattern.sampled(matrix, int(np.median(sizes)))
    stencil = pattern.of_stencil(len(sizes), samples)
    if stencil is not None and (own := (yield from confirmed(HessianPattern(stencil, nodes)))):
        return own
    links = yield from pattern.of_symmetric(matrix, samples)
    return (yield from confirmed(HessianPattern(links, nodes), is_last=True))


def _of_jacobian(shape: Shape, at: ProductRequest, earlier: list[Any]) -> Coroutine:
    matrix: Operator = operators.of_derivative(shape, Kind.PUSH, at)
    for guess in earlier[:1]:
        own, v = (yield from guess.assembled(shape, at, matrix)), random_step(at.x)
        if own.data.all() and agrees(own, v, (yield from matrix.image(v)), tolerance(shape)):
            return guess
    short, long = yield from pattern.of_rectangular(matrix)
    short, columns = (yield from Direct(short).assembled(matrix)) != 0, [long[:0]]
    for i in long:
        columns.append(np.flatnonzero((yield from _row(shape, at, i))))
    rows = np.repeat(long, [*map(len, columns[1:])]) if len(long) else long
    return JacobianPattern(short, of_entries(rows, np.concatenate(columns), matrix.shape))


def _row(shape: Shape, at: ProductRequest, i: int) -> Coroutine:
    if Kind.PULL not in shape.kinds:
        raise NotSparse
    row = yield Kind.PULL, at._replace(covector=np.arange(shape.m) == i)
    return np.where(np.isfinite(row), row, 0)
